//! A file seen as atomic words, and a few system calls.
//!
//! # Why it is sound
//!
//! Other processes change the mapped bytes at any moment, so no `&[u8]` or `&mut` to them ever
//! exists. The only view is a slice of `AtomicU64`, for which every bit pattern is valid and a
//! concurrent write is no data race. The rest of the driver is safe code over that slice: whatever
//! the file holds, it cannot reach outside it.
//!
//! If someone else shortens the file, the [`net`](super::net) turns the lost pages into zeros,
//! which is just one more change to the bytes.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::{Advice, MmapOptions, MmapRaw};
use once_cell::sync::OnceCell;

use super::net::Net;

/// The start of a file, shared with everyone else who maps it.
pub(super) struct SharedWords {
    /// Dropped first: once the pages are unmapped, their addresses may be anyone's.
    net: Net,
    pages: MmapRaw,
}

impl SharedWords {
    /// Maps `len` bytes, which the file must have.
    #[allow(unsafe_code)]
    pub(super) fn map(file: &File, len: usize) -> io::Result<Self> {
        let pages = MmapOptions::new().len(len).map_raw(file)?;
        // SAFETY: the pages outlive the net, and are only ever reached through `words`.
        let net = unsafe { Net::under(&pages) }?;
        Ok(Self { net, pages })
    }

    /// Whether some of the words are no longer the file's.
    #[inline]
    pub(super) fn is_torn(&self) -> bool {
        self.net.has_caught()
    }

    #[inline]
    #[allow(unsafe_code)]
    pub(super) fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, readable, writable and `len` bytes long until `self`
        // is dropped, and it is only ever reached through these atomics.
        unsafe { std::slice::from_raw_parts(self.pages.as_mut_ptr().cast(), self.pages.len() / 8) }
    }
}

/// A lock on one byte of a file, which ends when it is dropped or its process dies.
///
/// The lock belongs to an open file description. A descriptor for that would pass to a forked
/// child and keep the lock alive after the parent's death, so it is held by a small mapping that
/// children do not inherit.
pub(super) struct ByteLock {
    anchor: Option<MmapRaw>,
    forks: u64,
}

/// How many forks lie between the program's first lock and this process.
static FORKS: AtomicU64 = AtomicU64::new(0);

impl ByteLock {
    /// Locks the byte at `offset`, which may lie past the end. `file` must not be a duplicate.
    pub(super) fn take(file: File, offset: i64) -> io::Result<Self> {
        count_forks()?;
        let anchor = MmapOptions::new().len(1).map_raw_read_only(&file)?;
        anchor.advise(Advice::DontFork)?;
        lock_command(&file, libc::F_OFD_SETLK, offset)?;
        Ok(Self {
            anchor: Some(anchor),
            forks: FORKS.load(Relaxed),
        })
    }

    /// Whether anyone, in any process, has locked the byte at `offset`.
    pub(super) fn is_taken(file: &File, offset: i64) -> io::Result<bool> {
        let holder = lock_command(file, libc::F_OFD_GETLK, offset)?;
        Ok(holder.l_type != libc::F_UNLCK as libc::c_short)
    }

    /// Whether this process is a fork of the one that holds the lock.
    pub(super) fn is_inherited(&self) -> bool {
        self.forks != FORKS.load(Relaxed)
    }
}

impl Drop for ByteLock {
    fn drop(&mut self) {
        if self.is_inherited() {
            // The anchor was never mapped here, and its address may now be something else's.
            std::mem::forget(self.anchor.take());
        }
    }
}

#[allow(unsafe_code)]
fn lock_command(file: &File, command: libc::c_int, offset: i64) -> io::Result<libc::flock> {
    // SAFETY: `flock` is a struct of integers, so all zeros is a value of it.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = libc::F_WRLCK as libc::c_short;
    lock.l_whence = libc::SEEK_SET as libc::c_short;
    lock.l_start = offset;
    lock.l_len = 1;
    // SAFETY: the descriptor is open, and both commands take a pointer to one `flock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock),
    }
}

#[allow(unsafe_code)]
fn count_forks() -> io::Result<()> {
    static REGISTERED: OnceCell<()> = OnceCell::new();

    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
    }
    // SAFETY: the handler only adds to an atomic, which is allowed straight after a fork.
    let register = || match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(code)),
    };
    REGISTERED.get_or_try_init(register).copied()
}

#[allow(unsafe_code)]
pub(super) fn user_id() -> u32 {
    // SAFETY: `geteuid` takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

/// Milliseconds since some moment, give or take a scheduler tick. It is no system call.
#[inline]
#[allow(unsafe_code)]
pub(super) fn coarse_millis() -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call writes one `timespec` through the pointer, or nothing if it fails.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &raw mut time) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// Forks, and returns whether this is the child.
#[cfg(test)]
#[allow(unsafe_code)]
pub(super) fn fork() -> bool {
    // SAFETY: the caller is the only test in its process, and the harness's thread only waits.
    let child = unsafe { libc::fork() };
    assert_ne!(child, -1);
    child == 0
}
