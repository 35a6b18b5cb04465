//! The first stretch of each call: the function's table, in the memory at the front of its cache.
//!
//! No policy stands here. The table remembers what `judge` has said of each entry, and the rules
//! remember the row that a value gets when no option singles it out.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::counters::Counter;
use super::stats::Tally;
use super::store::Store;
use super::{Cache, Hit, Lifetime, Query, Rules, Run, Side, expect_room};
use crate::base::packed::{PackedRef, Scope};
use crate::base::{Mode, Result, Timekeeper, Timestamp};
use crate::driver::memory::{
    Found, Incoming, InlineRef, InlineType, Mark, PackedRow, Row, TableHandle, Validity,
};
use crate::entry::{Payload, Record};
use crate::flight::{ComputationId, Ending};
use crate::inputs::frames;
use crate::inputs::ticks::StoreTicks;
use crate::key::Key;

/// Two times before this can be added up.
const HALF_OF_TIME: Timestamp = Timestamp(u64::MAX / 2);

pub(crate) struct FunctionTable {
    table: TableHandle<Payload>,
    tally: Arc<Tally>,
    ticks: Arc<StoreTicks>,
    clock: Timekeeper,
    /// True for an L1 that is told of other processes' changes: after a fork it no longer is.
    listens: bool,
    /// Memory is the whole cache, and storing a value needs neither its key nor its calls.
    marks_misses: bool,
    default_row: Option<PackedRow>,
    /// What each call of the function asks.
    query: Query,
    value_size: u64,
    cache: Cache,
}

impl FunctionTable {
    /// `None` unless memory is at the front of the `cache`.
    pub(crate) fn open(
        cache: &Cache,
        (scope, query): (Scope, Query),
        inline: Option<InlineType<Payload>>,
        value_size: usize,
    ) -> Option<Self> {
        let (rules, tier) = (cache.rules(), cache.tier());
        let Store::Local(local) = &cache.l1_chain().last()?.tier().store else {
            return None;
        };
        let mut table = Self {
            default_row: None,
            table: TableHandle::new(&local.memory, scope, inline),
            tally: Arc::clone(&tier.tally),
            ticks: Arc::clone(&local.ticks),
            clock: rules.clock.clone(),
            listens: cache.l1_chain().any(|it| it.tier().listening_in.is_some()),
            marks_misses: !cache.has_subcaches()
                && tier.key_rules.keep_every_key()
                && !tier.sizing.ranks_by_key()
                && rules.policy.is_none()
                && !rules.tracks,
            query,
            value_size: value_size as u64,
            cache: cache.clone(),
        };
        table.default_row = table.default_row(&rules);
        Some(table)
    }

    /// Has `read` copy the key's value if its last verdict still stands, or else marks a key that
    /// has nothing. It counts either, and leaves any other case to the rest of the way.
    #[inline(always)]
    pub(crate) fn find<T>(
        &self,
        key: PackedRef<'_>,
        caller: Mode,
        read: impl FnOnce(InlineRef<'_, Payload>) -> Option<T>,
    ) -> Found<T> {
        if self.listens && self.cache.l1_chain().any(Cache::has_inherited_l1) {
            return Found::Other;
        }
        let new_id = || self.marks_misses.then(|| ComputationId::new(caller).0);
        let found = self.table.find(key, read, new_id);
        match found {
            Found::Value(_, validity) if validity != Validity::ALWAYS && !self.stands(validity) => {
                return Found::Other;
            }
            Found::Value(..) => self.tally.add(Counter::TableHits, 1),
            Found::Marked(_) => self.tally.add(Counter::AbsentMisses, 1),
            Found::Other => {}
        }
        found
    }

    /// A computation has to be told of the inputs of a value that it is given.
    #[inline]
    fn stands(&self, Validity { until, tick }: Validity) -> bool {
        self.clock.is_before(until)
            && (tick == 0 || (tick == self.ticks.now() && !frames::is_computing()))
    }

    /// Remembers the verdict on a record that has just been a `hit`, if it came from this table.
    pub(crate) fn remember(&self, key: &Key, record: &Record, hit: Hit, rules: &Rules) {
        let inputs = record.payload.inputs();
        let is_judged = |row: &Row, boxed: Option<&Payload>| {
            let own_inputs = boxed.and_then(Payload::inputs);
            self.query.shortened(row.into()) == record.meta
                && own_inputs.map(Arc::as_ptr) == inputs.map(Arc::as_ptr)
        };
        if hit.depth + 1 == self.cache.l1_chain().count() {
            if let Some(validity) = self
                .query
                .validity(&record.meta, inputs.map(|it| &**it), rules)
            {
                (self.table).remember(key.packed().as_ref(), validity, is_judged);
            }
        }
    }

    /// Ends a marked computation whose `value` has the cache's own lifetime, no weight and no
    /// inputs. Returns false if it needs a record after all, for [`store`](Self::store).
    #[inline]
    pub(crate) fn store_as_default<'a>(
        &self,
        mark: Mark,
        value: impl FnOnce() -> Option<Incoming<'a, Payload>>,
    ) -> bool {
        let (cache, rules) = (&self.cache, &self.cache.0.first_rules);
        let is_retuned = cache.tier().is_retuned.load(Ordering::Relaxed);
        let Some(row) = self.default_row.as_ref().filter(|_| !is_retuned) else {
            return false;
        };
        let dated;
        let row = match cache.time_of_creation(rules, &Lifetime::default()) {
            now if now == row.creation() => row,
            now if now < HALF_OF_TIME => {
                dated = row.created_at(now);
                &dated
            }
            _ => return false,
        };
        value().is_some_and(|value| self.fill(mark, row, value))
    }

    /// The row of such a value, if it is the same whenever the value is made.
    #[cold]
    fn default_row(&self, rules: &Rules) -> Option<PackedRow> {
        let (tier, lifetime) = (self.cache.tier(), Lifetime::default());
        let now = self.cache.time_of_creation(rules, &lifetime);
        let meta = rules.start_at(now, lifetime, self.query.fingerprint.unwrap_or(0), 1);
        let row = tier.row(
            None,
            &meta,
            tier.sizing.unweighed(None, self.value_size),
            rules,
        );
        let is_near = |time: Timestamp| time.is_never() || time < HALF_OF_TIME;
        let is_movable = [now, row.expires_at, row.discard_at]
            .into_iter()
            .all(is_near)
            && rules.lifetime.expires_at.is_none()
            && rules.idle.is_none()
            && !tier.sizing.weighs(rules)
            && !tier.sizing.ranks_by_expiry();
        is_movable.then(|| PackedRow::new(&row, self.query.validity(&meta, None, rules)))
    }

    /// Ends a marked computation with its record, if it has one. Faults are reported.
    pub(crate) fn store(
        &self,
        mark: Mark,
        record: Result<Option<Record>>,
        was_timed: bool,
        rules: &Rules,
    ) {
        let (cache, tier) = (&self.cache, self.cache.tier());
        let fill = |record: Record| {
            let (meta, inputs) = (&record.meta, record.payload.inputs().map(|it| &**it));
            let row = tier.row(None, meta, tier.size_of(&record, rules)?, rules);
            let row = PackedRow::new(&row, self.query.validity(meta, inputs, rules));
            let is_filled = self.fill(mark, &row, Incoming::Boxed(record.payload.clone()));
            Ok((!is_filled).then_some(record))
        };
        let unstored = record.and_then(|record| record.map_or(Ok(None), fill));
        let key = unstored.is_err().then(|| self.table.key_of(mark)).flatten();
        let (mut key, mut run) = (key.map(Key::from), self.unmark(mark));
        if let Some(run) = &mut run {
            run.end_with(Ending::Nothing);
            // A body that was not timed has taken at least as long as it was waited for.
            if let Some(since) = run.awaited_since().filter(|_| !was_timed) {
                (cache.patience()).note_finish(since, cache.now_for_waits());
            }
        }
        // Callers are waiting, or the key has other runs to keep in order with.
        let stored = unstored.and_then(|record| match (record, &mut run) {
            (Some(record), Some(run)) => {
                key = Some(run.key().clone());
                cache.commit(run, record, None, rules).and_then(expect_room)
            }
            _ => Ok(false),
        });
        drop(run);
        if let Err(error) = stored {
            cache.report(Side::Set, key.as_ref(), error);
        }
    }

    /// Takes a mark away, unless it has a flight. Then it gives the computation's run.
    pub(crate) fn unmark(&self, mark: Mark) -> Option<Run> {
        self.cache.flights().run_of(&self.table, mark)
    }

    #[inline]
    fn fill(&self, mark: Mark, row: &PackedRow, value: Incoming<'_, Payload>) -> bool {
        let tier = self.cache.tier();
        let mut written = tier.sizing.blank_written();
        let is_filled = self.table.fill(mark, row, value, &mut written);
        if is_filled {
            tier.note_written(written, true);
        }
        is_filled
    }
}
