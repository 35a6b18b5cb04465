//! The answer on systems that cannot lock files.

use crate::base::{Error, Result};
use crate::driver::{Driver, Settings};

pub(crate) fn open(_: &Settings) -> Result<Box<dyn Driver>> {
    refusal()
}

pub(crate) fn exists(_: &Settings) -> bool {
    false
}

fn refusal<T>() -> Result<T> {
    Err(Error::unsupported(
        "the `file` driver needs Unix or Windows",
    ))
}

pub(crate) mod root {
    use std::path::Path;
    use std::time::SystemTime;

    use super::{Result, Settings, refusal};

    pub(crate) fn stores(_: &Path) -> Result<Vec<Settings>> {
        refusal()
    }

    pub(crate) fn clear(_: &Path) -> Result<()> {
        refusal()
    }

    pub(crate) fn purge(_: &Path, _: SystemTime) -> Result<u64> {
        refusal()
    }

    pub(crate) fn size(_: &Path) -> Result<u64> {
        refusal()
    }

    pub(crate) fn reduce_size(_: &Path, _: u64) -> Result<()> {
        refusal()
    }
}
