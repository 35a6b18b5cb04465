//! The answer on systems that cannot map such a file.

use std::path::Path;

use crate::base::{Error, Result};
use crate::driver::{Driver, Settings};

/// The refusal comes when the store is opened, whatever its size.
pub(crate) fn check_geometry(_: &Settings) -> Result<()> {
    Ok(())
}

pub(crate) fn open(_: &Settings) -> Result<Box<dyn Driver>> {
    Err(refusal("mmap"))
}

pub(crate) fn open_shared_mem(_: &Settings) -> Result<Box<dyn Driver>> {
    Err(refusal("shared_mem"))
}

/// No store can be opened here, so none is listed.
pub(crate) fn stores(_: &Path) -> Result<Vec<(&'static str, Settings)>> {
    Ok(Vec::new())
}

pub(crate) fn existing(_: &Settings) -> Vec<&'static str> {
    Vec::new()
}

fn refusal(driver: &str) -> Error {
    Error::unsupported(format!(
        "the `{driver}` driver needs 64-bit Unix or Windows"
    ))
}
