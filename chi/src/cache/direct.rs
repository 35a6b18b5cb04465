//! The direct way: a function's own table in the memory at the front of its cache.
//!
//! Whatever it cannot decide at a glance it leaves to `lookup`, so it may miss where that would
//! hit, but never the reverse.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::counters::Counter;
use super::stats::Tally;
use super::store::Store;
use super::tier::OVERHEAD;
use super::{Cache, Rules, Run};
use crate::base::fork::Process;
use crate::base::packed::{PackedRef, Scope};
use crate::base::{Result, Timekeeper};
use crate::driver::memory::{
    CellRef, EntryRef, Incoming, InlineType, Mark, Size, Specialty, TableHandle, ValueRef, Written,
};
use crate::entry::{Meta, Payload, Record, Terms};
use crate::flight::Owner;
use crate::key::Key;

pub(crate) struct Direct {
    table: TableHandle<Payload>,
    tally: Arc<Tally>,
    clock: Timekeeper,
    /// An entry with the usual terms is fresh until its expiry, and a hit changes nothing.
    is_plain: bool,
    /// The process in which a glance will do. In any other, the L1 may be a parent's.
    glances_in: AtomicU32,
    /// A miss needs nothing but a mark: memory is the whole cache, and no stale value is wanted.
    marks_misses: bool,
    fingerprint: u64,
    cache: Cache,
}

/// What a call finds in its table.
pub(crate) enum Found {
    /// The caller has read the value from its cell.
    Inline,
    Boxed(Payload),
    /// The caller is to compute the value.
    Marked(Mark, Owner),
    /// The call has to go the stored way.
    Undecided,
}

/// A computed value, as its table can take it.
pub(crate) enum Computed<'a> {
    Inline(&'a dyn Any, Option<u64>),
    Boxed(&'a Record),
}

impl Direct {
    /// The function's table, if memory is at the front and no code of the user's judges a hit.
    pub(crate) fn open(
        cache: &Cache,
        scope: Scope,
        fingerprint: u64,
        inline: Option<InlineType<Payload>>,
    ) -> Option<Self> {
        let (rules, tier) = (cache.rules(), cache.tier());
        let Store::Local(local) = &cache.l1_chain().last()?.tier().store else {
            return None;
        };
        // A hit on an idle entry has to be written to every tier.
        if rules.policy.is_some() || (rules.idle.is_some() && cache.has_subcaches()) {
            return None;
        }
        let usual = Terms::plain(fingerprint);
        Some(Self {
            table: TableHandle::new(&local.memory, scope, Specialty { inline, usual }),
            tally: Arc::clone(&tier.tally),
            clock: rules.clock.clone(),
            glances_in: AtomicU32::new(u32::MAX),
            is_plain: rules.idle.is_none() && rules.stale.refresh_ahead.is_none(),
            marks_misses: !cache.has_subcaches()
                && tier.key_rules.keep_every_key()
                && !tier.sizing.ranks_by_key()
                && rules.busy_lock.is_none()
                && rules.stale.is_off(),
            fingerprint,
            cache: cache.clone(),
        })
    }

    /// Serves and counts the commonest hit, with no lock. `read` clones an inline value.
    #[inline(always)]
    pub(crate) fn glance<T>(
        &self,
        key: PackedRef<'_>,
        read: impl FnOnce(CellRef<'_>) -> Option<T>,
    ) -> Option<T> {
        if self.glances_in.load(Ordering::Acquire) != Process::number() {
            return None;
        }
        let (value, expires_at) = self.table.try_read(
            key,
            #[inline(always)]
            |entry| {
                let (expires_at, ValueRef::Inline(cell)) = (entry.usual_expiry()?, entry.value()?)
                else {
                    return None;
                };
                entry.touch();
                Some((read(cell)?, expires_at))
            },
        )?;
        if !self.clock.is_before(expires_at) {
            return None;
        }
        self.count_hit();
        Some(value)
    }

    /// Serves and counts any hit that the table alone decides. Failing that, it marks the key
    /// for `marker`, if there is one.
    #[inline]
    pub(crate) fn find(
        &self,
        key: PackedRef<'_>,
        mut read: impl FnMut(CellRef<'_>) -> bool,
        marker: Option<fn() -> Owner>,
    ) -> Found {
        if self.glances_in.load(Ordering::Acquire) != Process::number() && !self.may_be_read() {
            return Found::Undecided;
        }
        let (rules, clock) = (self.cache.lend_rules(), self.clock.for_locked_use());
        let mut serve = |entry: &EntryRef<'_, Payload>| {
            entry.touch();
            match entry.value() {
                Some(ValueRef::Inline(cell)) if read(cell) => Found::Inline,
                Some(ValueRef::Boxed(payload)) => Found::Boxed(payload.clone()),
                _ => Found::Undecided,
            }
        };
        let counted = |found| {
            if let Found::Inline = found {
                self.count_hit();
            }
            found
        };
        let unlocked = self.table.try_read(key, |entry| {
            matches!(self.judge(&entry, &rules, &clock), Verdict::Fresh).then(|| serve(&entry))
        });
        if let Some(found) = unlocked {
            return counted(found);
        }

        let mut locked = self.table.lock(key);
        let miss = match locked.entry() {
            None => Counter::AbsentMisses,
            Some(entry) => match self.judge(&entry, &rules, &clock) {
                Verdict::Undecided => return Found::Undecided,
                Verdict::Expired => Counter::ExpiredMisses,
                fresh => {
                    let found = serve(&entry);
                    match fresh {
                        Verdict::Used(meta, size) => {
                            locked.retime(&self.cache.tier().row(None, &meta, size, &rules))
                        }
                        _ => locked.count_hit(),
                    }
                    drop(locked);
                    return counted(found);
                }
            },
        };
        let marker = marker.filter(|_| self.marks_misses).map(|marker| marker());
        match marker.and_then(|marker| Some((locked.mark(marker.0)?, marker))) {
            Some((mark, marker)) => {
                self.tally.add(miss, 1);
                Found::Marked(mark, marker)
            }
            None => Found::Undecided,
        }
    }

    /// Whether the table is no L1 that a forked child has yet to empty.
    fn may_be_read(&self) -> bool {
        let is_own = !self.cache.l1_chain().any(Cache::has_inherited_l1);
        if is_own && self.is_plain {
            self.glances_in.store(Process::number(), Ordering::Release);
        }
        is_own
    }

    #[inline]
    fn judge(&self, entry: &EntryRef<'_, Payload>, rules: &Rules, clock: &Timekeeper) -> Verdict {
        if self.is_plain
            && let Some(expires_at) = entry.usual_expiry()
        {
            return if clock.is_before(expires_at) {
                Verdict::Fresh
            } else {
                Verdict::Expired
            };
        }
        let row = entry.row();
        let meta = Meta::from(&row);
        if meta.fingerprint != self.fingerprint
            || !meta.is_fresh_for_all(clock)
            || rules.is_due_for_refresh(&meta, clock)
        {
            return Verdict::Undecided;
        }
        if rules.may_copy(&meta) {
            return Verdict::Fresh;
        }
        // The last use moves the entry forward in the discard order, and other tiers count too.
        if meta.uses_left == Some(1)
            || self.cache.has_subcaches()
            || self.cache.tier().sizing.ranks_by_key()
        {
            return Verdict::Undecided;
        }
        Verdict::Used(rules.after_use(None, meta, clock.now()), row.size)
    }

    /// Whether a computed value can be given as [`Computed::Inline`].
    #[inline]
    pub(crate) fn takes_inline(&self, rules: &Rules) -> bool {
        self.table.is_inline() && !self.cache.tier().sizing.weighs(rules)
    }

    /// Stores the value of a marked key. Returns false if the mark has been revoked or shared,
    /// and then has to be [given up](Self::unmark). `on_filled` runs before any code of the user's can.
    #[inline]
    pub(crate) fn fill(
        &self,
        mark: Mark,
        meta: &Meta,
        value: Computed<'_>,
        rules: &Rules,
        on_filled: impl FnOnce(),
    ) -> Result<bool> {
        let tier = self.cache.tier();
        let (value, size) = match value {
            Computed::Inline(value, weight) => {
                let shallow = || Size::Shallow(size_of_val(value) as u64 + OVERHEAD);
                (
                    Incoming::Native(value),
                    tier.sizing.given(weight).unwrap_or_else(shallow),
                )
            }
            Computed::Boxed(record) => (
                Incoming::Boxed(&record.payload),
                tier.size_of(record, rules)?,
            ),
        };
        let mut written = Written::default();
        let is_filled = self.table.fill(
            mark,
            &tier.row(None, meta, size, rules),
            value,
            &mut written,
            on_filled,
        );
        if is_filled {
            tier.note_written(written, true);
        }
        Ok(is_filled)
    }

    /// Gives up a mark, and takes the run that a second caller has made for it, if one has.
    pub(crate) fn unmark(&self, mark: Mark) -> Option<Run> {
        self.cache.flights().claim(&self.table.unmark(mark)?.into())
    }

    /// The key of a mark.
    pub(crate) fn key(&self, mark: Mark) -> Option<Key> {
        self.table.key(mark).map(Key::from)
    }

    /// Counts a [`Found::Boxed`] that could be read.
    #[inline]
    pub(crate) fn count_hit(&self) {
        self.tally.add(Counter::DirectHits, 1);
    }
}

enum Verdict {
    Fresh,
    /// It may be served, and then has this lifespan.
    Used(Meta, Size),
    Expired,
    Undecided,
}
