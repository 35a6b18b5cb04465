//! The shared programs, under `chi`'s attribute.

/// Caches a function named `distance`, and defines `clear` to remove its entries.
macro_rules! cached_with_clear {
    ($function:item) => {
        #[chi::cached(controls)]
        $function

        fn clear() {
            distance_clear().expect("memory can be cleared");
        }
    };
}

#[path = "../../../shared/mod.rs"]
mod shared;

use chi::cached as library_cached;

fn main() -> std::process::ExitCode {
    shared::main()
}
