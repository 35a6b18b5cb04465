//! Rayon.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, LazyLock};

use chi::cached;
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::support::Runs;

static RUNS: [Runs; 3] = [const { Runs::new() }; 3];

#[cached(controls)]
fn shard(_number: u32) -> u32 {
    RUNS[0].next()
}

#[cached(track)]
fn latest() -> Option<u32> {
    (0..64).into_par_iter().map(shard).max()
}

#[test]
fn par_iter_needs_no_tracker_and_only_what_changed_runs_again() {
    assert_eq!([latest(), latest()], [Some(64); 2]);
    shard_invalidate(40).unwrap();
    assert_eq!([latest(), latest()], [Some(65); 2]);
}

static ONE_THREAD: LazyLock<ThreadPool> =
    LazyLock::new(|| ThreadPoolBuilder::new().num_threads(1).build().unwrap());
static HAS_STARTED: Barrier = Barrier::new(2);
static MAY_END: AtomicBool = AtomicBool::new(false);

/// Keeps the pool's thread inside a computation, where it runs others' jobs.
#[cached]
fn thief() {
    HAS_STARTED.wait();
    while !MAY_END.load(SeqCst) {
        rayon::yield_now();
    }
}

#[cached(controls)]
fn stolen() -> u32 {
    RUNS[1].next()
}

#[cached(track)]
fn victim() -> u32 {
    ONE_THREAD.install(|| {
        chi::tag("stolen");
        stolen()
    });
    RUNS[2].next()
}

#[test]
fn a_job_counts_even_if_it_runs_in_the_middle_of_another_computation() {
    ONE_THREAD.spawn(thief);
    HAS_STARTED.wait();
    let mut runs = vec![victim(), victim()];
    stolen_invalidate().unwrap();
    runs.push(victim());
    chi::invalidate_tag("stolen").unwrap();
    runs.push(victim());
    MAY_END.store(true, SeqCst);
    assert_eq!(runs, [1, 1, 2, 3]);
}

static BOTH_UNDER_WAY: Barrier = Barrier::new(2);
static STAGES: Runs = Runs::new();

/// Rayon's prelude is in scope, and has a `sum` too.
#[cached(track)]
fn sequential(key: u32) -> u32 {
    let is_first_round = STAGES.next() <= 2;
    is_first_round.then(|| BOTH_UNDER_WAY.wait());
    chi::tag(("sequential", key));
    is_first_round.then(|| BOTH_UNDER_WAY.wait());
    (0..key).sum()
}

#[test]
fn calls_that_run_side_by_side_and_use_no_pool_keep_their_inputs_apart() {
    std::thread::scope(|scope| _ = [0, 1].map(|key| scope.spawn(move || sequential(key))));
    chi::invalidate_tag(("sequential", 0)).unwrap();
    sequential(1);
    assert_eq!(STAGES.count(), 2);
}
