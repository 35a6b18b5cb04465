//! Locks on whole files, which end with the process that holds them.

use std::fs::File;
use std::io;

use fs2::FileExt;

/// Takes the exclusive lock, unless the file has a holder.
pub(super) fn try_lock(file: &File) -> io::Result<bool> {
    was_free(FileExt::try_lock_exclusive(file))
}

/// Takes a shared lock, unless the file has an exclusive holder.
#[cfg(windows)]
pub(super) fn try_lock_shared(file: &File) -> io::Result<bool> {
    was_free(FileExt::try_lock_shared(file))
}

pub(super) fn unlock(file: &File) -> io::Result<()> {
    FileExt::unlock(file)
}

fn was_free(attempt: io::Result<()>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(error) if error.raw_os_error() == fs2::lock_contended_error().raw_os_error() => {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
