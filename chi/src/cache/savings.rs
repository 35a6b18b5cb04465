//! The time that hits in an L1 in memory have saved.
//!
//! Memory does not keep how long an entry took, and a function's table only counts its hits. So each is worth the mean
//! of the entries that the L1 had been given by then.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::fork::PerProcess;

#[derive(Default)]
pub(super) struct Savings {
    /// In nanoseconds, as all here is.
    mean: AtomicU64,
    sums: PerProcess<Mutex<Sums>>,
}

#[derive(Default)]
struct Sums {
    copies: u128,
    took: u128,
    /// The table's hits under earlier means, and what they saved.
    hits: u64,
    saved: u64,
}

impl Savings {
    #[inline]
    pub(super) fn mean(&self) -> u64 {
        self.mean.load(Relaxed)
    }

    pub(super) fn note_copy(&self, took: Duration, table_hits: impl FnOnce() -> u64) {
        let mut sums = self.sums.get_or_init(Mutex::default).lock();
        self.catch_up(&mut sums, table_hits());
        (sums.copies, sums.took) = (sums.copies + 1, sums.took + took.as_nanos());
        self.mean.store((sums.took / sums.copies) as u64, Relaxed);
    }

    /// What the table's hits have saved so far.
    pub(super) fn of_table(&self, table_hits: impl FnOnce() -> u64) -> u64 {
        (self.sums.get()).map_or(0, |sums| self.catch_up(&mut sums.lock(), table_hits()))
    }

    fn catch_up(&self, sums: &mut Sums, hits: u64) -> u64 {
        let new_hits = hits.wrapping_sub(std::mem::replace(&mut sums.hits, hits));
        sums.saved = (sums.saved).saturating_add(new_hits.saturating_mul(self.mean()));
        sums.saved
    }
}
