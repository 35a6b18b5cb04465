//! The index: a table with linear probing, whose slots say where a record is and when it was used.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use super::record::BucketRecord;
use super::{Broken, Bucket, CLOCK, HashedKey};

/// A [`Link`], and the bucket's clock at the entry's last use.
pub(super) type Slot = [AtomicU64; 2];

/// From the top: the low 32 bits of the key's hash, the pin, and the record's first cell plus 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Link(u64);

impl Link {
    pub(super) const EMPTY: Self = Self(0);
    const PIN: u64 = 1 << 31;
    /// No bucket has so many cells that a true link sets these bits.
    const UNUSED: u64 = 0x7f << 24;

    pub(super) fn new(hash: u64, is_pinned: bool, cell: usize) -> Self {
        Self(hash << 32 | if is_pinned { Self::PIN } else { 0 } | (cell as u64 + 1))
    }

    #[inline]
    pub(super) fn matches(self, hash: u64) -> bool {
        self.0 >> 32 == hash & 0xffff_ffff
    }

    #[inline]
    pub(super) fn is_pinned(self) -> bool {
        self.0 & Self::PIN != 0
    }

    #[inline]
    pub(super) fn cell(self) -> usize {
        ((self.0 & (Self::PIN - 1)) as usize).wrapping_sub(1)
    }

    pub(super) fn is_evictable(self) -> bool {
        self != Self::EMPTY && !self.is_pinned()
    }
}

/// A record, and the slot that links to it.
pub(super) struct Located<'a> {
    pub(super) slot: usize,
    pub(super) record: BucketRecord<'a>,
}

impl<'a> Bucket<'a> {
    /// Probes stay short while a quarter of the slots are empty.
    pub(super) fn max_entries(&self) -> u64 {
        self.slots.len() as u64 * 3 / 4
    }

    #[inline]
    pub(super) fn link(&self, slot: usize) -> Link {
        Link(self.slots[slot][0].load(Acquire) ^ self.mask(slot))
    }

    /// Whether the slot holds the zeros of a new file.
    pub(super) fn is_blank(&self, slot: usize) -> bool {
        self.slots[slot][0].load(Relaxed) == 0
    }

    /// Links are stored XORed with this. So a word that was wiped, or copied from elsewhere, never
    /// reads as an empty slot, which would hide the entries after it from their own removal.
    #[inline]
    fn mask(&self, slot: usize) -> u64 {
        ((self.start + slot) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// No other write crosses this one, as seen by a reader or by whoever comes after a kill.
    pub(super) fn set_link(&self, slot: usize, link: Link) {
        self.slots[slot][0].store(link.0 ^ self.mask(slot), Release);
        fence(Release);
    }

    pub(super) fn stamp(&self, slot: usize) -> &'a AtomicU64 {
        &self.slots[slot][1]
    }

    /// Makes the entry the most recently used. A reader that races a writer may stamp another.
    #[inline]
    pub(super) fn touch(&self, slot: usize) {
        if self.stamp(slot).load(Relaxed) != self.words[CLOCK].load(Relaxed) {
            self.stamp(slot).store(self.tick(), Relaxed);
        }
    }

    #[inline]
    pub(super) fn tick(&self) -> u64 {
        self.words[CLOCK].fetch_add(1, Relaxed).wrapping_add(1)
    }

    #[inline(always)]
    pub(super) fn find(&self, key: HashedKey) -> Result<Option<Located<'a>>, Broken> {
        for slot in self.probe(self.home(key.hash)) {
            let link = self.link(slot);
            if link == Link::EMPTY {
                return Ok(None);
            }
            if link.matches(key.hash) || link.0 & Link::UNUSED != 0 {
                let record = BucketRecord::at(self.cells, link)?;
                // The slow comparison tells a mere clash of hashes from a damaged key or padding.
                if record.has_key(key.bytes)? || record.key()? == key.bytes {
                    return Ok(Some(Located { slot, record }));
                }
            }
        }
        Err(Broken)
    }

    pub(super) fn at(&self, slot: usize) -> Result<Located<'a>, Broken> {
        let record = BucketRecord::at(self.cells, self.link(slot))?;
        Ok(Located { slot, record })
    }

    pub(super) fn taken_slots(&self) -> impl Iterator<Item = usize> {
        (0..self.slots.len()).filter(|&slot| self.link(slot) != Link::EMPTY)
    }

    /// Where a new entry with this hash goes.
    pub(super) fn vacancy(&self, hash: u64) -> Result<usize, Broken> {
        let mut slots = self.probe(self.home(hash));
        slots
            .find(|&slot| self.link(slot) == Link::EMPTY)
            .ok_or(Broken)
    }

    /// Empties a slot, moving up the entries that probed past it. Each is copied before its old
    /// slot is reused, so a kill can leave one linked twice but never unlinked.
    pub(super) fn unlink(&self, mut hole: usize) -> Result<(), Broken> {
        for slot in self.probe(hole).skip(1) {
            let link = self.link(slot);
            if link == Link::EMPTY {
                self.set_link(hole, Link::EMPTY);
                return Ok(());
            }
            if self.distance(self.home(link.0 >> 32), slot) >= self.distance(hole, slot) {
                self.copy_slot(slot, hole);
                hole = slot;
            }
        }
        self.set_link(hole, Link::EMPTY);
        Err(Broken)
    }

    /// Moves entries up until no empty slot stands between any entry and its home.
    pub(super) fn close_gaps(&self) {
        let mut has_moved = true;
        while std::mem::take(&mut has_moved) {
            for slot in self.taken_slots() {
                let home = self.home(self.link(slot).0 >> 32);
                let mut path = self.probe(home).take(self.distance(home, slot));
                if let Some(gap) = path.find(|&gap| self.link(gap) == Link::EMPTY) {
                    self.copy_slot(slot, gap);
                    self.set_link(slot, Link::EMPTY);
                    has_moved = true;
                }
            }
        }
    }

    fn copy_slot(&self, from: usize, to: usize) {
        self.stamp(to)
            .store(self.stamp(from).load(Relaxed), Relaxed);
        self.set_link(to, self.link(from));
        if self.group_of(from) != self.group_of(to) {
            self.lower_floors(to);
        }
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        (((hash & 0xffff_ffff) * self.slots.len() as u64) >> 32) as usize
    }

    /// Every slot, from `start` round to the one before it.
    #[inline]
    fn probe(&self, start: usize) -> impl Iterator<Item = usize> + use<> {
        let len = self.slots.len();
        (start..start + len).map(move |slot| if slot < len { slot } else { slot - len })
    }

    fn distance(&self, from: usize, to: usize) -> usize {
        if from <= to {
            to - from
        } else {
            to + self.slots.len() - from
        }
    }
}
