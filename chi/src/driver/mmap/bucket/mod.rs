//! One bucket: a hash index over records, each of which is a chain of cells.
//!
//! Any free cells will hold a record, so none is ever moved or changed. A write fills free cells
//! and then takes effect by storing one word in the index, which is why a kill loses nothing.
//! Everything else in the bucket can be worked out again from the index and the records.
//!
//! Every word may have been damaged, so each is checked before it is used as an offset.

mod cells;
mod evict;
mod index;
mod record;
mod repair;
mod writer;

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};

use twox_hash::XxHash3_64;

use super::lock::Lock;
use crate::base::{Error, arrays};
use cells::{CELL_WORDS, Cell};
use index::{Located, Slot};
pub(super) use writer::{BucketWriter, ListedEntry, News};

// The words of a bucket's head. The clock has a cache line to itself, because readers write it.
const OWNER: usize = 0;
const TURNS: usize = 1;
/// Odd during a change, and 0 in a bucket that was never written.
const SEQUENCE: usize = 2;
const TALLY: Range<usize> = 3..7;
const CLOCK: usize = 8;
/// No word of the cell bitmap before this one has a free cell.
const FIRST_FREE: usize = 9;
const HEAD_WORDS: usize = 16;

const WORDS_PER_SLOT: usize = 16;

/// A bucket contradicts itself. A reader without the lock may only have met a writer.
#[derive(Debug)]
struct Broken;

impl From<Broken> for Error {
    fn from(_: Broken) -> Self {
        Self::damaged("a bucket of the mapped file broke again as soon as it was rebuilt")
    }
}

#[derive(Clone, Copy)]
pub(super) struct HashedKey<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) hash: u64,
}

impl<'a> HashedKey<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        let hash = XxHash3_64::oneshot(bytes);
        Self { bytes, hash }
    }
}

/// Whether a read counts as a use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Recency {
    Refresh,
    Leave,
}

/// What a reader learns without the lock.
pub(super) enum Unlocked {
    Hit(Vec<u8>),
    Miss,
    Unsure,
}

/// Where the parts of each bucket are, in words.
pub(super) struct Layout {
    pub(super) words: usize,
    /// The slots in each group. See [`evict`].
    group_len: usize,
    oldest: Range<usize>,
    soonest: Range<usize>,
    bitmap: Range<usize>,
    slots: Range<usize>,
    cells: Range<usize>,
}

impl Layout {
    pub(super) fn new(words: usize) -> Self {
        let slots = words / WORDS_PER_SLOT;
        let group_len = slots.isqrt().next_power_of_two();
        let groups = slots.div_ceil(group_len);
        let oldest = HEAD_WORDS..HEAD_WORDS + groups;
        let soonest = oldest.end..oldest.end + groups;
        let bitmap = soonest.end..soonest.end + (words / CELL_WORDS).div_ceil(64);
        let first_slot = bitmap.end.next_multiple_of(CELL_WORDS);
        let slots = first_slot..first_slot + 2 * slots;
        let cells = slots.end.next_multiple_of(CELL_WORDS)..words;
        Self {
            words,
            group_len,
            oldest,
            soonest,
            bitmap,
            slots,
            cells,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Bucket<'a> {
    /// Where its words start in the file.
    start: usize,
    words: &'a [AtomicU64],
    slots: &'a [Slot],
    cells: &'a [Cell],
    layout: &'a Layout,
}

impl<'a> Bucket<'a> {
    /// How many times a reader tries before it takes the lock.
    const UNLOCKED_TRIES: usize = 4;

    #[inline]
    pub(super) fn new(file: &'a [AtomicU64], start: usize, layout: &'a Layout) -> Self {
        let words = &file[start..][..layout.words];
        Self {
            start,
            words,
            slots: arrays(&words[layout.slots.clone()]).0,
            cells: arrays(&words[layout.cells.clone()]).0,
            layout,
        }
    }

    pub(super) fn lock(&self) -> Lock<'a> {
        Lock {
            owner: &self.words[OWNER],
            turns: &self.words[TURNS],
        }
    }

    /// Reads without the lock. A hit proves itself by its checksum, even while a writer is at
    /// work or stopped. A miss counts only if no change overlapped it.
    ///
    /// All of a hit is inlined: to pass records between calls took a tenth of its time.
    #[inline(always)]
    pub(super) fn read_unlocked(&self, key: HashedKey, recency: Recency) -> Unlocked {
        for _ in 0..Self::UNLOCKED_TRIES {
            let sequence = self.words[SEQUENCE].load(Acquire);
            match self.read(key, recency) {
                Ok(Some(value)) => return Unlocked::Hit(value),
                Ok(None) => {
                    fence(Acquire);
                    if sequence % 2 == 0 && sequence == self.words[SEQUENCE].load(Relaxed) {
                        return Unlocked::Miss;
                    }
                }
                Err(Broken) if sequence == 0 => break,
                Err(Broken) => {}
            }
        }
        Unlocked::Unsure
    }

    #[inline(always)]
    fn read(&self, key: HashedKey, recency: Recency) -> Result<Option<Vec<u8>>, Broken> {
        let Some(Located { slot, record }) = self.find(key)? else {
            return Ok(None);
        };
        let value = record.value(key.hash)?;
        // The cells may have been reused for a write of this key that has not yet taken effect.
        fence(Acquire);
        if self.link(slot) != record.link {
            return Err(Broken);
        }
        if recency == Recency::Refresh {
            self.touch(slot);
        }
        Ok(Some(value))
    }
}
