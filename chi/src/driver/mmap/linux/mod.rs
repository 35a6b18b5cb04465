//! The store itself. From the top: `store` answers the driver's calls, through `access`, on a
//! `mapping` of a `file`, which holds a `header`, the `bucket`s and the `lease` tables. Only `sys`
//! and `net` are unsafe.

mod access;
mod bucket;
mod file;
mod header;
mod lease;
mod lock;
mod mapping;
mod net;
mod place;
mod store;
mod sys;
#[cfg(test)]
mod tests;

use std::path::Path;

use place::{Flavor, Place};
use store::Store;

use crate::base::Result;
use crate::driver::{Driver, Settings};

/// Opens the namespace's file under the root, creating or repairing it as needed.
pub(crate) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    Ok(Box::new(Store::open(Place::on_disk(settings)?, settings)?))
}

/// Like [`open`], but on the memory file system unless the user chose a root.
pub(crate) fn open_shared_mem(settings: &Settings) -> Result<Box<dyn Driver>> {
    let place = Place::in_memory(settings)?;
    Ok(Box::new(Store::open(place, settings)?))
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
