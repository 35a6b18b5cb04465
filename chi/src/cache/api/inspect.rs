//! Looking at an entry without using it.

use std::time::SystemTime;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::Result;
use crate::cache::{Cache, Query, Side};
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
        Ok(self
            .get_object(key)?
            .is_some_and(|entry| self.would_serve(&entry)))
    }

    /// Whether `key` has an entry that [`get`](Self::get) would not serve.
    pub fn exists_and_is_expired(&self, key: impl Serialize) -> Result<bool> {
        Ok(self
            .get_object(key)?
            .is_some_and(|entry| !self.would_serve(&entry)))
    }

    /// The value under `key` if it has expired; `None` if it is absent, still valid, or outdated by
    /// a tag or another input.
    pub fn get_stale<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
    ) -> Result<Option<T>> {
        match self.get_object(key)? {
            Some(entry) if !self.is_in_time(&entry) && self.has_current_inputs(&entry) => {
                self.decode(&entry.key, Some(entry.record.payload), &self.rules())
            }
            _ => Ok(None),
        }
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
        self.is_in_time(entry) && self.has_current_inputs(entry)
    }

    fn has_current_inputs(&self, entry: &Entry) -> bool {
        let rules = self.rules();
        self.is_current(&entry.key, &entry.record, &Query::new(&rules), &rules)
    }

    fn is_in_time(&self, entry: &Entry) -> bool {
        let rules = self.rules();
        Query::new(&rules).accepts(&entry.key, &entry.record, &rules, entry.read_at)
    }
}
