//! One handle on a store for all the namespaces of a process.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::base::Result;

/// The open stores, by address. A store closes with its last user.
pub(crate) struct Registry<K, T>(Mutex<BTreeMap<K, Weak<T>>>);

impl<K: Ord, T> Registry<K, T> {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub(crate) fn share(&self, address: K, open: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let mut stores = self.0.lock();
        if let Some(store) = stores.get(&address).and_then(Weak::upgrade) {
            return Ok(store);
        }
        let store = Arc::new(open()?);
        stores.retain(|_, store| store.strong_count() > 0);
        stores.insert(address, Arc::downgrade(&store));
        Ok(store)
    }
}
