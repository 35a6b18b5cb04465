//! The partitions of integers: a dense table with two arguments, and as many hits as misses.

use crate::library_cached as cached;

const MODULUS: i64 = 1_000_000_007;

/// The ways to write `n` as a sum of parts no greater than `largest`.
#[cached]
fn partitions(n: i32, largest: i32) -> i64 {
    match (n, largest) {
        (0, _) => 1,
        (_, 0) => 0,
        _ => {
            let rest = n - largest;
            (partitions(rest, largest.min(rest)) + partitions(n, largest - 1)) % MODULUS
        }
    }
}

pub fn run() -> u64 {
    (1..=1500).map(|n| partitions(n, n).unsigned_abs()).sum()
}
