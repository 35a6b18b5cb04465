//! Reading: from the cache, or else from the source.

use std::time::Duration;

use serde::Serialize;

use super::row::FORMAT;
use super::{PATIENCE, ReadThrough, Reading, Source};
use crate::base::{Error, Result, block_on};
use crate::cache::{Hit, Lookup, Query, Queue, Revision, Rules, Run, Side, Step, Turn};
use crate::entry::{Meta, Record};
use crate::flight::{Ending, Owner};
use crate::key::Key;

/// One call of [`ReadThrough::read`]. Its values are `None` for an item that does not exist.
struct Read<'a, S: Source> {
    layer: &'a ReadThrough<S>,
    key: &'a Key,
    rules: &'a Rules,
    query: Query,
    /// The busy lock that this call has taken.
    busy_lock: Option<Meta>,
    /// What other readers of the key wait for.
    run: Option<Run>,
    has_reported: bool,
}

impl<S: Source> ReadThrough<S> {
    /// The item under `key`, from the source unless the cache has it. Callers that miss the same
    /// key at once share one read.
    ///
    /// A dirty entry that has expired is written back first. If that fails, the error goes to
    /// `on_set_error` and the entry is served, because the source has only an older value.
    pub fn read<Q>(&self, key: &Q) -> Result<Option<S::Value>>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        let (stored_key, rules) = (self.cache.key(Side::Get, key)?, self.cache.rules());
        let mut read = Read {
            layer: self,
            key: &stored_key,
            rules: &rules,
            query: Query::new(&rules),
            busy_lock: None,
            run: None,
            has_reported: false,
        };
        read.query.fingerprint = Some(FORMAT);
        if !self.doubts.settle(&self.cache, &stored_key) {
            return read.fetch(&key.to_owned(), None, None);
        }
        if let Some(value) = read.look() {
            return Ok(value);
        }
        let value = read.wait_or_miss(&key.to_owned());
        if let Some(busy) = read.busy_lock {
            let released = self.cache.release_busy_lock(&stored_key, busy, &rules);
            self.tolerate(Side::Set, &stored_key, released);
        }
        value
    }
}

impl<S: Source> Read<'_, S> {
    /// `Some` for a hit.
    fn look(&mut self) -> Option<Option<S::Value>> {
        let cache = &self.layer.cache;
        match self.tolerate(cache.look_up(self.key, &self.query, self.rules))? {
            Lookup::Hit(record, hit) => {
                let copy = cache.l1_lacking(hit).map(|_| record.clone());
                let value = self.value_of(record)?;
                if let Some(copy) = copy {
                    cache.promote(self.key, &copy, hit);
                }
                cache.count_hit(self.key, hit);
                Some(value)
            }
            Lookup::Miss(miss) => {
                self.busy_lock = miss.busy_lock;
                None
            }
        }
    }

    /// Waits for another reader of the key, as a cached function's caller would.
    fn wait_or_miss(&mut self, key: &S::Key) -> Result<Option<S::Value>> {
        let cache = &self.layer.cache;
        let patience = self.busy_lock.is_none().then(|| cache.patience().span());
        let mut queue = Queue::new(Owner::thread(), patience, self.rules.clock.monotonic());
        loop {
            let found = match block_on(queue.step(cache, self.key, None)) {
                Step::Run(run) => return self.miss(key, run),
                Step::Value(record) => self
                    .value_of(record)
                    .inspect(|_| cache.count_hit(self.key, Hit::HANDED_OVER)),
                Step::LookAgain => self.look(),
            };
            if let Some(value) = found {
                return Ok(value);
            }
            queue.patience = queue.patience.filter(|_| self.busy_lock.is_none());
        }
    }

    fn miss(&mut self, key: &S::Key, run: Run) -> Result<Option<S::Value>> {
        let (layer, cache) = (self.layer, &self.layer.cache);
        // A reader who has stopped waiting for another must not wait for that one's turn either.
        let turn = match self.run.insert(run).is_only_computation() {
            true => self.tolerate(cache.take_turn(self.key, PATIENCE)),
            false => cache.take_turn(self.key, Duration::ZERO).ok(),
        };
        self.run.iter().for_each(Run::restart);
        let Some(current) = self.tolerate(cache.peek(self.key)) else {
            // What cannot be seen may be dirty, so nothing is stored over it.
            return self.fetch(key, None, None);
        };
        let Some(current) = current else {
            return self.fetch(key, None, turn);
        };
        // Whoever had the turn may have stored the value. But a busy lock would pass for one.
        if !(self.busy_lock.is_some() && current.meta.is_busy())
            && let Some(value) = self.look()
        {
            return Ok(value);
        }
        if current.meta.dirty {
            let row = ReadThrough::<S>::decode(current.clone(), self.rules);
            let row = cache.get_result(self.key, row)?;
            let written = turn.as_ref().and_then(|turn| {
                layer.tolerate(Side::Set, self.key, layer.clean(turn, self.rules))
            });
            if written.is_none() {
                cache.count_miss(self.key, true);
                cache.count_stale_hit();
                return Ok(row.value);
            }
        }
        self.fetch(key, Some(current), turn)
    }

    /// Asks the source. The answer is stored only with a `turn`.
    fn fetch(
        &mut self,
        key: &S::Key,
        expired: Option<Record>,
        turn: Option<Turn>,
    ) -> Result<Option<S::Value>> {
        let (layer, cache) = (self.layer, &self.layer.cache);
        cache.count_miss(self.key, expired.is_some());
        let (clock, patience) = (self.rules.clock.monotonic(), cache.patience());
        let (start, overtakings) = (clock.now(), patience.overtakings());
        let reading = layer.source.read(key);
        let took = clock.now().since(start);
        cache.count_computation(Some(took));
        patience.note_finish(took, overtakings);
        self.run
            .iter_mut()
            .for_each(|run| run.end_with(Ending::Nothing));
        let failed = |cause| layer.source_error("the source's read failed", self.key, cause);
        let had_entry = expired.is_some();
        let (value, is_new) = match reading.map_err(failed)? {
            Reading::Found(value) => (Some(value), true),
            Reading::NotFound => (None, true),
            keep @ (Reading::KeepExpired | Reading::KeepExpiredAndRefresh) => {
                let expired = expired.filter(|record| self.query.matches(&record.meta));
                let Some(value) = expired.and_then(|record| self.value_of(record)) else {
                    return Ok(None);
                };
                cache.count_stale_hit();
                (value, matches!(keep, Reading::KeepExpiredAndRefresh))
            }
        };
        if let Some(run) = self.run.as_mut().filter(|_| turn.is_none() && is_new) {
            let item = value.as_ref().map(|value| (key, value)).ok_or(key);
            let record = ReadThrough::<S>::encode(self.key, item, 1, self.rules).ok();
            let record = record.filter(|record| record.meta.uses_left.is_none());
            run.end_with(record.map_or(Ending::Nothing, Ending::Value));
        }
        if let Some(mut turn) = turn.filter(|_| is_new) {
            let stored = if value.is_some() || layer.caches_negative {
                let item = value.as_ref().map(|value| (key, value)).ok_or(key);
                ReadThrough::<S>::encode(self.key, item, 1, self.rules)
                    .and_then(|record| layer.store(&mut turn, &record, self.rules))
                    .map(drop)
            } else if had_entry {
                // Or a later `KeepExpired` would bring the item back.
                layer.revise_clean(self.key, self.rules, |_| Revision::Remove)
            } else {
                Ok(())
            };
            drop(turn);
            layer.tolerate(Side::Set, self.key, stored);
        }
        Ok(value)
    }

    fn value_of(&mut self, record: Record) -> Option<Option<S::Value>> {
        let row = self.tolerate(ReadThrough::<S>::decode(record, self.rules))?;
        Some(row.value)
    }

    /// However often a call looks, it reports one fault in reading.
    fn tolerate<T>(&mut self, outcome: Result<T, Error>) -> Option<T> {
        if outcome.is_err() && std::mem::replace(&mut self.has_reported, true) {
            return None;
        }
        self.layer.tolerate(Side::Get, self.key, outcome)
    }
}
