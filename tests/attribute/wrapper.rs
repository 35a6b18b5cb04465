//! A driver for the tests: `file`, with a record of who calls it and a disk that can fill.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex};
use std::thread::{self, ThreadId};

use chi::driver::{self, Change, Claim, Driver, Hints, LeaseToken, Stored};

pub static CALLERS: LazyLock<Mutex<HashSet<ThreadId>>> = LazyLock::new(Mutex::default);
pub static IS_FULL: AtomicBool = AtomicBool::new(false);

chi::config! {
    driver "wrapper" = |settings| { note_caller(); Ok(Box::new(Wrapper(driver::open("file", settings)?))) },
    storage "wrapped" { driver = "wrapper" }
    storage "wrapped_layered" { driver = "wrapper", l1_cache { driver = "memory" } }
}

fn note_caller() {
    CALLERS.lock().unwrap().insert(thread::current().id());
}

struct Wrapper(Box<dyn Driver>);

/// Letting go of a lease touches the store too.
struct Lease {
    _guard: Box<dyn Send>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        note_caller();
    }
}

impl Wrapper {
    fn file(&self) -> &dyn Driver {
        note_caller();
        &*self.0
    }
}

impl Driver for Wrapper {
    fn inner(&self) -> Option<&dyn Driver> {
        Some(self.file())
    }

    fn fetch(&self, key: &[u8]) -> chi::Result<Option<Vec<u8>>> {
        self.file().fetch(key)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> chi::Result<Stored> {
        if IS_FULL.load(Ordering::SeqCst) {
            return Err(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        self.file().store(key, value, hints)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> chi::Result<Stored> {
        self.file().update(key, decide)
    }

    fn remove(&self, key: &[u8]) -> chi::Result<()> {
        self.file().remove(key)
    }

    fn keys(&self) -> chi::Result<Vec<Vec<u8>>> {
        self.file().keys()
    }

    fn lease(&self, key: &[u8], token: LeaseToken) -> chi::Result<Claim> {
        Ok(match self.file().lease(key, token)? {
            Claim::Granted(_guard) => Claim::Granted(Box::new(Lease { _guard })),
            other => other,
        })
    }
}
