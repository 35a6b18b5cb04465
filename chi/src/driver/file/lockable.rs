//! Files whose locks stay with this process.
//!
//! A lock belongs to the open file, which `fork` shares. A child could then end its parent's lock,
//! or keep it alive after the parent's death. So a child's descriptors for these files are turned
//! to `/dev/null` before it runs.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::path::Path;

use crate::base::fork::Process;
use crate::driver::advisory;

/// An open file that may be locked. It is unlocked when dropped.
pub(super) struct Lockable {
    file: File,
    owner: Process,
}

impl Lockable {
    /// Takes the file that `open` gives for `path`.
    pub(super) fn open(
        path: &Path,
        open: impl FnOnce(&Path) -> io::Result<File>,
    ) -> io::Result<Self> {
        let owner = Process::current();
        let file = listed::open(path, open)?;
        Ok(Self { file, owner })
    }

    /// Takes the exclusive lock, unless it has a holder.
    pub(super) fn try_lock(&self) -> io::Result<bool> {
        advisory::try_lock(&self.file)
    }

    pub(super) fn unlock(&self) -> io::Result<()> {
        if self.owner.is_current() {
            advisory::unlock(&self.file)?;
        }
        Ok(())
    }
}

impl Deref for Lockable {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl Drop for Lockable {
    fn drop(&mut self) {
        // Closing is not enough while a program that is being spawned shares the descriptor.
        _ = self.unlock();
        listed::remove(&self.file);
    }
}

#[cfg(unix)]
mod listed {
    use std::cell::Cell;
    use std::fs::File;
    use std::io;
    use std::mem::ManuallyDrop;
    use std::os::fd::{AsRawFd, RawFd};
    use std::path::Path;
    use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
    use std::sync::{Mutex, MutexGuard, PoisonError};

    use crate::driver::file::sys;

    type List = MutexGuard<'static, Vec<RawFd>>;

    /// The thread that forks holds this throughout, so the child finds it whole.
    static DESCRIPTORS: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());
    /// How many children this process has had. It changes only under that lock.
    static CHILDREN: AtomicU64 = AtomicU64::new(0);

    thread_local! {
        /// It has no destructor, so it is there even for a fork in another's.
        static HELD_OVER_FORK: Cell<Option<ManuallyDrop<List>>> = const { Cell::new(None) };
    }

    fn list() -> List {
        DESCRIPTORS.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn open(
        path: &Path,
        open: impl FnOnce(&Path) -> io::Result<File>,
    ) -> io::Result<File> {
        watch_forks();
        let mut children = CHILDREN.load(SeqCst);
        let mut file = open(path)?;
        loop {
            let mut list = list();
            if children == CHILDREN.load(SeqCst) {
                list.push(file.as_raw_fd());
                return Ok(file);
            }
            // A child may have got this descriptor before it was listed.
            children = CHILDREN.load(SeqCst);
            drop(list);
            file = sys::open_to_write(path)?;
        }
    }

    pub(super) fn remove(file: &File) {
        list().retain(|listed| *listed != file.as_raw_fd());
    }

    #[allow(unsafe_code)]
    fn watch_forks() {
        // Not a `Once`, which a fork could leave running for ever. The handlers may run twice.
        static IS_WATCHING: AtomicBool = AtomicBool::new(false);
        if !IS_WATCHING.load(SeqCst) {
            // SAFETY: the child's handler allocates nothing, and waits for no lock.
            unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
            IS_WATCHING.store(true, SeqCst);
        }
    }

    extern "C" fn before() {
        let held = HELD_OVER_FORK.take();
        HELD_OVER_FORK.set(held.or_else(|| Some(ManuallyDrop::new(list()))));
    }

    extern "C" fn in_parent() {
        let _list = HELD_OVER_FORK.take().map(ManuallyDrop::into_inner);
        CHILDREN.fetch_add(1, SeqCst);
    }

    /// The descriptors stay open, or their owners would go on to use whatever took their numbers.
    #[allow(unsafe_code)]
    extern "C" fn in_child() {
        let Some(mut list) = HELD_OVER_FORK.take().map(ManuallyDrop::into_inner) else {
            return;
        };
        for descriptor in list.drain(..) {
            // SAFETY: a listed descriptor is open and is chi's own, and `null` is closed only if it
            // was opened here. A forked child may make each of these calls.
            unsafe {
                let null = libc::open(c"/dev/null".as_ptr(), libc::O_RDONLY);
                if null >= 0 {
                    libc::dup2(null, descriptor);
                    libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
                    libc::close(null);
                }
            }
        }
    }
}

#[cfg(not(unix))]
mod listed {
    use std::fs::File;
    use std::io;
    use std::path::Path;

    pub(super) fn open(
        path: &Path,
        open: impl FnOnce(&Path) -> io::Result<File>,
    ) -> io::Result<File> {
        open(path)
    }

    pub(super) fn remove(_: &File) {}
}
