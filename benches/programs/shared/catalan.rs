//! The Catalan numbers: nearly all hits, in a table that fits the processor's cache.

use crate::library_cached as cached;

const MODULUS: u64 = 1_000_000_007;

/// The number of binary trees with so many nodes.
#[cached]
fn trees(nodes: u32) -> u64 {
    if nodes == 0 {
        return 1;
    }
    let shapes = (0..nodes).map(|left| trees(left) * trees(nodes - 1 - left) % MODULUS);
    shapes.sum::<u64>() % MODULUS
}

pub fn run() -> u64 {
    // In rising order, which keeps the stack shallow.
    (0..5000).map(trees).sum()
}
