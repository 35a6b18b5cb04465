//! Random programs in three processes of two builds, with late notices and refused writes.
//!
//! Every hit must be one that the manual allows, and every miss must have a cause of the entry's own.
//! The test gives one order at a time, even inside a body, so a seed always gives the same run.
//! Each driver has seeds of its own. `CHI_MODEL_SEEDS=0..100` runs others.

mod fleet;
mod function;
mod history;
mod oracle;
mod program;
mod run;
mod worker;

use std::ops::Range;

use self::run::Run;
use crate::support::{Store, on_each};

const STEPS: usize = 800;

on_each!([redis, redis_cluster, memcached, postgres, mysql, sqlite, lmdb, file, mmap, shared_mem, moka] [
    hits_are_allowed_and_misses_have_a_cause,
]);

fn hits_are_allowed_and_misses_have_a_cause(store: Store) {
    check(&store, false);
}

#[test]
fn a_driver_needs_only_the_five_required_methods() {
    check(&Store::file(), true);
}

/// How often the runs have met each case that the test is for.
#[derive(Debug, Default)]
struct Counts {
    hits_in_process: usize,
    hits_in_store: usize,
    /// Hits on a copy whose process had yet to hear that it was outdated.
    lagging_hits: usize,
    /// Values that were made from such a copy, for the store.
    made_from_old_copies: usize,
    /// Changes in the middle of a body.
    races: usize,
    /// Changes that were refused, and have landed later.
    retries: usize,
}

/// Late notices and the five methods each have only one test, so those get more seeds.
fn seeds_for(store: &Store, has_five_methods: bool) -> Range<u64> {
    if let Ok(seeds) = std::env::var("CHI_MODEL_SEEDS") {
        let (first, end) = seeds.split_once("..").expect("a range, such as 0..100");
        return first.parse().unwrap()..end.parse().unwrap();
    }
    let first = store.driver.bytes().map(u64::from).sum();
    match (store.driver, store.servers.len()) {
        _ if has_five_methods => 0..2,
        ("redis", 1) => 0..3,
        _ => first..first + 1,
    }
}

fn check(store: &Store, has_five_methods: bool) {
    let mut counts = Counts::default();
    for seed in seeds_for(store, has_five_methods) {
        let mut run = Run::new(store, has_five_methods, seed, &mut counts);
        (0..STEPS).for_each(|_| run.step());
    }
    println!("{counts:?}");
    assert!(counts.hits_in_process >= 100 && counts.hits_in_store >= 100);
    assert!(counts.races >= 10 && counts.retries >= 5);
    // Nothing lags in the one process on `moka`, or with a cluster's prompt notices.
    if store.driver != "moka" && store.servers.len() <= 1 {
        assert!(counts.lagging_hits >= 20 && counts.made_from_old_copies >= 5);
    }
}
