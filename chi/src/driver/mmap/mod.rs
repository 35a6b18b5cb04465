//! One memory-mapped file per namespace, shared by every process that opens it.
//!
//! From the top: `store` answers the driver's calls, through `access`, on a `mapping` of a `file`,
//! which holds a `header`, the `bucket`s and the `lease` tables. Only `presence`, `net`, `place`
//! and `sys` differ between systems.
//!
//! `docs/format/mmap.md` describes the layout, the locks and what a crash costs.

mod access;
mod bucket;
mod descriptor;
mod file;
mod geometry;
mod header;
mod lease;
mod lock;
mod mapping;
#[cfg(unix)]
mod net;
mod place;
mod presence;
mod shared_words;
mod store;
mod sys;
#[cfg(all(test, unix))]
mod tests;

use std::path::Path;

pub(crate) use geometry::check_geometry;
use place::{FilePlace, Flavor};
use store::MappedStore;

use crate::base::Result;
use crate::driver::{Driver, Settings};

/// Opens the namespace's file under the root, creating or repairing it as needed.
pub(crate) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    Ok(Box::new(MappedStore::open(
        FilePlace::on_disk(settings)?,
        settings,
    )?))
}

/// Like [`open`], but on the memory file system unless the user chose a root.
pub(crate) fn open_shared_mem(settings: &Settings) -> Result<Box<dyn Driver>> {
    let place = FilePlace::in_memory(settings)?;
    Ok(Box::new(MappedStore::open(place, settings)?))
}

/// Those of the two drivers that have a file for the namespace.
pub(crate) fn existing(settings: &Settings) -> Vec<&'static str> {
    let places = [FilePlace::on_disk(settings), FilePlace::in_memory(settings)]
        .into_iter()
        .flatten();
    (places
        .filter(|it| it.path.is_file())
        .map(|it| it.flavor.driver_name()))
    .collect()
}

/// The stores under `root`: each one's driver name, and settings that open it.
pub(crate) fn stores(root: &Path) -> Result<Vec<(&'static str, Settings)>> {
    let mut stores = Vec::new();
    for flavor in [Flavor::Mmap, Flavor::SharedMem] {
        for namespace in flavor.namespaces(root)? {
            let settings = Settings {
                namespace,
                root_dir: Some(root.to_owned()),
                ..Settings::default()
            };
            stores.push((flavor.driver_name(), settings));
        }
    }
    Ok(stores)
}
