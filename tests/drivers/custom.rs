//! Drivers as a user would write them.

use std::collections::HashMap;
use std::sync::Mutex;

use chi::driver::{Change, Driver, Hints, Stored};
use chi::testing::{Subject, behaviour_suite};
use chi::{Config, Result};

/// Has only the required methods, so chi does the purging, sweeping and discarding.
#[derive(Default)]
struct Map(Mutex<HashMap<Vec<u8>, Vec<u8>>>);

impl Driver for Map {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.lock().unwrap().get(key).cloned())
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.update(key, &mut |_| Change::Put(value.to_vec(), *hints))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        let mut map = self.0.lock().unwrap();
        // As after a conflict: only the last answer may count.
        decide(None);
        match decide(map.get(key).map(Vec::as_slice)) {
            Change::Keep => {}
            Change::Put(value, _) => drop(map.insert(key.to_vec(), value)),
            Change::Remove => drop(map.remove(key)),
        }
        Ok(Stored::Done)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.update(key, &mut |_| Change::Remove).map(drop)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.0.lock().unwrap().keys().cloned().collect())
    }
}

mod five_methods {
    use super::*;

    behaviour_suite!(|| {
        let config = Config::new().driver("map", |_| Ok(Box::new(Map::default())));
        Subject::new(config.builder().driver("map"))
            .unshared()
            .without_namespace_list()
    });
}

/// Stores each value backwards, so that a value which bypasses the wrapper is unreadable.
struct Backwards(Box<dyn Driver>);

fn reversed(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().rev().copied().collect()
}

impl Driver for Backwards {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.fetch(key)?.as_deref().map(reversed))
    }

    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.peek(key)?.as_deref().map(reversed))
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.0.store(key, &reversed(value), hints)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        self.0
            .update(key, &mut |old| match decide(old.map(reversed).as_deref()) {
                Change::Put(value, hints) => Change::Put(reversed(&value), hints),
                other => other,
            })
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.0.remove(key)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        self.0.keys()
    }

    fn inner(&self) -> Option<&dyn Driver> {
        Some(&*self.0)
    }
}

fn wrapping(inner: &'static str) -> chi::CacheBuilder {
    let config = Config::new().driver("backwards", move |settings| {
        Ok(Box::new(Backwards(chi::driver::open(inner, settings)?)))
    });
    config.builder().driver("backwards")
}

#[cfg(not(target_family = "wasm"))]
mod wrapped_file {
    use super::*;

    behaviour_suite!(|| crate::in_a_folder(wrapping("file")));
}

mod wrapped_memory {
    use super::*;

    behaviour_suite!(|| Subject::new(wrapping("memory")).unshared());
}
