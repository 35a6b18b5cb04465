//! A chain of misses, each inside the last, on a stack of a given size.

use crate::library_cached as cached;

#[cached]
fn depth(n: u64) -> u64 {
    if n == 0 { 0 } else { depth(n - 1) + 1 }
}

pub fn run(stack_bytes: usize, levels: u64) -> u64 {
    let builder = std::thread::Builder::new().stack_size(stack_bytes);
    let thread = builder.spawn(move || depth(levels));
    let joined = thread.expect("a thread starts").join();
    joined.expect("the function does not panic")
}
