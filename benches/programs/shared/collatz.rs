//! The lengths of Collatz sequences: many misses on scattered integers.

use crate::library_cached as cached;

#[cached]
fn length(n: u64) -> u32 {
    match n {
        1 => 1,
        _ if n.is_multiple_of(2) => 1 + length(n / 2),
        _ => 1 + length(3 * n + 1),
    }
}

pub fn run() -> u64 {
    (1..600_000).map(|n| u64::from(length(n))).sum()
}
