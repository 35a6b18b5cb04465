//! Finds the drivers behind cargo features by name.

use std::path::Path;

use super::{Driver, Settings};
use crate::base::{Error, Result};

type Open = fn(&Settings) -> Result<Box<dyn Driver>>;

/// Whether the driver has its database under a root.
type Exists = fn(&Path) -> bool;

const DRIVERS: &[(&str, Open)] = &[
    #[cfg(feature = "redis")]
    ("redis", super::redis::open),
    #[cfg(feature = "memcached")]
    ("memcached", super::memcached::open),
    #[cfg(feature = "sqlite")]
    ("sqlite", super::sqlite::open),
    #[cfg(feature = "postgres")]
    ("postgres", super::postgres::open),
    #[cfg(feature = "mysql")]
    ("mysql", super::mysql::open),
    #[cfg(feature = "lmdb")]
    ("lmdb", super::lmdb::open),
    #[cfg(feature = "moka")]
    ("moka", super::moka::open),
];

const ON_DISK: &[(&str, Exists)] = &[
    #[cfg(feature = "sqlite")]
    ("sqlite", super::sqlite::exists_under),
    #[cfg(feature = "lmdb")]
    ("lmdb", super::lmdb::exists_under),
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
    let settings = Settings {
        root_dir: Some(root.to_owned()),
        ..Settings::default()
    };
    for driver in existing(&settings) {
        let namespaces = open(driver, &settings)?.namespaces()?.into_iter();
        stores.extend(namespaces.map(|namespace| {
            (
                driver,
                Settings {
                    namespace,
                    ..settings.clone()
                },
            )
        }));
    }
    Ok(stores)
}

/// The drivers that have a database under the root.
pub(crate) fn existing(settings: &Settings) -> Vec<&'static str> {
    let has_database = |exists: Exists| settings.root_dir().is_ok_and(|root| exists(&root));
    ON_DISK
        .iter()
        .filter(|it| has_database(it.1))
        .map(|it| it.0)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::driver::Hints;

    #[test]
    fn a_driver_that_is_not_compiled_in_names_its_feature() {
        let error = open("absent", &Settings::default()).err().unwrap();
        assert!(error.to_string().contains("cargo feature `absent`"));
    }

    #[test]
    fn listing_a_root_finds_each_namespace_and_creates_no_store() {
        let root = tempfile::tempdir().unwrap();
        assert!(stores(root.path()).unwrap().is_empty());
        assert_eq!(root.path().read_dir().unwrap().count(), 0);

        let settings = Settings {
            namespace: "a/b".to_owned(),
            root_dir: Some(root.path().to_owned()),
            ..Settings::default()
        };
        for (name, _) in ON_DISK {
            let driver = open(name, &settings).unwrap();
            driver
                .store(name.as_bytes(), b"", &Hints::default())
                .unwrap();
        }
        let found = stores(root.path()).unwrap();
        assert_eq!(found.len(), ON_DISK.len());
        for (name, settings) in found {
            assert_eq!(
                open(name, &settings).unwrap().keys().unwrap(),
                [name.as_bytes()]
            );
        }
    }
}
