//! The direct way: a function's own table in the memory at the front of its cache.
//!
//! Whatever it cannot decide at a glance it leaves to `lookup`, so it may miss where that would
//! hit, but never the reverse.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use super::counters::Counter;
use super::stats::Tally;
use super::store::Store;
use super::{Cache, Rules, Run};
use crate::base::fork::Process;
use crate::base::packed::{PackedRef, Scope};
use crate::base::{Result, Timekeeper, Timestamp};
use crate::driver::memory::{
    CellRef, EntryRef, Incoming, InlineType, Mark, Row, Size, Specialty, TableHandle, ValueRef,
    Written,
};
use crate::entry::{Meta, Payload, Record, Terms};
use crate::flight::Owner;
use crate::inputs::Inputs;
use crate::inputs::ticks::Realm;
use crate::key::Key;

pub(crate) struct Direct {
    table: TableHandle<Payload>,
    tally: Arc<Tally>,
    realm: Arc<Realm>,
    /// A hit has had inputs.
    has_tags: AtomicBool,
    clock: Timekeeper,
    /// An entry with the usual terms is fresh until its expiry, and a hit changes nothing.
    is_plain: bool,
    /// It is plain, and no L1 that a fork leaves deaf.
    always_glances: bool,
    /// Otherwise, the process in which a glance will do.
    glances_in: AtomicU32,
    /// A miss needs nothing but a mark: memory is the whole cache, and no stale value is wanted.
    marks_misses: bool,
    /// Both, and the values are inline and do not expire.
    is_simple: bool,
    fingerprint: u64,
    /// Only the rules that cannot change on a live cache are read from this copy.
    rules: Arc<Rules>,
    cache: Cache,
}

/// What a call finds in its table.
pub(crate) enum TableAnswer {
    /// The caller has read the value from its cell.
    Inline,
    Boxed(Payload),
    /// The caller is to compute the value.
    Marked(Mark, Owner),
    /// The call has to go the stored way.
    Undecided,
}

impl Direct {
    /// The function's table, if memory is at the front and no code of the user's judges a hit.
    pub(crate) fn open(
        cache: &Cache,
        scope: Scope,
        fingerprint: u64,
        inline: Option<InlineType<Payload>>,
        value_size: usize,
    ) -> Option<Self> {
        let (rules, tier) = (cache.rules(), cache.tier());
        let Store::Local(local) = &cache.l1_chain().last()?.tier().store else {
            return None;
        };
        // A hit on an idle entry has to be written to every tier.
        if rules.policy.is_some() || (rules.idle.is_some() && cache.has_subcaches()) {
            return None;
        }
        let (usual, sizing) = (Terms::plain(fingerprint), &tier.sizing);
        let row = (rules.is_timeless && !sizing.weighs(&rules)).then(|| {
            let meta = Meta {
                fingerprint,
                ..Meta::new(local.opened_at)
            };
            tier.row(
                None,
                &meta,
                sizing.unweighed(None, value_size as u64),
                &rules,
            )
        });
        let is_plain = rules.idle.is_none() && rules.stale.refresh_ahead.is_none();
        let mut direct = Self {
            is_simple: rules.is_timeless,
            table: TableHandle::new(&local.memory, scope, Specialty { inline, usual, row }),
            tally: Arc::clone(&tier.tally),
            realm: Arc::clone(&local.realm),
            has_tags: AtomicBool::new(false),
            clock: rules.clock.clone(),
            always_glances: is_plain && cache.l1_chain().all(|it| it.tier().listening_in.is_none()),
            glances_in: AtomicU32::new(u32::MAX),
            is_plain,
            marks_misses: !cache.has_subcaches()
                && tier.key_rules.keep_every_key()
                && !tier.sizing.ranks_by_key()
                && !rules.tracks
                && rules.busy_lock.is_none()
                && rules.stale.is_off(),
            fingerprint,
            rules,
            cache: cache.clone(),
        };
        direct.is_simple &= direct.marks_misses && direct.is_inline();
        Some(direct)
    }

    /// Serves and counts the commonest hit, with no lock. `read` clones an inline value.
    #[inline(always)]
    pub(crate) fn glance<T>(
        &self,
        key: PackedRef<'_>,
        read: impl FnOnce(CellRef<'_>) -> Option<T>,
    ) -> Option<T> {
        if !self.may_glance() {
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

    /// The commonest cases of [`find`](Self::find), for a blocking call: a key that is absent, or
    /// has an inline value for ever. It gives a mark, or `Some(None)` for a hit.
    #[inline(always)]
    pub(crate) fn find_quickly(
        &self,
        key: PackedRef<'_>,
        read: impl FnOnce(CellRef<'_>) -> bool,
    ) -> Option<Option<Mark>> {
        if !self.is_simple || !self.may_glance() {
            return None;
        }
        let mut locked = self.table.lock(key);
        let Some(entry) = locked.entry() else {
            let mark = locked.mark(Owner::thread().0)?;
            self.tally.add(Counter::AbsentMisses, 1);
            return Some(Some(mark));
        };
        let (Timestamp::NEVER, ValueRef::Inline(cell)) = (entry.usual_expiry()?, entry.value()?)
        else {
            return None;
        };
        entry.touch();
        read(cell).then(|| locked.count_hit())?;
        drop(locked);
        self.count_hit();
        Some(None)
    }

    /// Serves and counts any hit that the table alone decides. Failing that, it marks the key
    /// for `marker`, if there is one.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        key: PackedRef<'_>,
        mut read: impl FnMut(CellRef<'_>) -> bool,
        marker: Option<fn() -> Owner>,
    ) -> TableAnswer {
        if !self.may_glance() && !self.may_be_read() {
            return TableAnswer::Undecided;
        }
        let clock = self.clock.for_locked_use();
        let mut serve = |entry: &EntryRef<'_, Payload>| {
            entry.touch();
            match entry.value() {
                Some(ValueRef::Inline(cell)) if read(cell) => TableAnswer::Inline,
                Some(ValueRef::Boxed(payload)) => TableAnswer::Boxed(payload.clone()),
                _ => TableAnswer::Undecided,
            }
        };
        let counted = |found| {
            if let TableAnswer::Inline = found {
                self.count_hit();
            }
            found
        };
        let unlocked = self.table.try_read(key, |entry| {
            matches!(self.judge(&entry, &clock), Freshness::Fresh).then(|| serve(&entry))
        });
        if let Some(found) = unlocked {
            return counted(found);
        }

        let mut locked = self.table.lock(key);
        let miss = match locked.entry() {
            None => Counter::AbsentMisses,
            Some(entry) => match self.judge(&entry, &clock) {
                Freshness::Undecided => return TableAnswer::Undecided,
                Freshness::Expired => Counter::ExpiredMisses,
                fresh => {
                    let found = serve(&entry);
                    match fresh {
                        Freshness::Used(meta, size) => {
                            locked.retime(&self.cache.tier().row(None, &meta, size, &self.rules))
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
                TableAnswer::Marked(mark, marker)
            }
            None => TableAnswer::Undecided,
        }
    }

    #[inline(always)]
    fn may_glance(&self) -> bool {
        self.always_glances || self.glances_in.load(Ordering::Acquire) == Process::number()
    }

    /// Whether the table is no L1 that a forked child has yet to empty.
    fn may_be_read(&self) -> bool {
        let is_own = !self.cache.l1_chain().any(Cache::has_inherited_l1);
        if is_own && self.is_plain {
            self.glances_in.store(Process::number(), Ordering::Release);
        }
        is_own
    }

    #[inline(always)]
    fn judge(&self, entry: &EntryRef<'_, Payload>, clock: &Timekeeper) -> Freshness {
        if self.is_plain {
            if let Some(expires_at) = entry.usual_expiry() {
                return if clock.is_before(expires_at) {
                    Freshness::Fresh
                } else {
                    Freshness::Expired
                };
            }
        }
        self.judge_by_terms(entry, clock)
    }

    #[inline(never)]
    fn judge_by_terms(&self, entry: &EntryRef<'_, Payload>, clock: &Timekeeper) -> Freshness {
        let (row, rules) = (entry.row(), &self.rules);
        let meta = Meta::from(&row);
        if meta.fingerprint != self.fingerprint
            || !meta.is_fresh_for_all(clock)
            || rules.is_due_for_refresh(&meta, clock)
        {
            return Freshness::Undecided;
        }
        if rules.may_copy(&meta) {
            return Freshness::Fresh;
        }
        // The last use moves the entry forward in the discard order, and other tiers count too.
        if meta.uses_left == Some(1)
            || self.cache.has_subcaches()
            || self.cache.tier().sizing.ranks_by_key()
        {
            return Freshness::Undecided;
        }
        Freshness::Used(rules.after_use(meta, clock.now()), row.size)
    }

    /// Whether a computed value can be given as [`Incoming::Native`].
    #[inline]
    pub(crate) fn is_inline(&self) -> bool {
        self.table.is_inline()
    }

    /// The row of a value that no hook and no negative lifetime concerns, if it needs no clock
    /// and no weighing. Whatever could change that takes a handle on the cache.
    #[inline(always)]
    pub(crate) fn common_row(&self) -> Option<&Row<Terms>> {
        (self.table.common_row())
            .filter(|_| !self.cache.tier().is_inspected.load(Ordering::Relaxed))
    }

    /// The row of any other value, unless it has to be weighed.
    pub(crate) fn unweighed_row(
        &self,
        meta: &Meta,
        weight: Option<u64>,
        value_size: usize,
        rules: &Rules,
    ) -> Option<Row<Terms>> {
        let (tier, value_size) = (self.cache.tier(), value_size as u64);
        (!tier.sizing.weighs(rules))
            .then(|| tier.row(None, meta, tier.sizing.unweighed(weight, value_size), rules))
    }

    pub(crate) fn weighed_row(&self, record: &Record, rules: &Rules) -> Result<Row<Terms>> {
        let tier = self.cache.tier();
        Ok(tier.row(None, &record.meta, tier.size_of(record, rules)?, rules))
    }

    /// Stores the value of a marked key with the [common row](Self::common_row), if that is as
    /// simple as in a hash map. If not, it gives the value back.
    #[inline(always)]
    pub(crate) fn fill_common<'a>(
        &self,
        mark: Mark,
        value: Incoming<'a, Payload>,
        on_filled: impl FnOnce(),
    ) -> Option<Incoming<'a, Payload>> {
        match self.table.fill_common(mark, value) {
            Ok(bytes) => {
                on_filled();
                self.tally.add(Counter::Sets, 1);
                self.tally.add(Counter::BytesWritten, bytes);
                None
            }
            Err(value) => Some(value),
        }
    }

    /// Stores the value of a marked key, and runs `on_filled` before any code of the user's can.
    /// Returns false if the mark has been revoked or shared, and has to be [given up](Self::unmark).
    #[inline(never)]
    pub(crate) fn fill(
        &self,
        mark: Mark,
        row: &Row<Terms>,
        value: Incoming<'_, Payload>,
        on_filled: impl FnOnce(),
    ) -> bool {
        let mut written = Written::new(self.cache.tier().sizing.tells_of_evictions());
        let is_filled = self.table.fill(mark, row, value, &mut written, on_filled);
        if is_filled {
            self.cache.tier().note_written(written, true);
        }
        is_filled
    }

    /// Gives up a mark, and takes the run that a second caller has made for it, if one has.
    pub(crate) fn unmark(&self, mark: Mark) -> Option<Run> {
        self.cache.flights().claim(&self.table.unmark(mark)?.into())
    }

    /// The key of a mark.
    pub(crate) fn key(&self, mark: Mark) -> Option<Key> {
        self.table.key(mark).map(Key::from)
    }

    #[inline(always)]
    pub(crate) fn has_tags(&self) -> bool {
        self.has_tags.load(Ordering::Relaxed)
    }

    /// Like [`glance`](Self::glance), for a value whose tags are known to be good.
    #[inline]
    pub(crate) fn glance_tagged(
        &self,
        key: PackedRef<'_>,
        read: impl FnOnce(&dyn Any) -> bool,
    ) -> bool {
        // Only a value that could be inline is cloned without running the user's code.
        if !self.is_inline() || !self.may_glance() {
            return false;
        }
        let clock = self.clock.for_locked_use();
        let found = self.table.try_read(key, |entry| {
            let (expires_at, ValueRef::Boxed(payload)) = (entry.usual_expiry()?, entry.value()?)
            else {
                return None;
            };
            let (value, inputs) = payload.native_with_inputs()?;
            entry.touch();
            (inputs.is_plainly_good(&self.realm) && clock.is_before(expires_at) && read(value))
                .then_some(())
        });
        found.inspect(|()| self.count_hit()).is_some()
    }

    /// Whether a [`TableAnswer::Boxed`] with these inputs may be served. This may look at files.
    #[inline]
    pub(crate) fn is_current(&self, inputs: &Inputs) -> bool {
        if !self.has_tags() {
            self.has_tags.store(true, Ordering::Relaxed);
        }
        inputs.is_plainly_good(&self.realm) || inputs.objection(&self.realm, &self.clock).is_none()
    }

    /// Counts a [`TableAnswer::Boxed`] that could be read.
    #[inline]
    pub(crate) fn count_hit(&self) {
        self.tally.add(Counter::DirectHits, 1);
    }
}

enum Freshness {
    Fresh,
    /// It may be served, and then has this lifespan.
    Used(Meta, Size),
    Expired,
    Undecided,
}
