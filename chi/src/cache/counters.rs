//! Counters that threads can raise without contending.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::base::lane::{self, LANES};
use crate::base::random;

/// What is counted.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Hits,
    /// Hits that a function's table has answered by itself. They count for every tier of the chain.
    TableHits,
    StaleHits,
    AbsentMisses,
    ExpiredMisses,
    Sets,
    TooLarge,
    Evictions,
    GetErrors,
    SetErrors,
    BytesRead,
    BytesWritten,
    Computations,
    Waits,
    ComputeNanos,
    SavedNanos,
    /// It is rare, and has no place in the lanes, which the others fill.
    Overtaken,
}

pub(super) const COUNTERS: usize = IN_LANES + 1;
const IN_LANES: usize = Counter::Overtaken as usize;

/// Threads that have no lane of their own share these.
const SHARED_LANES: usize = 4;

/// A cache line or two of its own for each thread.
#[repr(align(128))]
struct Lane([AtomicU64; IN_LANES]);

pub(super) struct Counters([Lane; LANES + SHARED_LANES], AtomicU64);

impl Counters {
    pub(super) fn new() -> Self {
        let lanes = [const { Lane([const { AtomicU64::new(0) }; IN_LANES]) }; LANES + SHARED_LANES];
        Self(lanes, AtomicU64::new(0))
    }

    /// A lane's own thread needs only a load and a store.
    #[inline(always)]
    pub(super) fn add_all<const N: usize>(&self, amounts: [(Counter, u64); N]) {
        let lane = lane::known();
        for (counter, amount) in amounts {
            match lane.and_then(|lane| self.0[lane].0.get(counter as usize)) {
                Some(count) => count.store(count.load(Relaxed).wrapping_add(amount), Relaxed),
                None => self.add_atomically(counter, amount),
            }
        }
    }

    #[cold]
    fn add_atomically(&self, counter: Counter, amount: u64) {
        let shared = || LANES + random::draw(|rng| rng.usize(..SHARED_LANES));
        let lane = lane::acquire().unwrap_or_else(shared);
        (self.0[lane].0.get(counter as usize).unwrap_or(&self.1)).fetch_add(amount, Relaxed);
    }

    pub(super) fn totals(&self) -> [u64; COUNTERS] {
        std::array::from_fn(|counter| self.total(counter))
    }

    pub(super) fn total(&self, counter: usize) -> u64 {
        match counter {
            IN_LANES => self.1.load(Relaxed),
            _ => (self.0.iter()).fold(0, |sum, it| sum.wrapping_add(it.0[counter].load(Relaxed))),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn no_count_is_lost_when_threads_outnumber_the_lanes() {
        let (counters, threads) = (Counters::new(), LANES + 20);
        let all_alive = Barrier::new(threads);
        std::thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(|| {
                    (0..1000).for_each(|_| counters.add_all([(Counter::Hits, 1)]));
                    all_alive.wait();
                });
            }
        });
        assert_eq!(
            counters.totals()[Counter::Hits as usize],
            threads as u64 * 1000
        );
    }
}
