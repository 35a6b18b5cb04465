//! Noticing that an open file is no longer the one at its path.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// A path, and the file that was there when it was noted.
pub(crate) struct Inode {
    path: PathBuf,
    file: Option<(u64, u64)>,
}

impl Inode {
    pub(crate) fn note(path: PathBuf) -> Self {
        let file = identify(&path).ok().flatten();
        Self { path, file }
    }

    /// A path that cannot be examined could not be opened either, so its file stays in use.
    pub(crate) fn is_lost(&self) -> bool {
        let differs = |found: Option<_>| found.is_none() || found != self.file;
        cfg!(unix) && identify(&self.path).is_ok_and(differs)
    }

    /// Removes whatever is at the path now.
    pub(crate) fn remove(&self) -> io::Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }
}

#[cfg(unix)]
fn identify(path: &Path) -> io::Result<Option<(u64, u64)>> {
    use std::os::unix::fs::MetadataExt;

    match path.metadata() {
        Ok(found) => Ok(Some((found.dev(), found.ino()))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Elsewhere, the databases' open files cannot be deleted.
#[cfg(not(unix))]
fn identify(_: &Path) -> io::Result<Option<(u64, u64)>> {
    Ok(None)
}
