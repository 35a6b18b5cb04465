//! Which entry to discard next: the lowest rank and, among equals, the least recently used.
//!
//! One scan of the tables picks a batch. A hit moves an entry only towards the back, and a write
//! that puts one within the batch's range adds it. So if the first of the batch still stands
//! where the scan saw it, it is the true first.

use std::cmp::Reverse;

#[derive(Clone, Copy)]
pub(super) struct Victim {
    pub(super) priority: u128,
    pub(super) entry: EntryId,
}

/// An entry's table and its hash, which name it even after its bucket has moved.
pub(super) type EntryId = (u32, u64);

#[derive(Default)]
pub(super) struct Victims {
    /// The first to go is last.
    batch: Vec<Victim>,
    /// Every entry with a lower priority is in the batch.
    pub(super) bound: u128,
    /// How many the scan was to pick.
    size: usize,
    /// The range of priorities that the last scan picked, by which the next one guesses its bound.
    span: u128,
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
            *self = Self::default();
            return;
        }
        let at = (self.batch).partition_point(|other| other.priority > victim.priority);
        self.batch.insert(at, victim);
    }

    /// Drops a batch that was picked from far more than today's `entries`.
    #[inline]
    pub(super) fn shrink(&mut self, entries: u64) {
        if self.size as u64 > entries.max(Self::SMALLEST) {
            *self = Self::default();
        }
    }

    /// Fills the batch for a store that holds this many `entries`, and returns whether there are
    /// any. `scan` has to [`consider`](Self::consider) each entry below the [`bound`](Self::bound).
    pub(super) fn refill(&mut self, entries: u64, scan: impl Fn(&mut Self)) -> bool {
        self.size = (entries / Self::SHARE).clamp(Self::SMALLEST, Self::LARGEST) as usize;
        for bound in [self.bound.saturating_add(self.span), u128::MAX] {
            (self.bound, self.batch) = (bound, Vec::with_capacity(2 * self.size));
            scan(self);
            if self.batch.len() >= self.size / 2 {
                break;
            }
        }
        let priorities = || self.batch.iter().map(|victim| victim.priority);
        let (Some(lowest), Some(highest)) = (priorities().min(), priorities().max()) else {
            *self = Self::default();
            return false;
        };
        let spacing = (highest - lowest) / self.batch.len() as u128 + 1;
        (self.bound, self.span) = (highest, spacing.saturating_mul(self.size as u128));
        self.sort(highest, highest - lowest);
        true
    }

    /// Words sort several times as fast as victims do, and last uses alone fit in one with an index.
    fn sort(&mut self, highest: u128, range: u128) {
        const INDEX_BITS: u32 = (2 * Victims::LARGEST).ilog2();
        if range >> (u64::BITS - INDEX_BITS) != 0 {
            return self.batch.sort_unstable_by_key(|it| Reverse(it.priority));
        }
        let word =
            |(victim, at): (&Victim, u64)| ((highest - victim.priority) as u64) << INDEX_BITS | at;
        let mut words: Vec<_> = self.batch.iter().zip(0..).map(word).collect();
        words.sort_unstable();
        let victim = |word: &u64| self.batch[(word & ((1 << INDEX_BITS) - 1)) as usize];
        self.batch = words.iter().map(victim).collect();
    }

    #[inline]
    pub(super) fn consider(&mut self, victim: Victim) {
        self.batch.push(victim);
        if self.batch.len() == 2 * self.size {
            self.keep_lowest();
        }
    }

    #[inline(never)]
    fn keep_lowest(&mut self) {
        let by_priority = |victim: &Victim| victim.priority;
        let (_, last, _) = (self.batch).select_nth_unstable_by_key(self.size, by_priority);
        self.bound = last.priority;
        self.batch.truncate(self.size);
    }
}
