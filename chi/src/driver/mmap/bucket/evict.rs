//! Finding the entry to drop without reading the whole index.
//!
//! The slots fall into about √n groups. For its unpinned entries each group keeps two floors: no
//! use is older than the one, and no discard time is sooner than the other. Uses only move a stamp
//! up, so readers need not know of the floors, and the order is still exact.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Broken, Bucket, CLOCK};
use crate::base::Timestamp;

/// The floor of a group with nothing to drop.
const NOTHING: u64 = u64::MAX;

/// The lowest of some numbers, where it was, and the second lowest.
struct Lowest {
    at: Option<usize>,
    first: u64,
    second: u64,
}

impl Lowest {
    fn of(numbers: impl Iterator<Item = (usize, u64)>) -> Self {
        let (mut at, mut first, mut second) = (0, NOTHING, NOTHING);
        for (index, number) in numbers {
            second = second.min(first.max(number));
            at = if number < first { index } else { at };
            first = first.min(number);
        }
        let at = (first != NOTHING).then_some(at);
        Self { at, first, second }
    }
}

impl<'a> Bucket<'a> {
    pub(super) fn group_of(&self, slot: usize) -> usize {
        slot >> self.layout.group_len.trailing_zeros()
    }

    /// Makes the floors hold for the entry that has arrived in `slot`.
    pub(super) fn lower_floors(&self, slot: usize) {
        if self.link(slot).is_evictable() {
            let lower = |floors: &[AtomicU64], to: u64| {
                let floor = &floors[self.group_of(slot)];
                floor.store(floor.load(Relaxed).min(to), Relaxed);
            };
            lower(self.oldest(), self.stamp(slot).load(Relaxed));
            lower(self.soonest(), self.discard_at(slot).0);
        }
    }

    pub(super) fn reset_floors(&self) {
        for floor in self.oldest().iter().chain(self.soonest()) {
            floor.store(NOTHING, Relaxed);
        }
        self.taken_slots().for_each(|slot| self.lower_floors(slot));
    }

    /// The slot of some unpinned entry whose discard time has come.
    pub(super) fn overdue(&self, now: Timestamp) -> Option<usize> {
        let now = now.0.min(NOTHING - 1);
        for (group, floor) in self.soonest().iter().enumerate() {
            if floor.load(Relaxed) > now {
                continue;
            }
            let mut soonest = NOTHING;
            for slot in self.slots_of(group) {
                if self.link(slot).is_evictable() {
                    soonest = soonest.min(self.discard_at(slot).0);
                    if soonest <= now {
                        return Some(slot);
                    }
                }
            }
            floor.store(soonest, Relaxed);
        }
        None
    }

    /// The slot of the least recently used unpinned entry, which the caller must then remove.
    pub(super) fn least_recent(&self) -> Result<usize, Broken> {
        let floors = self.oldest();
        // Each round makes one floor exact. After them all, only busy readers can be in the way.
        for round in 0..=2 * floors.len() {
            let groups = Lowest::of(floors.iter().map(|floor| floor.load(Relaxed)).enumerate());
            let group = groups.at.ok_or(Broken)?;
            let clock = self.words[CLOCK].load(Relaxed).min(NOTHING - 1);
            let slots = Lowest::of(self.slots_of(group).map(|slot| {
                // A stamp from the future is damage, and must not keep its entry for ever.
                let stamp = self.stamp(slot).load(Relaxed);
                let stamp = if stamp > clock.saturating_add(1 << 20) {
                    0
                } else {
                    stamp
                };
                (
                    slot,
                    if self.link(slot).is_evictable() {
                        stamp
                    } else {
                        NOTHING
                    },
                )
            }));
            match slots.at {
                Some(slot) if slots.first <= groups.second || round >= floors.len() => {
                    floors[group].store(slots.second, Relaxed);
                    return Ok(slot);
                }
                _ => floors[group].store(slots.first, Relaxed),
            }
        }
        Err(Broken)
    }

    fn discard_at(&self, slot: usize) -> Timestamp {
        // A broken record is due at once, which brings it to light.
        self.at(slot)
            .map_or(Timestamp(0), |found| found.record.head.discard_at)
    }

    fn slots_of(&self, group: usize) -> Range<usize> {
        let start = group * self.layout.group_len;
        start..self.slots.len().min(start + self.layout.group_len)
    }

    fn oldest(&self) -> &'a [AtomicU64] {
        &self.words[self.layout.oldest.clone()]
    }

    fn soonest(&self) -> &'a [AtomicU64] {
        &self.words[self.layout.soonest.clone()]
    }
}
