//! Looking at an entry without using it.

use std::time::SystemTime;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::Result;
use crate::cache::{Cache, Query, Search, Side, Verdict};
use crate::entry::Entry;

/// # Inspecting
///
/// These look at the cache's own store, not at its L1. They spend no use, renew no idle time and
/// count as neither hit nor miss.
impl Cache {
    /// The entry under `key`, even if it has expired.
    pub fn get_object(&self, key: impl Serialize) -> Result<Option<Entry>> {
        let (key, rules) = (self.key(Side::Get, key)?, self.rules());
        let record = self.get_result(&key, self.peek(&key))?;
        Ok(record.map(|record| rules.entry(&key, record, rules.clock.now())))
    }

    /// Whether [`get`](Self::get) would hit. With `expires_variance`, each call draws anew.
    pub fn is_valid(&self, key: impl Serialize) -> Result<bool> {
        Ok((self.get_object(key)?).is_some_and(|entry| self.would_serve(&entry)))
    }

    /// Whether `key` has an entry that [`get`](Self::get) would not serve.
    pub fn exists_and_is_expired(&self, key: impl Serialize) -> Result<bool> {
        Ok((self.get_object(key)?).is_some_and(|entry| !self.would_serve(&entry)))
    }

    /// The value under `key` if it has expired; `None` if it is absent, still valid, or outdated by
    /// a tag or another input.
    pub fn get_stale<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
    ) -> Result<Option<T>> {
        let is_expired = |entry: &Entry| matches!(self.verdict_on(entry), Some(Verdict::Expired));
        self.decode(self.get_object(key)?.filter(is_expired))
    }

    /// When `key` expires; `None` if it is absent or never does.
    pub fn get_expires_at(&self, key: impl Serialize) -> Result<Option<SystemTime>> {
        Ok(self.get_object(key)?.and_then(|entry| entry.expires_at()))
    }

    /// When the value under `key` was stored.
    pub fn get_created_at(&self, key: impl Serialize) -> Result<Option<SystemTime>> {
        Ok(self.get_object(key)?.map(|entry| entry.created_at()))
    }

    pub(super) fn would_serve(&self, entry: &Entry) -> bool {
        matches!(self.verdict_on(entry), Some(Verdict::Good))
    }

    /// `None` after a fault, which is reported.
    fn verdict_on(&self, Entry { key, record, .. }: &Entry) -> Option<Verdict> {
        let rules = self.rules();
        Search::new(self, key, &Query::new(&rules), &rules).verdict_on(record)
    }

    pub(super) fn decode<T: Serialize + DeserializeOwned>(
        &self,
        of: Option<Entry>,
    ) -> Result<Option<T>> {
        let Some(entry) = of else { return Ok(None) };
        let value = entry.record.payload.decode(&entry.encoding).map(Some);
        self.get_result(&entry.key, self.damage_is_absence(&entry.key, value))
    }
}
