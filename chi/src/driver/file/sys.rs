//! The file calls that differ between platforms.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::SystemTime;

pub(super) use crate::driver::disk::{open_to_read, open_to_write, read_at, write_at};

/// What tells a file from all others that exist.
pub(super) type FileId = (u64, u64);

#[cfg(unix)]
pub(super) fn file_id(found: &fs::Metadata) -> Option<FileId> {
    use std::os::unix::fs::MetadataExt;
    Some((found.dev(), found.ino()))
}

#[cfg(not(unix))]
pub(super) fn file_id(_: &fs::Metadata) -> Option<FileId> {
    None
}

/// Whether `path` is certainly a name of the file `id`.
pub(super) fn is_named(id: FileId, path: &Path) -> bool {
    (path.symlink_metadata()).is_ok_and(|found| file_id(&found) == Some(id))
}

/// Whether `path` is certainly a name of `file`.
pub(super) fn is_at(file: &File, path: &Path) -> bool {
    let id = file.metadata().ok().and_then(|found| file_id(&found));
    id.is_some_and(|id| is_named(id, path))
}

/// Swaps two files in one step, if the file system can.
///
/// A rename over an existing file makes ext4 and btrfs write it out at once; a swap does not.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(super) fn try_swap(a: &Path, b: &Path) -> bool {
    use std::ffi::CString;
    use std::os::unix::ffi::OsStrExt;

    let [Ok(a), Ok(b)] = [a, b].map(|path| CString::new(path.as_os_str().as_bytes())) else {
        return false;
    };
    let (here, swap) = (libc::AT_FDCWD, libc::RENAME_EXCHANGE);
    // SAFETY: these are renameat2's five arguments, and both strings outlive the call.
    unsafe {
        libc::syscall(
            libc::SYS_renameat2,
            here,
            a.as_ptr(),
            here,
            b.as_ptr(),
            swap,
        ) == 0
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn try_swap(_: &Path, _: &Path) -> bool {
    false
}

#[cfg(unix)]
pub(super) fn mode_of(path: &Path) -> Option<u32> {
    use std::os::unix::fs::PermissionsExt;
    Some(path.symlink_metadata().ok()?.permissions().mode() & 0o777)
}

#[cfg(not(unix))]
pub(super) fn mode_of(_: &Path) -> Option<u32> {
    None
}

/// Like [`open_to_read`], but leaves the time of last access alone if this user may.
#[cfg(target_os = "linux")]
pub(super) fn open_to_peek(path: &Path) -> io::Result<File> {
    match crate::driver::disk::open_flagged(File::options().read(true), path, libc::O_NOATIME) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => open_to_read(path),
        opened => opened,
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) use open_to_read as open_to_peek;

/// When the file was last read, other than by a peek, if that is known and was after it was written or copied here.
#[cfg(target_os = "linux")]
pub(super) fn last_read(path: &Path) -> Option<SystemTime> {
    use std::os::unix::fs::MetadataExt;
    let found = path.symlink_metadata().ok()?;
    let is_later = (found.atime(), found.atime_nsec()) > (found.ctime(), found.ctime_nsec());
    found.accessed().ok().filter(|_| is_later)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn last_read(_: &Path) -> Option<SystemTime> {
    None
}

/// Whether the error says that nothing is at the path.
pub(super) fn is_absent(error: &io::Error) -> bool {
    use io::ErrorKind::{NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory)
}

/// Removes a file or a link, if there is one.
pub(super) fn unlink(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if is_absent(&error) => Ok(()),
        outcome => outcome,
    }
}
