//! A store outside chi's memory, whose calls may be slow.

use std::collections::BTreeMap;
use std::sync::Arc;

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{CacheBuilder, Config, Result};
use shuttle::sync::Mutex;
use std_on_shuttle::linger;

chi::config! {
    driver "bytes" = |_| Ok(Box::new(Bytes::default())),
}

#[derive(Clone, Default)]
pub(crate) struct Bytes(Arc<Mutex<BTreeMap<Vec<u8>, Vec<u8>>>>);

impl Bytes {
    /// Each cache that it builds stands for a process.
    pub(crate) fn builder(&self) -> CacheBuilder {
        let store = self.clone();
        let config = Config::new().driver("shared", move |_| Ok(Box::new(store.clone())));
        config.builder().driver("shared").on_get_error("panic")
    }
}

impl Driver for Bytes {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let found = self.0.lock().unwrap().get(key).cloned();
        linger();
        Ok(found)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.update(key, &mut |_| Change::Put(value.to_vec(), *hints))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        linger();
        let mut map = self.0.lock().unwrap();
        match decide(map.get(key).map(Vec::as_slice)) {
            Change::Keep => None,
            Change::Put(value, _) => map.insert(key.to_vec(), value),
            Change::Remove => map.remove(key),
        };
        drop(map);
        linger();
        Ok(Stored::Done)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.update(key, &mut |_| Change::Remove).map(drop)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.0.lock().unwrap().keys().cloned().collect())
    }
}
