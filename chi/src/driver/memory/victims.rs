//! Which entry to discard next: the lowest rank and, among equals, the least recently used.
//!
//! One scan of the tables picks a batch. A hit moves an entry only towards the back, and a write
//! that puts one within the batch's range adds it. So if the first of the batch still stands
//! where the scan saw it, it is the true first.

use std::cmp::Reverse;

use super::Slot;
use super::table::ShardId;

#[derive(Clone, Copy)]
pub(super) struct Victim {
    pub(super) priority: u128,
    pub(super) place: Place,
}

/// Where an entry is in a store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) table: u32,
    pub(super) shard: ShardId,
    pub(super) slot: Slot,
}

#[derive(Default)]
pub(super) struct Victims {
    /// The first to go is last.
    batch: Vec<Victim>,
    /// Every entry with a lower priority is in the batch.
    bound: u128,
    /// How many the scan was to pick.
    size: usize,
}

impl Victims {
    /// A scan's cost is spread over this share of the entries, up to a size that sorts quickly.
    const SHARE: u64 = 4;
    const LARGEST: u64 = 1 << 15;
    const SMALLEST: u64 = 16;

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Victim> {
        self.batch.pop()
    }

    /// Takes note of an entry that has been written, or has moved.
    #[inline]
    pub(super) fn offer(&mut self, victim: Victim) {
        if victim.priority < self.bound {
            self.insert(victim);
        }
    }

    #[cold]
    fn insert(&mut self, victim: Victim) {
        if self.batch.len() >= 2 * self.size {
            return self.forget();
        }
        let at = (self.batch).partition_point(|other| other.priority > victim.priority);
        self.batch.insert(at, victim);
    }

    pub(super) fn forget(&mut self) {
        *self = Self::default();
    }

    /// Starts a scan of a store that holds this many `entries`.
    pub(super) fn begin_scan(&mut self, entries: u64) {
        self.batch.clear();
        self.bound = u128::MAX;
        self.size = (entries / Self::SHARE).clamp(Self::SMALLEST, Self::LARGEST) as usize;
    }

    #[inline]
    pub(super) fn consider(&mut self, victim: Victim) {
        if victim.priority < self.bound {
            self.batch.push(victim);
            if self.batch.len() == 2 * self.size {
                self.keep_lowest();
            }
        }
    }

    /// Returns whether the scan found any.
    pub(super) fn end_scan(&mut self) -> bool {
        if self.batch.len() > self.size {
            self.keep_lowest();
        }
        self.batch
            .sort_unstable_by_key(|victim| Reverse(victim.priority));
        self.bound = self.batch.first().map_or(0, |last| last.priority);
        !self.batch.is_empty()
    }

    #[inline(never)]
    fn keep_lowest(&mut self) {
        let by_priority = |victim: &Victim| victim.priority;
        self.bound = self
            .batch
            .select_nth_unstable_by_key(self.size, by_priority)
            .1
            .priority;
        self.batch.truncate(self.size);
    }
}
