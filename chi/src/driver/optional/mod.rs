//! The drivers behind cargo features.

#[cfg(feature = "lmdb")]
mod lmdb;
#[cfg(feature = "memcached")]
mod memcached;
#[cfg(feature = "moka")]
mod moka;
#[cfg(feature = "redis")]
mod redis;
#[cfg(any(feature = "sqlite", feature = "postgres", feature = "mysql"))]
mod sql;

#[cfg(any(
    feature = "redis",
    feature = "memcached",
    feature = "sqlite",
    feature = "postgres",
    feature = "mysql",
    feature = "lmdb",
))]
#[cfg_attr(
    not(all(feature = "redis", feature = "postgres")),
    allow(dead_code, unused_imports, reason = "one driver uses only some parts")
)]
mod parts;

use std::path::Path;

use super::{Driver, Settings};
use crate::base::{Error, Result};

type Open = fn(&Settings) -> Result<Box<dyn Driver>>;

/// Lists the namespaces under a root, creating nothing.
type List = fn(&Path) -> Result<Vec<String>>;

const DRIVERS: &[(&str, Open)] = &[
    #[cfg(feature = "redis")]
    ("redis", redis::open),
    #[cfg(feature = "memcached")]
    ("memcached", memcached::open),
    #[cfg(feature = "sqlite")]
    ("sqlite", sql::sqlite::open),
    #[cfg(feature = "postgres")]
    ("postgres", sql::postgres::open),
    #[cfg(feature = "mysql")]
    ("mysql", sql::mysql::open),
    #[cfg(feature = "lmdb")]
    ("lmdb", lmdb::open),
    #[cfg(feature = "moka")]
    ("moka", moka::open),
];

const ON_DISK: &[(&str, List)] = &[
    #[cfg(feature = "sqlite")]
    ("sqlite", sql::sqlite::namespaces_under),
    #[cfg(feature = "lmdb")]
    ("lmdb", lmdb::namespaces_under),
];

/// Opens the driver that has a cargo feature of this name. No server is contacted.
pub(crate) fn open(name: &str, settings: &Settings) -> Result<Box<dyn Driver>> {
    match DRIVERS.iter().find(|(known, _)| *known == name) {
        Some((_, open)) => open(settings),
        None => Err(Error::config(chi_grammar::drivers::needs_feature(name))),
    }
}

/// The driver's name and settings for each `sqlite` and `lmdb` namespace under `root`.
pub(crate) fn stores(root: &Path) -> Result<Vec<(&'static str, Settings)>> {
    let mut stores = Vec::new();
    for &(driver, list) in ON_DISK {
        for namespace in list(root)? {
            let settings = Settings {
                namespace,
                root_dir: Some(root.to_owned()),
                ..Settings::default()
            };
            stores.push((driver, settings));
        }
    }
    Ok(stores)
}
