//! A bucket's totals, and working everything out again from the index and the records.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use twox_hash::XxHash3_64;

use super::cells::{Runs, worst_case};
use super::index::Link;
use super::record::{self, Head};
use super::{Broken, Bucket, BucketWriter, CLOCK, HashedKey, SEQUENCE, TALLY};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub(super) entries: u64,
    pub(super) bytes: u64,
    pub(super) cells: u64,
    pub(super) pinned_entries: u64,
    /// Counts each record's worst case, so that there is always room to store it again unpinned.
    pub(super) pinned_cells: u64,
}

impl Totals {
    pub(super) fn add(&mut self, head: &Head, runs: &Runs) {
        for (total, share) in self.shares(head, runs) {
            *total += share;
        }
    }

    pub(super) fn subtract(&mut self, head: &Head, runs: &Runs) -> Result<(), Broken> {
        for (total, share) in self.shares(head, runs) {
            *total = total.checked_sub(share).ok_or(Broken)?;
        }
        Ok(())
    }

    fn shares(&mut self, head: &Head, runs: &Runs) -> [(&mut u64, u64); 5] {
        let pins = u64::from(head.is_pinned);
        [
            (&mut self.entries, 1),
            (&mut self.bytes, head.size()),
            (
                &mut self.cells,
                runs.iter().map(|run| run.len() as u64).sum(),
            ),
            (&mut self.pinned_entries, pins),
            (&mut self.pinned_cells, pins * worst_case(head.words())),
        ]
    }

    /// Three words of totals, and their checksum.
    fn encode(self) -> [u64; 4] {
        let all = self.entries << 32 | self.cells;
        let pinned = self.pinned_entries << 32 | self.pinned_cells;
        let parts = [all, pinned, self.bytes].map(u64::to_ne_bytes);
        [
            all,
            pinned,
            self.bytes,
            XxHash3_64::oneshot(parts.as_flattened()),
        ]
    }
}

impl Bucket<'_> {
    /// The totals, if the last change was finished and they are as it left them.
    pub(super) fn sealed_tally(&self) -> Option<Totals> {
        let words: [u64; 4] = std::array::from_fn(|i| self.words[TALLY.start + i].load(Relaxed));
        let tally = Totals {
            entries: words[0] >> 32,
            cells: words[0] & 0xffff_ffff,
            pinned_entries: words[1] >> 32,
            pinned_cells: words[1] & 0xffff_ffff,
            bytes: words[2] & 0xffff_ffff,
        };
        let is_finished = self.words[SEQUENCE].load(Relaxed) % 2 == 0;
        (is_finished && tally.encode() == words).then_some(tally)
    }

    pub(super) fn seal(&self, tally: Totals) {
        for (word, value) in self.words[TALLY].iter().zip(tally.encode()) {
            word.store(value, Relaxed);
        }
    }

    fn spoil_free_cells(&self) {
        for (number, cell) in self.cells.iter().enumerate() {
            if self.first_with(false, number..number + 1).is_some() {
                record::spoil(cell);
            }
        }
    }

    /// Keeps the order of use but numbers it afresh, in case the clock was damaged.
    fn renumber_stamps(&self) {
        let stamped = |slot| (self.stamp(slot).load(Relaxed), slot);
        let mut order: Vec<_> = self.taken_slots().map(stamped).collect();
        order.sort_unstable();
        self.words[CLOCK].store(0, Relaxed);
        for (_, slot) in order {
            self.stamp(slot).store(self.tick(), Relaxed);
        }
    }
}

impl BucketWriter<'_> {
    /// Drops the records that are not whole and derives the rest of the bucket from the others.
    /// This also sets up a bucket that was never written.
    ///
    /// A whole record stays linked throughout, so a kill in here loses nothing either.
    pub(crate) fn rebuild(&mut self) {
        let bucket = self.bucket;
        let mut is_new = bucket.words[SEQUENCE].load(Relaxed) == 0;
        let expected = bucket.sealed_tally().map_or(0, |tally| tally.entries);
        self.begin();
        self.tally = Totals::default();
        bucket.free_all();

        let mut kept = HashSet::new();
        let mut dropped = 0;
        for slot in bucket.taken_slots() {
            let link = bucket.link(slot);
            is_new &= bucket.is_blank(slot);
            // A link that a killed writer was moving is there twice, and is no loss.
            let is_spare = bucket.is_blank(slot) || kept.contains(&link);
            if !is_spare && self.adopt(slot).is_ok() {
                kept.insert(link);
            } else {
                dropped += u64::from(!is_spare);
                bucket.set_link(slot, Link::EMPTY);
            }
        }
        bucket.close_gaps();
        bucket.renumber_stamps();
        bucket.reset_floors();
        if !is_new {
            bucket.spoil_free_cells();
            let lost = dropped.max(expected.saturating_sub(self.tally.entries));
            *self.news.lost.get_or_insert(0) += lost;
        }
        self.commit();
    }

    /// Proves the record in `slot` whole, and counts it in.
    fn adopt(&mut self, slot: usize) -> Result<(), Broken> {
        let record = self.bucket.at(slot)?.record;
        record.value(HashedKey::new(&record.key()?).hash)?;
        let runs = record.runs()?;
        for (done, run) in runs.iter().enumerate() {
            if self.bucket.mark(run, true).is_err() {
                runs[..done]
                    .iter()
                    .try_for_each(|run| self.bucket.free(run))?;
                return Err(Broken);
            }
        }
        self.tally.add(&record.head, &runs);
        Ok(())
    }
}
