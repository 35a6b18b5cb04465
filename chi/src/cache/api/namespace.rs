//! Calls on the whole namespace.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::Result;
use crate::cache::{Cache, Side};
use crate::key::Key;

/// # The whole namespace
impl Cache {
    /// Removes every entry, here and in the subcaches, except those that await write-back. No
    /// computation that was under way stores its result.
    pub fn clear(&self) -> Result<()> {
        self.clear_prefix(&[])
            .map_err(|error| self.fault(Side::Set, None, error))
    }

    /// Removes the expired entries, here and in the subcaches.
    pub fn purge(&self) -> Result<()> {
        let purged = self.tier().purge(self.rules().clock.now());
        for subcache in self.subcaches() {
            if let Err(error) = subcache.purge() {
                subcache.handle(Side::Set, error);
            }
        }
        purged.map_err(|error| self.fault(Side::Set, None, error))
    }

    /// Every key, expired or not, in no particular order. Each can be printed and used as a key.
    pub fn get_keys(&self) -> Result<Vec<Key>> {
        self.tier()
            .keys()
            .map_err(|error| self.fault(Side::Get, None, error))
    }

    /// The namespaces of the store, sorted. Empty ones may be left out.
    pub fn get_namespaces(&self) -> Result<Vec<String>> {
        let mut namespaces = self
            .tier()
            .namespaces()
            .map_err(|error| self.fault(Side::Get, None, error))?;
        namespaces.sort();
        Ok(namespaces)
    }

    /// Every valid entry's key and value. Like [`get_object`](Self::get_object), it uses none up.
    pub fn dump<T: Serialize + DeserializeOwned>(&self) -> Result<BTreeMap<Key, T>> {
        let rules = self.rules();
        let mut values = BTreeMap::new();
        for key in self.get_keys()? {
            let entry = self
                .get_object(&key)?
                .filter(|entry| self.would_serve(entry));
            if let Some(value) =
                self.decode(&key, entry.map(|entry| entry.record.payload), &rules)?
            {
                values.insert(key, value);
            }
        }
        Ok(values)
    }

    /// Proves that the store, and each subcache's, can be reached.
    pub fn check(&self) -> Result<()> {
        let checked = self
            .tier()
            .store
            .driver()
            .and_then(|driver| driver.map_or(Ok(()), |driver| driver.check()));
        checked.map_err(|error| self.locate(error, None))?;
        self.subcaches().try_for_each(Self::check)
    }
}
