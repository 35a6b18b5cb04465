//! Opening a built-in driver by name.

use std::sync::Arc;

use chi_grammar::{drivers, spelling};

use super::{Driver, Settings, file, memory, mmap, null, optional};
use crate::base::{Error, Result};

/// Opens one namespace of a custom driver.
pub(crate) type Factory = Arc<dyn Fn(&Settings) -> Result<Box<dyn Driver>> + Send + Sync>;

/// Opens the built-in driver called `name`, for a custom driver to wrap.
pub fn open(name: &str, settings: &Settings) -> Result<Box<dyn Driver>> {
    match drivers::builtin(name) {
        Some("memory" | "raw_memory") => memory::open(settings),
        Some("file") => file::open(settings),
        Some("mmap") => mmap::open(settings),
        Some("shared_mem") => mmap::open_shared_mem(settings),
        Some("null") => Ok(Box::new(null::Null)),
        Some(name) => optional::open(name, settings),
        None => Err(Error::config(spelling::unknown(
            "driver",
            name,
            &Vec::from_iter(drivers::all()),
        ))),
    }
}

/// The drivers that may have a ledger under the root of a ledger's `settings`. It creates nothing.
pub(crate) fn with_ledgers(settings: &Settings) -> Vec<&'static str> {
    let file = file::exists(settings).then_some("file").into_iter();
    (file
        .chain(mmap::existing(settings))
        .chain(optional::existing(settings)))
    .collect()
}

/// Defines, for each optional driver, whether this build has it.
macro_rules! features {
    ($($constant:ident = $name:literal),+) => {
        /// Lets the macros refuse, at compile time, a driver that this build lacks.
        pub(crate) mod features {
            $(#[doc = $name] pub const $constant: bool = cfg!(feature = $name);)+
        }

        const MISSING: &[(&str, bool)] = &[$(($name, !features::$constant)),+];
    };
}

features!(
    REDIS = "redis",
    MEMCACHED = "memcached",
    SQLITE = "sqlite",
    POSTGRES = "postgres",
    MYSQL = "mysql",
    LMDB = "lmdb",
    MOKA = "moka"
);

/// Refuses a built-in driver whose cargo feature is off.
pub(crate) fn check_feature(name: &str) -> Result<()> {
    if MISSING.contains(&(name, true)) {
        return Err(Error::config(drivers::needs_feature(name)));
    }
    Ok(())
}
