//! Use counts: a token is replaced after three calls or an hour, whichever comes first.

use std::sync::atomic::{AtomicU32, Ordering};

static ISSUED: AtomicU32 = AtomicU32::new(0);

#[chi::cached(num_uses = 3, lifetime = "1 hour")]
fn token(scope: &str) -> String {
    format!("{scope}-{}", ISSUED.fetch_add(1, Ordering::Relaxed) + 1)
}

fn main() {
    for call in 1..=7 {
        println!("call {call}: {}", token("upload"));
    }
}
