//! A worker that is one build of a program. It calls its function once for each line of input.

use chi::{Cache, CacheBuilder, Config, cached};

/// The computation lasts until the next line of input.
#[cached(ns = "test", single_flight = "never", controls)]
async fn page() -> u32 {
    println!("computing");
    crate::wait_for_a_line();
    std::process::id()
}

/// Prints each result, and how many bytes have been read from the store.
pub(crate) fn run(release: &str, options: CacheBuilder) -> chi::Result<()> {
    let options = (options.release(release)).l1_cache(Cache::builder().driver("memory"));
    let options = options.on_get_error("panic").on_set_error("panic");
    Config::new().namespace("test", options).install()?;
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    loop {
        let computer = runtime.block_on(page());
        println!("{computer} {}", page_cache().stats().bytes_read);
        if std::io::stdin().read_line(&mut String::new())? == 0 {
            return Ok(());
        }
    }
}
