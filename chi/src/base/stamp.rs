//! What a file system says of a file that no program can set.

use std::fs::Metadata;
use std::io;
use std::path::Path;
use std::time::SystemTime;
#[cfg(any(unix, windows))]
use std::time::{Duration, UNIX_EPOCH};

pub(super) struct FileStamp {
    /// Which file it is, and who may read it. The device's number is left out: a reboot can change it.
    pub(super) identity: Identity,
    /// When it last changed in any way, as by a rename or by being given another modification time.
    pub(super) changed: SystemTime,
}

#[cfg(unix)]
type Identity = (u64, u32, u32, u32);
/// Its number, or failing that the time of its creation.
#[cfg(not(unix))]
type Identity = (Option<(u32, u32)>, Option<SystemTime>);

impl FileStamp {
    /// Of what was `found` at `path`.
    #[cfg(unix)]
    pub(super) fn of(_: &Path, found: &Metadata) -> io::Result<Self> {
        use std::os::unix::fs::MetadataExt;

        let since_1970 = Duration::new(found.ctime().max(0) as u64, found.ctime_nsec() as u32);
        Ok(Self {
            identity: (found.ino(), found.mode(), found.uid(), found.gid()),
            changed: UNIX_EPOCH + since_1970,
        })
    }

    #[cfg(windows)]
    #[allow(unsafe_code)]
    pub(super) fn of(path: &Path, found: &Metadata) -> io::Result<Self> {
        use std::os::windows::{fs::OpenOptionsExt, io::AsRawHandle};
        use windows_sys::Win32::Storage::FileSystem as win;

        /// Windows counts time in steps of 100 ns from 1601.
        const STEPS_BEFORE_1970: i64 = 116_444_736_000_000_000;

        let mut flags = win::FILE_FLAG_BACKUP_SEMANTICS;
        if found.is_symlink() {
            flags |= win::FILE_FLAG_OPEN_REPARSE_POINT;
        }
        // A handle with no access to the bytes is in nobody's way.
        let mut options = std::fs::File::options();
        let options = options.access_mode(win::FILE_READ_ATTRIBUTES);
        let Ok(file) = options.custom_flags(flags).open(path) else {
            return Self::by_times(found);
        };
        let mut times = win::FILE_BASIC_INFO::default();
        let mut number = win::BY_HANDLE_FILE_INFORMATION::default();
        // SAFETY: the handle is open, and each call fills in the struct of the size that it expects.
        let is_told = unsafe {
            win::GetFileInformationByHandle(file.as_raw_handle(), &raw mut number) != 0
                && win::GetFileInformationByHandleEx(
                    file.as_raw_handle(),
                    win::FileBasicInfo,
                    (&raw mut times).cast(),
                    size_of_val(&times) as u32,
                ) != 0
        };
        // FAT keeps no time of change.
        if !is_told || times.ChangeTime <= STEPS_BEFORE_1970 {
            return Self::by_times(found);
        }
        let steps = (times.ChangeTime - STEPS_BEFORE_1970) as u64;
        let since_1970 = Duration::new(steps / 10_000_000, (steps % 10_000_000) as u32 * 100);
        Ok(Self {
            identity: (Some((number.nFileIndexHigh, number.nFileIndexLow)), None),
            changed: UNIX_EPOCH + since_1970,
        })
    }

    #[cfg(not(any(unix, windows)))]
    pub(super) fn of(_: &Path, found: &Metadata) -> io::Result<Self> {
        Self::by_times(found)
    }

    /// The nearest thing, where there are only the times that a program can set.
    #[cfg(not(unix))]
    fn by_times(found: &Metadata) -> io::Result<Self> {
        let (modified, created) = (found.modified()?, found.created().ok());
        Ok(Self {
            identity: (None, created),
            changed: modified.max(created.unwrap_or(modified)),
        })
    }
}
