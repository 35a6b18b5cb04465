//! How long callers wait for a computation, learnt from those before it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

/// What one function's computations have shown. Races between updates only blur it.
#[derive(Default)]
pub(crate) struct Patience {
    /// In nanoseconds, like `typical`; 0 until a computation has finished.
    slowest: AtomicU64,
    typical: AtomicU64,
    overtaken: AtomicU32,
    /// The computations that have been timed since the last costly one.
    timed: AtomicU32,
}

impl Patience {
    pub(crate) const AT_FIRST: Duration = Duration::from_secs(30);
    const AT_LEAST: Duration = Duration::from_secs(1);
    /// For a function that has been overtaken: about one turn of a busy scheduler.
    const SHORTEST: Duration = Duration::from_millis(10);

    /// Ten times the slowest computation. Each overtaking quarters that, down to twice what a
    /// computation usually takes, so that one which is always slow is still shared.
    pub(crate) fn span(&self) -> Duration {
        let usual = match self.slowest.load(Relaxed) {
            0 => Self::AT_FIRST,
            slowest => (Duration::from_nanos(slowest) * 10).max(Self::AT_LEAST),
        };
        let shortened = usual / 4_u32.saturating_pow(self.overtakings());
        let floor = Duration::from_nanos(self.typical.load(Relaxed)) * 2;
        shortened.max(floor).max(Self::SHORTEST)
    }

    /// Whether the next computation is to be timed: the first few are, and those after a costly one.
    #[inline]
    pub(crate) fn wants_timing(&self) -> bool {
        self.timed.load(Relaxed) < 4
    }

    pub(crate) fn note_start(&self) {
        if self.wants_timing() {
            self.timed.fetch_add(1, Relaxed);
        }
    }

    /// `cost` is a computation's share of the time that it took with those inside it.
    pub(crate) fn note_cost(&self, cost: Duration) {
        if cost > Duration::from_micros(20) {
            self.timed.store(0, Relaxed);
        }
    }

    pub(crate) fn overtakings(&self) -> u32 {
        self.overtaken.load(Relaxed)
    }

    /// Returns whether it is the first.
    pub(crate) fn note_overtaking(&self) -> bool {
        self.overtaken.fetch_add(1, Relaxed) == 0
    }

    /// `overtakings` is from the computation's start. If there has been one since, this one was
    /// overtaken or may have waited for one that was, and says nothing.
    pub(crate) fn note_finish(&self, took: Duration, overtakings: u32) {
        if overtakings != self.overtakings() {
            return;
        }
        let took = u64::try_from(took.as_nanos()).unwrap_or(u64::MAX).max(1);
        if took > self.slowest.load(Relaxed) {
            self.slowest.fetch_max(took, Relaxed);
        }
        let typical = match self.typical.load(Relaxed) {
            0 => took,
            typical => typical - typical / 8 + took / 8,
        };
        self.typical.store(typical, Relaxed);
    }
}
