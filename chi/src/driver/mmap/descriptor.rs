//! The way to a mapped file for what its mapping cannot tell.
//!
//! A process has few descriptors, and may have thousands of namespaces. So only the first keep theirs, which is
//! the faster way. The others go by the path, as long as that leads to their file.

use std::fs::{File, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::sys;
use crate::driver::disk::open_to_read;

/// Windows has handles enough.
const MOST_KEPT: usize = if cfg!(unix) { 32 } else { usize::MAX };

static KEPT: AtomicUsize = AtomicUsize::new(0);

pub(super) enum Descriptor {
    Kept(File),
    /// With the file as it was found. Its mapping keeps any other from getting its number.
    Closed(PathBuf, Box<Metadata>),
}

impl Descriptor {
    pub(super) fn new(file: File, path: &Path) -> io::Result<Self> {
        let one_more = |kept| (kept < MOST_KEPT).then(|| kept + 1);
        match KEPT.fetch_update(Relaxed, Relaxed, one_more) {
            Ok(_) => Ok(Self::Kept(file)),
            Err(_) => Ok(Self::Closed(path.to_owned(), Box::new(file.metadata()?))),
        }
    }

    /// Lends `ask` the file.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    pub(super) fn with<T>(&self, ask: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        let (file, own) = match self {
            Self::Kept(file) => return ask(file),
            Self::Closed(path, own) => (open_to_read(path)?, own),
        };
        match sys::is_same_file(own, &file.metadata()?) {
            true => ask(&file),
            false => Err(io::Error::other("it has been replaced")),
        }
    }

    pub(super) fn is_at(&self, path: &Path) -> io::Result<bool> {
        match self {
            Self::Kept(file) => sys::is_at(file, path),
            Self::Closed(..) => Ok(self.len()?.is_some()),
        }
    }

    /// The file's length, unless it has been deleted. With a descriptor at hand, such a file is retired, which
    /// tells the processes that only read it.
    pub(super) fn len(&self) -> io::Result<Option<u64>> {
        let found = match self {
            Self::Kept(file) => {
                let found = Some(file.metadata()?).filter(|it| !sys::is_deleted(it));
                // If this fails, they find out when their trust runs out.
                found.is_none().then(|| super::header::retire(file));
                found
            }
            Self::Closed(path, own) => match path.symlink_metadata() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => None,
                found => Some(found?).filter(|found| sys::is_same_file(own, found)),
            },
        };
        Ok(found.map(|found| found.len()))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if let Self::Kept(_) = self {
            KEPT.fetch_sub(1, Relaxed);
        }
    }
}
