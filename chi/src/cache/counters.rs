//! Counters that threads can raise without contending.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// What is counted.
#[derive(Clone, Copy)]
pub(super) enum Counter {
    Hits,
    /// Hits served by the front of the L1 chain. They count for every tier of the chain.
    FrontHits,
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
    ComputeNanos,
}

pub(super) const COUNTERS: usize = Counter::ComputeNanos as usize + 1;

/// Lanes that one thread owns at a time, and so raises with a plain load and store.
const OWNED_LANES: usize = u32::BITS as usize;
/// Lanes that any further threads share.
const SHARED_LANES: usize = 8;
const NO_LANE: usize = usize::MAX;

/// A cache line or two of its own for each thread.
#[repr(align(128))]
struct Lane([AtomicU64; COUNTERS]);

pub(super) struct Counters(Box<[Lane; OWNED_LANES + SHARED_LANES]>);

impl Counters {
    pub(super) fn new() -> Self {
        Self(Box::new(
            [const { Lane([const { AtomicU64::new(0) }; COUNTERS]) }; OWNED_LANES + SHARED_LANES],
        ))
    }

    #[inline]
    pub(super) fn add(&self, counter: Counter, amount: u64) {
        let lane = LANE.get();
        if lane < OWNED_LANES {
            let count = &self.0[lane].0[counter as usize];
            count.store(
                count.load(Ordering::Relaxed).wrapping_add(amount),
                Ordering::Relaxed,
            );
        } else {
            self.add_atomically(counter, amount);
        }
    }

    #[cold]
    fn add_atomically(&self, counter: Counter, amount: u64) {
        if LANE.get() == NO_LANE {
            LANE.set(TENANCY.try_with(|tenancy| tenancy.0).unwrap_or(OWNED_LANES));
        }
        self.0[LANE.get()].0[counter as usize].fetch_add(amount, Ordering::Relaxed);
    }

    pub(super) fn totals(&self) -> [u64; COUNTERS] {
        std::array::from_fn(|counter| {
            let counts = self
                .0
                .iter()
                .map(|lane| lane.0[counter].load(Ordering::Relaxed));
            counts.fold(0, u64::wrapping_add)
        })
    }
}

/// One bit for each owned lane that a living thread has.
static TAKEN: AtomicU32 = AtomicU32::new(0);

thread_local! {
    /// Apart from `TENANCY`, because a thread local with no destructor is cheaper to read.
    static LANE: Cell<usize> = const { Cell::new(NO_LANE) };
    static TENANCY: Tenancy = Tenancy::begin();
}

/// A thread's hold on its lane. Acquire and release order the counts of successive owners.
struct Tenancy(usize);

impl Tenancy {
    fn begin() -> Self {
        let take_lowest = |taken: u32| Some(taken | 1_u32.checked_shl(taken.trailing_ones())?);
        match TAKEN.fetch_update(Ordering::Acquire, Ordering::Relaxed, take_lowest) {
            Ok(taken) => Self(taken.trailing_ones() as usize),
            Err(_) => Self(OWNED_LANES + fastrand::usize(..SHARED_LANES)),
        }
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        // Other thread locals' destructors may still count.
        LANE.set(OWNED_LANES);
        if self.0 < OWNED_LANES {
            TAKEN.fetch_and(!(1 << self.0), Ordering::Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn no_count_is_lost_when_threads_outnumber_the_lanes() {
        let (counters, threads) = (Counters::new(), OWNED_LANES + 20);
        let all_alive = Barrier::new(threads);
        std::thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(|| {
                    (0..1000).for_each(|_| counters.add(Counter::Hits, 1));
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
