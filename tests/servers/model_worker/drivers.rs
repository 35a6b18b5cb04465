//! Two custom drivers, whose writes the test can have refused.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{Error, ErrorKind, Result};

pub(crate) static IS_REFUSING: AtomicBool = AtomicBool::new(false);
pub(crate) const REFUSAL: &str = "the test refuses this write";

fn check_switch() -> Result<()> {
    match IS_REFUSING.load(SeqCst) {
        true => Err(Error::new(ErrorKind::Unavailable, REFUSAL)),
        false => Ok(()),
    }
}

/// Only the five required methods of a built-in driver, so it has no leases, for example.
pub(crate) struct FiveMethods(pub(crate) Box<dyn Driver>);

/// The same, with the optional methods too.
pub(crate) struct Switched(pub(crate) FiveMethods);

impl Driver for FiveMethods {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0.fetch(key)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        check_switch()?;
        self.0.store(key, value, hints)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        check_switch()?;
        self.0.update(key, decide)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        check_switch()?;
        self.0.remove(key)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        self.0.keys()
    }
}

impl Driver for Switched {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0.fetch(key)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.0.store(key, value, hints)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        self.0.update(key, decide)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.0.remove(key)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        self.0.keys()
    }

    fn inner(&self) -> Option<&dyn Driver> {
        Some(&*self.0.0)
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        check_switch()?;
        self.0.0.clear(prefix)
    }
}
