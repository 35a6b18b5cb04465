//! What the holder of a bucket's lock can do.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;

use super::cells::worst_case;
use super::index::{Link, Located};
use super::record::{self, BucketRecord, Head};
use super::repair::Totals;
use super::{Broken, Bucket, CLOCK, HashedKey, Recency, SEQUENCE};
use crate::base::{Result, Timestamp};
use crate::driver::mmap::lease::Leases;
use crate::driver::mmap::lock::HeldLock;
use crate::driver::{Discarded, Hints, Stored, Usage};

/// What to tell the listener once the lock is released.
#[derive(Default)]
pub(crate) struct News {
    pub(crate) evicted: Vec<Discarded>,
    /// The bucket was rebuilt, at the cost of this many entries.
    pub(crate) lost: Option<u64>,
}

/// An entry without its value.
pub(crate) struct ListedEntry {
    pub(crate) key: Vec<u8>,
    pub(crate) size: u64,
    pub(crate) expires_at: Timestamp,
    pub(crate) rank: u64,
    /// The uses of its bucket since its own last use.
    pub(crate) age: u64,
    pub(crate) is_pinned: bool,
}

pub(crate) struct BucketWriter<'a> {
    pub(super) bucket: Bucket<'a>,
    pub(super) tally: Totals,
    pub(crate) leases: Leases<'a>,
    pub(crate) news: News,
    _held: HeldLock<'a>,
}

impl<'a> BucketWriter<'a> {
    /// Takes over a bucket, first rebuilding it if it was not left in order.
    pub(crate) fn new(bucket: Bucket<'a>, leases: Leases<'a>, held: HeldLock<'a>) -> Self {
        let tally = bucket.sealed_tally();
        let mut writer = Self {
            bucket,
            tally: tally.unwrap_or_default(),
            leases,
            news: News::default(),
            _held: held,
        };
        if tally.is_none() {
            writer.rebuild();
        }
        writer
    }

    /// Releases the lock.
    pub(crate) fn finish(self) -> News {
        self.news
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage::new(self.tally.bytes, self.tally.entries)
    }

    pub(crate) fn get(&mut self, key: HashedKey, recency: Recency) -> Result<Option<Vec<u8>>> {
        self.mending(|writer| writer.bucket.read(key, recency))
    }

    pub(crate) fn entries(&mut self) -> Result<Vec<ListedEntry>> {
        self.mending(|writer| writer.list())
    }

    pub(crate) fn put(&mut self, key: HashedKey, value: &[u8], hints: &Hints) -> Result<Stored> {
        if hints
            .lease
            .is_some_and(|token| !self.leases.stands(key.hash, token))
        {
            return Ok(Stored::Revoked);
        }
        self.changing(|writer| writer.try_put(key, value, hints))
    }

    pub(crate) fn remove(&mut self, key: HashedKey) -> Result<()> {
        self.changing(|writer| writer.remove_if(key, |_| true))
            .map(drop)
    }

    /// Returns whether there was such an entry.
    pub(crate) fn remove_unpinned(&mut self, key: HashedKey) -> Result<bool> {
        self.changing(|writer| writer.remove_if(key, Link::is_evictable))
    }

    /// Runs `step`, and once more after a rebuild if it meets damage. So it must be repeatable.
    fn mending<T>(&mut self, step: impl Fn(&mut Self) -> Result<T, Broken>) -> Result<T> {
        step(self).or_else(|Broken| {
            self.rebuild();
            Ok(step(self)?)
        })
    }

    /// Like [`mending`](Self::mending), for a step that changes the bucket.
    fn changing<T>(&mut self, step: impl Fn(&mut Self) -> Result<T, Broken>) -> Result<T> {
        self.mending(|writer| {
            writer.begin();
            step(writer).inspect(|_| writer.commit())
        })
    }

    /// From here until [`commit`](Self::commit), the next holder of the lock will rebuild.
    pub(super) fn begin(&self) {
        let sequence = &self.bucket.words[SEQUENCE];
        sequence.store(sequence.load(Relaxed) | 1, Relaxed);
        fence(Release);
    }

    pub(super) fn commit(&self) {
        self.bucket.seal(self.tally);
        let sequence = &self.bucket.words[SEQUENCE];
        sequence.store((sequence.load(Relaxed) | 1).wrapping_add(1), Release);
    }

    fn list(&self) -> Result<Vec<ListedEntry>, Broken> {
        let clock = self.bucket.words[CLOCK].load(Relaxed);
        let entry = |slot| {
            let record = self.bucket.at(slot)?.record;
            Ok(ListedEntry {
                key: record.key()?,
                size: record.head.size(),
                expires_at: record.head.expires_at,
                rank: record.head.rank,
                age: clock.saturating_sub(self.bucket.stamp(slot).load(Relaxed)),
                is_pinned: record.head.is_pinned,
            })
        };
        self.bucket.taken_slots().map(entry).collect()
    }

    fn try_put(&mut self, key: HashedKey, value: &[u8], hints: &Hints) -> Result<Stored, Broken> {
        let head = Head::new(key, value, hints);
        let cells = worst_case(head.words());
        let capacity = self.bucket.cells.len() as u64;
        if cells > capacity {
            self.remove_if(key, Link::is_evictable)?;
            return Ok(Stored::TooLarge);
        }

        if !hints.discard_at.is_never() {
            self.sweep(hints.now)?;
        }

        let old = self.bucket.find(key)?.map(|old| old.record.head);
        let old_pin = old.filter(|old| old.is_pinned);
        let has_room = |tally: &Totals| tally.cells + cells <= capacity;
        let beside_pins = capacity.saturating_sub(self.tally.pinned_cells);
        if cells > beside_pins {
            // Only a clean value may push out its pinned forerunner before it is itself in place.
            // Without this, a bucket full of pins could never be unpinned.
            let freed = old_pin.filter(|_| !head.is_pinned);
            if cells > beside_pins + freed.map_or(0, |old| worst_case(old.words())) {
                return self.blocked(key);
            }
            self.remove_if(key, |_| true)?;
        } else if !has_room(&self.tally) {
            self.remove_if(key, Link::is_evictable)?;
        }

        let needs_slot = self.bucket.find(key)?.is_none();
        let max_entries = self.bucket.max_entries();
        if needs_slot && self.tally.pinned_entries >= max_entries {
            return self.blocked(key);
        }
        while !has_room(&self.tally) || needs_slot && self.tally.entries >= max_entries {
            self.evict(hints.now)?;
        }
        self.insert(&head, key, value)?;
        Ok(Stored::Done)
    }

    /// Names the bucket's pinned entries, least recently used first.
    fn blocked(&mut self, key: HashedKey) -> Result<Stored, Broken> {
        self.remove_if(key, Link::is_evictable)?;
        let mut pinned = self.list()?;
        pinned.retain(|entry| entry.is_pinned);
        if pinned.len() as u64 != self.tally.pinned_entries {
            return Err(Broken);
        }
        pinned.sort_by_key(|entry| std::cmp::Reverse(entry.age));
        Ok(Stored::Blocked(
            pinned.into_iter().map(|entry| entry.key).collect(),
        ))
    }

    /// Drops more overdue entries than a write adds, so that they do not pile up.
    fn sweep(&mut self, now: Timestamp) -> Result<(), Broken> {
        for _ in 0..2 {
            let Some(slot) = self.bucket.overdue(now) else {
                break;
            };
            self.delete(&self.bucket.at(slot)?)?;
        }
        Ok(())
    }

    fn evict(&mut self, now: Timestamp) -> Result<(), Broken> {
        if let Some(slot) = self.bucket.overdue(now) {
            return self.delete(&self.bucket.at(slot)?);
        }
        let victim = self.bucket.at(self.bucket.least_recent()?)?;
        let key = victim.record.key()?;
        self.delete(&victim)?;
        self.news
            .evicted
            .push(Discarded::new(key, victim.record.head.size()));
        Ok(())
    }

    fn insert(&mut self, head: &Head, key: HashedKey, value: &[u8]) -> Result<(), Broken> {
        let bucket = self.bucket;
        let old = bucket.find(key)?;
        let slot = match &old {
            Some(old) => old.slot,
            None => bucket.vacancy(key.hash)?,
        };
        let runs = bucket.allocate(head.words())?;
        head.write(bucket.cells, runs[0].start, key, value)?;
        bucket.stamp(slot).store(bucket.tick(), Relaxed);
        // The write takes effect here.
        bucket.set_link(slot, Link::new(key.hash, head.is_pinned, runs[0].start));
        bucket.lower_floors(slot);
        self.tally.add(head, &runs);
        old.map_or(Ok(()), |old| self.release(&old.record))
    }

    fn remove_if(&mut self, key: HashedKey, is_doomed: fn(Link) -> bool) -> Result<bool, Broken> {
        match self.bucket.find(key)? {
            Some(found) if is_doomed(found.record.link) => self.delete(&found).map(|()| true),
            _ => Ok(false),
        }
    }

    fn delete(&mut self, found: &Located) -> Result<(), Broken> {
        self.bucket.unlink(found.slot)?;
        self.release(&found.record)
    }

    /// Frees the cells of a record that is no longer linked.
    fn release(&mut self, record: &BucketRecord) -> Result<(), Broken> {
        let runs = record.runs()?;
        record::spoil(&self.bucket.cells[runs[0].start]);
        runs.iter().try_for_each(|run| self.bucket.free(run))?;
        self.tally.subtract(&record.head, &runs)
    }
}
