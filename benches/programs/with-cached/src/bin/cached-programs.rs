//! The shared programs, under `cached`'s attribute.

/// Caches a function named `distance`, and defines `clear` to remove its entries.
macro_rules! cached_with_clear {
    ($function:item) => {
        #[cached::cached]
        $function

        fn clear() {
            cached::Cached::cache_clear(&mut *DISTANCE.write());
        }
    };
}

#[path = "../../../shared/mod.rs"]
mod shared;

use cached::cached as library_cached;

fn main() -> std::process::ExitCode {
    shared::main()
}
