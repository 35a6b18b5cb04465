//! Which of a store's invalidations a value in this process can be sure to be newer than.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::driver::ledger::Stamp;
use crate::inputs::ticks::{self, Tick};

/// Past this many marks, every other one of the older half goes. That only makes values seem older.
const MOST_MARKS: usize = 1024;

/// The tick of this process's first reading of any ledger.
pub(in crate::cache) static FIRST_CONTACT: AtomicU64 = AtomicU64::new(Tick::MAX);

#[derive(Clone, Default)]
pub(in crate::cache) struct History {
    /// 0 while the store has no ledger.
    epoch: u64,
    /// A value of this age or younger is not outdated by the invalidations up to this count, unless
    /// this process knows so itself: each came before the value, or has had a tick. Both rise.
    marks: Vec<(Tick, u64)>,
    /// The tick of the first reading.
    first_contact: Tick,
}

impl History {
    /// The latest that this process has seen of the counter.
    pub(in crate::cache) fn last(&self) -> Option<Stamp> {
        let (epoch, count) = (self.epoch, self.marks.last()?.1);
        Some(Stamp { epoch, count })
    }

    /// The count from which the ledger has to be asked about a tag of this `age`. `None` if a ledger
    /// has been lost since.
    ///
    /// A value from before the [`FIRST_CONTACT`] is older than every invalidation. A younger one from before
    /// this ledger's first reading counts as of that reading, and the ledgers that were read earlier date it.
    pub(in crate::cache) fn count_at(&self, age: Tick) -> Option<u64> {
        let later = self.marks.partition_point(|mark| mark.0 <= age);
        Some(self.marks[..later].last()?.1)
    }

    /// The same for a value that is given within a computation, which no other ledger may have heard of.
    pub(in crate::cache) fn count_for_given(&self, age: Tick) -> Option<u64> {
        let count = self.count_at(age)?;
        Some(if age < self.first_contact { 0 } else { count })
    }

    pub(in crate::cache) fn first_contact(&self) -> Tick {
        self.first_contact
    }

    /// Notes an answer to a request that was sent when the [`last`](Self::last) reading was `known`.
    /// Gives the youngest age that stands for no later count.
    pub(super) fn note(&mut self, stamp: Stamp, known: Option<Stamp>) -> Tick {
        let Some(last) = self.last() else {
            (self.epoch, self.first_contact) = (stamp.epoch, ticks::advance());
            let earlier = FIRST_CONTACT.fetch_min(self.first_contact, SeqCst);
            self.marks.push((0, 0));
            (stamp.count > 0).then(|| self.push(earlier.min(self.first_contact), stamp.count));
            return self.first_contact;
        };
        // An answer may be overtaken by a later one, so only what was known before it can refute it.
        let is_lost = known.is_some_and(|it| it.epoch == self.epoch && !stamp.follows(it));
        match self.epoch {
            0 => self.epoch = stamp.epoch,
            _ if is_lost => (self.epoch, self.marks) = (stamp.epoch, Vec::new()),
            epoch if epoch != stamp.epoch => return 0,
            _ => {}
        }
        if self.marks.is_empty() || stamp.count > last.count {
            self.push(ticks::advance(), stamp.count);
        }
        let later = self.marks.partition_point(|mark| mark.1 <= stamp.count);
        self.marks[..later].last().map_or(0, |mark| mark.0)
    }

    fn push(&mut self, tick: Tick, count: u64) {
        if self.marks.len() >= MOST_MARKS {
            let mut places = 0..;
            (self.marks).retain(|_| {
                places
                    .next()
                    .is_some_and(|at| at % 2 == 0 || at >= MOST_MARKS / 2)
            });
        }
        self.marks.push((tick, count));
    }

    /// Notes that the invalidations after the count `from`, up to `stamp`, have had their ticks.
    pub(super) fn note_applied(&mut self, from: u64, stamp: Stamp) {
        let first = self.marks.partition_point(|mark| mark.1 < from);
        let end = self.marks.partition_point(|mark| mark.1 <= stamp.count);
        if first < end && [0, stamp.epoch].contains(&self.epoch) {
            (self.epoch, self.marks[first].1) = (stamp.epoch, stamp.count);
            self.marks.drain(first + 1..end);
        }
    }
}
