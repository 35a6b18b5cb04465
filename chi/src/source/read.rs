//! Reading: from the cache, or else from the source.

use std::time::Instant;

use serde::Serialize;

use super::row::FORMAT;
use super::{PATIENCE, ReadThrough, Reading, Source};
use crate::base::{Error, Meta, Result};
use crate::cache::{Lookup, Query, Revision, Rules, Side, Turn};
use crate::key::Key;
use crate::record::Record;

/// One call of [`ReadThrough::read`]. Its values are `None` for an item that does not exist.
struct Read<'a, S: Source> {
    layer: &'a ReadThrough<S>,
    key: &'a Key,
    rules: &'a Rules,
    query: Query,
    /// The busy lock that this call has taken.
    busy_lock: Option<Meta>,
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
            has_reported: false,
        };
        read.query.fingerprint = Some(FORMAT);
        if !self.doubts.settle(&self.cache, &stored_key) {
            return read.fetch(&key.to_owned(), None, None);
        }
        if let Some(value) = read.look() {
            return Ok(value);
        }
        let value = read.miss(&key.to_owned());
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

    fn miss(&mut self, key: &S::Key) -> Result<Option<S::Value>> {
        let (layer, cache) = (self.layer, &self.layer.cache);
        let turn = self.tolerate(cache.take_turn(self.key, PATIENCE));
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
        let start = Instant::now();
        let reading = layer.source.read(key);
        cache.count_computation(start.elapsed());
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
