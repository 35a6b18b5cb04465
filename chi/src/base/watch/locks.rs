//! Reading a file without harm to the program's locks on it.
//!
//! To close any descriptor of a file ends the process's `fcntl` locks on it, and it is by those that SQLite keeps
//! others from harming an open database. So a file that may be locked stays open here until it is not.

use std::fs::File;
use std::io;
use std::path::Path;

type Reader<'a> = &'a mut dyn FnMut(&File) -> io::Result<()>;

/// Lends `reader` the file, at its start.
#[cfg(not(unix))]
pub(super) fn read(path: &Path, reader: Reader) -> io::Result<()> {
    reader(&File::open(path)?)
}

#[cfg(unix)]
pub(super) use unix::read;

#[cfg(unix)]
mod unix {
    use std::io::Seek;
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
    use std::path::PathBuf;
    use std::sync::Mutex;

    use super::{File, Path, Reader, io};
    use crate::base::fork::PerProcess;
    use crate::base::lock;
    use crate::base::watch::sqlite;

    static KEPT: PerProcess<Mutex<Vec<Open>>> = PerProcess::new();

    struct Open {
        file: File,
        inode: (u64, u64),
        /// Where its log would be, if it is of a database. One that has a log may be locked at any moment.
        log: PathBuf,
    }

    /// Lends `reader` the file, at its start.
    pub(in crate::base::watch) fn read(path: &Path, reader: Reader) -> io::Result<()> {
        let (kept, found) = (KEPT.get_or_init(Mutex::default), path.metadata()?);
        let (inode, mut all) = ((found.dev(), found.ino()), lock(kept));
        let known = (all.iter().position(|it| it.inode == inode)).map(|at| all.swap_remove(at));
        drop(all);
        let mut open = known.map_or_else(|| Open::new(path), Ok)?;
        let outcome = reader(&open.file);
        if open.may_be_locked() {
            let rewound = open.file.rewind();
            let mut all = lock(kept);
            if all.len() == all.capacity() {
                all.retain(Open::may_be_locked);
                let left = all.len();
                all.reserve(left);
            }
            all.push(open);
            rewound?;
        }
        outcome
    }

    impl Open {
        fn new(path: &Path) -> io::Result<Self> {
            let log = sqlite::log_of(path)?;
            // Some of the kernel's files wait for news.
            let file = File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(path)?;
            // The path may have been given to another file by now.
            let inode = file.metadata().map(|it| (it.dev(), it.ino()))?;
            Ok(Self { file, inode, log })
        }

        fn may_be_locked(&self) -> bool {
            let is_linked = || self.file.metadata().is_ok_and(|it| it.nlink() > 0);
            (self.log.exists() || has_lock(&self.file)) && is_linked()
        }
    }

    /// Whether some process has such a lock. Only Linux tells a process of its own.
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    fn has_lock(file: &File) -> bool {
        use std::os::fd::AsRawFd;

        // SAFETY: a `flock` is integers. The descriptor is open, and the call reads and writes one `flock`.
        unsafe {
            let mut whole: libc::flock = std::mem::zeroed();
            whole.l_type = libc::F_WRLCK as libc::c_short;
            let is_told = libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut whole) == 0;
            // A lock with no process belongs to one open file, and outlasts the closing of another.
            is_told && whole.l_type != libc::F_UNLCK as libc::c_short && whole.l_pid != -1
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn has_lock(_: &File) -> bool {
        false
    }
}
