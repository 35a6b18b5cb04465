//! How many calls hit, on seeded traces of keys. Nothing here is timed.

use std::convert::Infallible;

use anyhow::Result;
use fastrand::Rng;
use moka::sync::Cache as Moka;

use crate::report::Table;
use crate::work::{self, number};

pub const NAME: &str = "hit-ratio";

const ENTRIES: u64 = 5_000;
const KEYS: u64 = 100_000;
const CALLS: u64 = 500_000;

type Trace = fn(&mut Rng) -> Vec<u64>;

const TRACES: [(&str, Trace); 5] = [
    ("popular keys, Zipf 0.8", |rng| popular(rng, 0.8)),
    ("popular keys, Zipf 1.1", |rng| popular(rng, 1.1)),
    ("Zipf 1.1, and scans of unseen keys", with_scans),
    ("Zipf 1.1, and popularity that moves", moving),
    ("the newest keys are the most wanted", newest),
];

#[chi::cached(max_entries = ENTRIES, controls)]
fn ours(key: u64) -> u64 {
    number(key)
}

pub fn measure() -> Result<Table> {
    eprintln!("measuring {NAME}");
    let mut table = Table::new(
        "Hit ratio with room for 5,000 entries",
        &["Trace", "chi", "moka", "quick_cache"],
    );
    for (title, trace) in TRACES {
        let keys = trace(&mut Rng::with_seed(1));
        ours_cache().clear()?;
        let moka = Moka::new(ENTRIES);
        let quick = quick_cache::sync::Cache::new(ENTRIES as usize);
        let quick = |key| {
            let Ok(value) = quick.get_or_insert_with(&key, || Ok::<_, Infallible>(number(key)));
            value
        };
        table.add(&[
            &title,
            &share_of_hits(&keys, ours),
            &share_of_hits(&keys, |key| moka.get_with(key, || number(key))),
            &share_of_hits(&keys, quick),
        ]);
    }
    Ok(table)
}

fn share_of_hits(keys: &[u64], call: impl Fn(u64) -> u64) -> String {
    let before = work::runs();
    keys.iter().for_each(|&key| _ = call(key));
    let misses = (work::runs() - before) as f64;
    format!("{:.1}%", 100.0 * (1.0 - misses / keys.len() as f64))
}

/// Ranks, of which the `n`th is drawn in proportion to `n` to the power of `-skew`.
fn popular(rng: &mut Rng, skew: f64) -> Vec<u64> {
    let mut total = 0.0;
    let mut add_rank = |rank: u64| {
        total += (rank as f64).powf(-skew);
        total
    };
    let bounds: Vec<_> = (1..=KEYS).map(&mut add_rank).collect();
    let draw = |_| {
        let point = rng.f64() * total;
        bounds.partition_point(|&bound| bound < point) as u64
    };
    (0..CALLS).map(draw).collect()
}

/// The last fifth of every 50,000 calls is for keys that never come again.
fn with_scans(rng: &mut Rng) -> Vec<u64> {
    let key = |(rank, call)| match call % 50_000 {
        ..40_000 => rank,
        _ => KEYS + call,
    };
    popular(rng, 1.1).into_iter().zip(0..).map(key).collect()
}

/// After every 50,000 calls, other keys are popular.
fn moving(rng: &mut Rng) -> Vec<u64> {
    let key = |(rank, call): (u64, u64)| rank + call / 50_000 * KEYS;
    popular(rng, 1.1).into_iter().zip(0..).map(key).collect()
}

/// A key appears every ten calls, and a key's rank is its age.
fn newest(rng: &mut Rng) -> Vec<u64> {
    let key = |(age, call): (u64, u64)| KEYS + call / 10 - age;
    popular(rng, 1.1).into_iter().zip(0..).map(key).collect()
}
