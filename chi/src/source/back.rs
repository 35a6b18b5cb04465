//! Writing dirty entries back: on demand, and to make room.

use std::time::Duration;

use super::PATIENCE;
use super::access::Access;
use super::layer::{Calls, Layer};
use crate::base::Result;
use crate::cache::{Cache, Revision, Side};
use crate::driver::Stored;
use crate::entry::{Meta, Record};
use crate::key::Key;

/// A store that is blocked writes back one in this many of the entries in its way, so that the
/// cost of listing them is spread over many writes.
const BATCH_DIVISOR: usize = 4;
/// Making room gives up after this many failures: the source may be down, and slow to say so.
const MAX_FAILURES: usize = 3;

impl<C: Calls> Layer<C> {
    pub(super) async fn flush(&self) -> Result<()> {
        self.flush_where(|_| true).await
    }

    pub(super) async fn purge(&self) -> Result<()> {
        let now = self.cache.rules().clock.now();
        let flushed = self.flush_where(move |meta| meta.is_expired(now)).await;
        flushed.and(self.run(Cache::purge).await)
    }

    pub(super) async fn clear(&self) -> Result<()> {
        let flushed = self.flush().await;
        flushed.and(self.run(Cache::clear).await)
    }

    pub(super) async fn quick_clear(&self) -> Result<()> {
        for key in self.dirty_keys(|_| true).await? {
            let mut at = Access::new(&self.cache, key, C::CALLER);
            // A write-back under way is let finish, but one that hangs does not save its entry.
            _ = at.take_turn(PATIENCE).await;
            self.cache.set_result(&at.key, at.discard().await)?;
        }
        self.run(Cache::clear).await
    }

    async fn flush_where(&self, is_due: impl Fn(&Meta) -> bool + Send + 'static) -> Result<()> {
        let mut outcome = Ok(());
        for key in self.dirty_keys(is_due).await? {
            let mut at = Access::new(&self.cache, key, C::CALLER);
            let written = match at.take_turn(PATIENCE).await {
                Ok(()) => self.clean(&at).await,
                untaken => untaken,
            };
            at.end_turn();
            if outcome.is_ok() {
                outcome = self.cache.set_result(&at.key, written);
            } else {
                at.tolerate(Side::Set, written);
            }
        }
        outcome
    }

    async fn dirty_keys(
        &self,
        is_wanted: impl Fn(&Meta) -> bool + Send + 'static,
    ) -> Result<Vec<Key>> {
        if !self.may_hold_dirty() {
            return Ok(Vec::new());
        }
        self.run(|cache| dirty_keys_in(cache, is_wanted)).await
    }

    /// Writes back the entry, if it is dirty. The caller has its turn.
    pub(super) async fn clean(&self, at: &Access) -> Result<()> {
        let Some(written) = at.peek().await?.filter(|record| record.meta.dirty) else {
            return Ok(());
        };
        let row = Self::decode(written.clone(), &at.rules)?;
        if let Some(value) = &row.value {
            let failure = "the entry stays dirty, because the source's write failed";
            at.ask(self.source.write(&row.key, value), failure).await?;
        }
        at.run(move |at| mark_clean(at, &written)).await
    }

    /// Stores `record`, writing back the dirty entries that are in its way. It stays blocked if
    /// they fail, or if others are at work on them all.
    pub(super) async fn store(&self, at: &Access, record: &Record) -> Result<Stored> {
        /// Other writers may take the room that this one makes, but not for ever.
        const MAX_ROUNDS: usize = 32;

        let mut failures = 0;
        let mut stored = at.store(record.clone()).await?;
        for _ in 0..MAX_ROUNDS {
            match &stored {
                Stored::Blocked(keys) if self.make_room(keys, at, &mut failures).await => {}
                _ => break,
            }
            stored = at.store(record.clone()).await?;
        }
        Ok(stored)
    }

    /// Returns whether any of the entries under `keys` can now be evicted.
    async fn make_room(&self, keys: &[Vec<u8>], own: &Access, failures: &mut usize) -> bool {
        let mut cleaned = 0;
        for key in keys {
            if cleaned * BATCH_DIVISOR >= keys.len() || *failures >= MAX_FAILURES {
                break;
            }
            let mut at = own.beside(Key::from_bytes(key));
            let written = if at.key == own.key {
                self.clean(own).await
            } else if at.take_turn(Duration::ZERO).await.is_ok() {
                self.clean(&at).await
            } else {
                continue;
            };
            at.end_turn();
            match at.tolerate(Side::Set, written) {
                Some(()) => cleaned += 1,
                None => *failures += 1,
            }
        }
        cleaned > 0
    }
}

pub(super) fn dirty_keys_in(cache: &Cache, is_wanted: impl Fn(&Meta) -> bool) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    for key in cache.get_keys()? {
        let record = cache.get_result(&key, cache.peek(&key))?;
        if record.is_some_and(|record| record.meta.dirty && is_wanted(&record.meta)) {
            keys.push(key);
        }
    }
    Ok(keys)
}

/// A `remove` on the cache itself ends the turn, and another write may have followed it. So the
/// entry is marked only if it is still the one that was `written`.
fn mark_clean(at: &Access, written: &Record) -> Result<()> {
    let encoding = &at.rules.encoding;
    let written = written.payload.encoded(encoding)?;
    let mark = |current: Option<&Record>| match current {
        Some(Record { meta, payload, .. })
            if payload.encoded(encoding)?.payload() == written.payload() =>
        {
            Ok(Revision::Retime(Meta {
                dirty: false,
                ..*meta
            }))
        }
        _ => Ok(Revision::Keep),
    };
    at.cache.modify(&at.key, &at.rules, mark).map(drop)
}
