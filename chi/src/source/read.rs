//! Reading: from the cache, or else from the source.

use std::time::Duration;

use serde::Serialize;

use super::access::Access;
use super::layer::{Calls, Layer};
use super::row::FORMAT;
use super::{PATIENCE, Reading};
use crate::base::Result;
use crate::cache::{
    Caller, Claimed, Counter, Goal, Hit, KeyRun, Lookup, Query, Revision, Side, Version,
};
use crate::entry::{Meta, Receipt, Record};
use crate::flight::Ending;

/// One read. Its values are `None` for an item that does not exist.
struct Read<'a, C> {
    layer: &'a Layer<C>,
    at: Access,
    query: Query,
    /// The busy lock that this call has taken.
    busy_lock: Option<Meta>,
    /// What other readers of the key wait for.
    run: Option<KeyRun>,
    has_reported: bool,
}

impl<C: Calls> Layer<C> {
    pub(super) async fn read<Q>(&self, key: &Q) -> Result<Option<C::Value>>
    where
        Q: Serialize + ToOwned<Owned = C::Key> + ?Sized,
    {
        let at = self.access(Side::Get, key)?;
        let mut read = Read {
            layer: self,
            query: Query::new(&at.rules),
            at,
            busy_lock: None,
            run: None,
            has_reported: false,
        };
        read.query.version = Some(Version::new(FORMAT, 0));
        if !self.settle_doubts(&read.at).await {
            return read.fetch(&key.to_owned(), None).await;
        }
        if let Some(value) = read.look().await {
            return Ok(value);
        }
        let value = read.wait_or_miss(&key.to_owned()).await;
        read.at.end_turn();
        if let Some(busy) = read.busy_lock {
            let release = move |at: &Access| at.cache.release_busy_lock(&at.key, busy, &at.rules);
            let released = read.at.run(release).await;
            read.at.tolerate(Side::Set, released);
        }
        value
    }
}

impl<C: Calls> Read<'_, C> {
    /// `Some` for a hit.
    async fn look(&mut self) -> Option<Option<C::Value>> {
        let query = self.query.clone();
        let lookup = self
            .at
            .run(move |at| at.cache.look_up(&at.key, &query, &at.rules))
            .await;
        match self.tolerate(lookup)? {
            Lookup::Hit(record, hit) => {
                let copy = self.at.cache.l1_lacking(hit).map(|_| record.clone());
                let value = self.value_of(record)?;
                if let Some(copy) = copy {
                    self.at
                        .run(move |at| at.cache.promote(&at.key, &copy, hit))
                        .await;
                }
                self.at.cache.count_hit(&self.at.key, hit, Receipt::NONE);
                Some(value)
            }
            Lookup::Miss(miss) => {
                self.busy_lock = miss.busy_lock;
                None
            }
        }
    }

    /// Waits for another reader of the key, as a cached function's caller would.
    async fn wait_or_miss(&mut self, key: &C::Key) -> Result<Option<C::Value>> {
        let cache = &self.layer.cache;
        let patience = self.busy_lock.is_none().then(|| cache.patience_span());
        let (at, clock) = (&self.at, self.at.rules.clock.monotonic());
        let mut caller = Caller::new(at.runner, Goal::Run, at.mode, patience, clock);
        loop {
            let found = match caller.claim(cache, &self.at.key, None).await? {
                Claimed::Cleared => return self.miss(key, caller.ticket.run.take()).await,
                Claimed::Value(record) => (self.value_of(record))
                    .inspect(|_| cache.count_hit(&self.at.key, Hit::HERE, Receipt::NONE)),
                Claimed::LookAgain => self.look().await,
            };
            if let Some(value) = found {
                return Ok(value);
            }
            caller.patience = caller.patience.filter(|_| self.busy_lock.is_none());
        }
    }

    async fn miss(&mut self, key: &C::Key, run: Option<KeyRun>) -> Result<Option<C::Value>> {
        let (layer, cache) = (self.layer, &self.layer.cache);
        self.run = run;
        // A reader who has stopped waiting for another must not wait for that one's turn either.
        if self
            .run
            .as_ref()
            .is_some_and(|run| run.is_only_computation())
        {
            let taken = self.at.take_turn(PATIENCE).await;
            self.tolerate(taken);
        } else {
            _ = self.at.take_turn(Duration::ZERO).await;
        }
        self.run.iter().for_each(|run| run.restart());
        let current = self.at.peek().await;
        let Some(current) = self.tolerate(current) else {
            // What cannot be seen may be dirty, so nothing is stored over it.
            self.at.end_turn();
            return self.fetch(key, None).await;
        };
        let Some(current) = current else {
            return self.fetch(key, None).await;
        };
        // Whoever had the turn may have stored the value. But a busy lock would pass for one.
        if !(self.busy_lock.is_some() && current.meta.is_busy()) {
            if let Some(value) = self.look().await {
                return Ok(value);
            }
        }
        if current.meta.dirty {
            let row = Layer::<C>::decode(current.clone(), &self.at.rules);
            let row = cache.get_result(&self.at.key, row)?;
            let is_written = self.at.has_turn()
                && self
                    .at
                    .tolerate(Side::Set, layer.clean(&self.at).await)
                    .is_some();
            if !is_written {
                cache.count_miss(&self.at.key, true, None);
                cache.count(Counter::StaleHits);
                return Ok(row.value);
            }
        }
        self.fetch(key, Some(current)).await
    }

    /// Asks the source. The answer is stored only by a caller who has the turn.
    async fn fetch(&mut self, key: &C::Key, expired: Option<Record>) -> Result<Option<C::Value>> {
        let (layer, cache) = (self.layer, &self.layer.cache);
        cache.count_miss(&self.at.key, expired.is_some(), None);
        let start = self.at.rules.clock.monotonic().now();
        let reading = self
            .at
            .ask(layer.source.read(key), "the source's read failed")
            .await;
        cache.count(Counter::Computations);
        cache.count_time(start, true);
        self.run
            .iter_mut()
            .for_each(|run| run.end_with(Ending::Nothing));
        let had_entry = expired.is_some();
        let (value, is_new) = match reading? {
            Reading::Found(value) => (Some(value), true),
            Reading::NotFound => (None, true),
            keep @ (Reading::KeepExpired | Reading::KeepExpiredAndRefresh) => {
                let expired = expired.filter(|record| record.meta.fingerprint == FORMAT);
                let Some(value) = expired.and_then(|record| self.value_of(record)) else {
                    return Ok(None);
                };
                cache.count(Counter::StaleHits);
                (value, matches!(keep, Reading::KeepExpiredAndRefresh))
            }
        };
        if is_new {
            self.keep(key, value.as_ref(), had_entry).await;
        }
        Ok(value)
    }

    /// Stores the source's answer or, without the turn, hands it to the readers who wait.
    async fn keep(&mut self, key: &C::Key, value: Option<&C::Value>, had_entry: bool) {
        let (layer, at) = (self.layer, &self.at);
        let encode = || Layer::<C>::encode(at, value.map(|value| (key, value)).ok_or(key), 1);
        if !at.has_turn() {
            if let Some(run) = &mut self.run {
                let record = encode()
                    .ok()
                    .filter(|record| record.meta.uses_left.is_none());
                run.end_with(record.map_or(Ending::Nothing, Ending::Value));
            }
            return;
        }
        let stored = if value.is_some() || layer.caches_negative {
            match encode() {
                Ok(record) => layer.store(at, &record).await.map(drop),
                Err(error) => Err(error),
            }
        } else if had_entry {
            // Or a later `KeepExpired` would bring the item back.
            at.revise_clean(|_| Revision::Remove).await
        } else {
            Ok(())
        };
        self.at.end_turn();
        self.at.tolerate(Side::Set, stored);
    }

    fn value_of(&mut self, record: Record) -> Option<Option<C::Value>> {
        let row = self.tolerate(Layer::<C>::decode(record, &self.at.rules))?;
        Some(row.value)
    }

    /// However often a call looks, it reports one fault in reading.
    fn tolerate<T>(&mut self, outcome: Result<T>) -> Option<T> {
        if outcome.is_err() && std::mem::replace(&mut self.has_reported, true) {
            return None;
        }
        self.at.tolerate(Side::Get, outcome)
    }
}
