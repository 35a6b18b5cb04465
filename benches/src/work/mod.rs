//! The bodies of the cached functions. Each counts its runs, which tells hits from misses.

pub mod large;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

static RUNS: AtomicU64 = AtomicU64::new(0);

/// How often any body has run.
pub fn runs() -> u64 {
    RUNS.load(Relaxed)
}

pub fn number(key: u64) -> u64 {
    RUNS.fetch_add(1, Relaxed);
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Not `Copy`, as most structs are not, so a library can only clone it.
#[derive(Clone, PartialEq)]
pub struct Tile {
    id: u64,
    row: u32,
    column: u32,
}

pub fn tile(key: u64) -> Tile {
    let id = number(key);
    Tile {
        id,
        row: (id >> 32) as u32,
        column: id as u32,
    }
}

/// A text of 16 bytes.
pub fn label(key: u64) -> String {
    format!("{:016x}", number(key))
}

pub fn bytes(key: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(number(key)).fill(&mut bytes);
    bytes
}

/// A kilobyte of text. Peers that use serde copy text whole, but bytes one at a time.
pub fn text(key: u64) -> String {
    let mut rng = fastrand::Rng::with_seed(number(key));
    (0..1024).map(|_| rng.alphanumeric()).collect()
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Order {
    id: u64,
    customer: String,
    quantity: u32,
    price: f64,
    is_paid: bool,
}

pub fn orders(key: u64) -> Vec<Order> {
    let mut rng = fastrand::Rng::with_seed(number(key));
    let order = |_| Order {
        id: rng.u64(..1 << 40),
        customer: (0..rng.usize(8..24)).map(|_| rng.alphabetic()).collect(),
        quantity: rng.u32(1..1000),
        price: rng.f64() * 100.0,
        is_paid: rng.bool(),
    };
    (0..100).map(order).collect()
}
