//! One handle on a store for all the namespaces of a process.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use crate::base::fork_gate::NoFork;
use crate::base::{Result, lock};

/// The open stores, by address. A store closes with its last user.
pub(crate) struct Registry<K, T>(Mutex<BTreeMap<K, Weak<T>>>);

impl<K: Ord, T> Registry<K, T> {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub(crate) fn share(&self, address: K, open: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let _no_fork = NoFork::enter();
        let mut stores = lock(&self.0);
        if let Some(store) = stores.get(&address).and_then(Weak::upgrade) {
            return Ok(store);
        }
        let store = Arc::new(open()?);
        stores.retain(|_, store| store.strong_count() > 0);
        stores.insert(address, Arc::downgrade(&store));
        Ok(store)
    }
}
