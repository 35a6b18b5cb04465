//! The lengths of Collatz sequences: many misses on scattered integers.

use crate::library_cached as cached;

const END: u64 = 600_000;

#[cached]
fn length(n: u64) -> u32 {
    match n {
        1 => 1,
        _ if n.is_multiple_of(2) => 1 + length(n / 2),
        _ => 1 + length(3 * n + 1),
    }
}

pub fn run() -> u64 {
    (1..END).map(|n| u64::from(length(n))).sum()
}

/// The same lengths in the same cache. The threads take every other block, to share the work evenly.
pub fn run_on_two_threads() -> u64 {
    const BLOCK: u64 = 1000;
    let half = |parity| {
        let starts = (1..END).filter(|n| n / BLOCK % 2 == parity);
        starts.map(|n| u64::from(length(n))).sum::<u64>()
    };
    let other = std::thread::spawn(move || half(1));
    half(0) + other.join().expect("the function does not panic")
}
