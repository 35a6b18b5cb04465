//! How long callers wait for a computation, learnt from those before it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use crate::base::Moment;
use crate::inputs::frames;

/// This many computations that end in time make up for one overtaking.
const OVERTAKING: u32 = 4;
/// More would not shorten the patience, but would take longer to make up for.
const MOST_OVERTAKEN: u32 = 6 * OVERTAKING;

/// What one function's computations have shown. Races between updates only blur it.
#[derive(Default)]
pub(crate) struct Patience {
    /// In nanoseconds, like `typical`; 0 until a computation has finished.
    slowest: AtomicU64,
    typical: AtomicU64,
    /// The overtakings that still count, as of the last, each as [`OVERTAKING`].
    overtaken: AtomicU32,
    last_overtaken: AtomicU64,
    /// The timed computations since the last costly one.
    quick_ones: AtomicU32,
}

impl Patience {
    pub(crate) const AT_FIRST: Duration = Duration::from_secs(30);
    const AT_LEAST: Duration = Duration::from_secs(1);
    /// For a function that has been overtaken: about one turn of a busy scheduler.
    const SHORTEST: Duration = Duration::from_millis(10);

    /// Ten times the slowest computation. Each overtaking quarters that, down to twice what a
    /// computation usually takes, so that one which is always slow is still shared.
    pub(crate) fn span(&self, now: impl FnOnce() -> Moment) -> Duration {
        let shortened =
            self.longest() / 4_u32.saturating_pow(self.overtaken(now).div_ceil(OVERTAKING));
        let floor = Duration::from_nanos(self.typical.load(Relaxed)) * 2;
        shortened.max(floor).max(Self::SHORTEST)
    }

    fn longest(&self) -> Duration {
        match self.slowest.load(Relaxed) {
            0 => Self::AT_FIRST,
            slowest => (Duration::from_nanos(slowest) * 10).max(Self::AT_LEAST),
        }
    }

    /// Each stretch of the longest patience, and of 30 s at least, with no overtaking also makes up for one.
    fn overtaken(&self, now: impl FnOnce() -> Moment) -> u32 {
        let overtaken @ 1.. = self.overtaken.load(Relaxed) else {
            return 0;
        };
        let quiet = now()
            .to_nanos()
            .saturating_sub(self.last_overtaken.load(Relaxed));
        let stretches = (u128::from(quiet) / self.longest().max(Self::AT_FIRST).as_nanos()) as u64;
        u64::from(overtaken).saturating_sub(stretches * u64::from(OVERTAKING)) as u32
    }

    /// Whether the next computation is to be timed: the first few are, and those after a costly one.
    #[inline]
    pub(crate) fn wants_timing(&self) -> bool {
        self.quick_ones.load(Relaxed) < 4
    }

    /// The same, for one that starts now. Deep inside others it counts as quick until it has ended, or
    /// the first recursion would be timed at every level.
    #[inline]
    pub(crate) fn starts_timing(&self) -> bool {
        let is_timed = self.wants_timing();
        if is_timed && frames::nesting() >= 4 {
            self.quick_ones.fetch_add(1, Relaxed);
        }
        is_timed
    }

    /// `cost` is a computation's share of the time that it took with those inside it.
    pub(crate) fn note_cost(&self, cost: Duration) {
        if cost > Duration::from_micros(20) {
            self.quick_ones.store(0, Relaxed);
        } else if self.wants_timing() {
            self.quick_ones.fetch_add(1, Relaxed);
        }
    }

    /// Returns whether it is the first.
    pub(crate) fn note_overtaking(&self, now: Moment) -> bool {
        let overtaken = self.overtaken(|| now) + OVERTAKING;
        self.overtaken.store(overtaken.min(MOST_OVERTAKEN), Relaxed);
        self.last_overtaken.fetch_max(now.to_nanos(), Relaxed) == 0
    }

    /// If there has been an overtaking since its `start`, the computation was overtaken or may have
    /// waited for one that was, and says nothing.
    pub(crate) fn note_finish(&self, start: Moment, end: Moment) {
        if start.to_nanos() < self.last_overtaken.load(Relaxed) {
            return;
        }
        _ = (self.overtaken).fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1));
        let took = end.to_nanos().saturating_sub(start.to_nanos()).max(1);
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
