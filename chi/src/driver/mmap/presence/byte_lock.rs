//! Presence on Linux: a lock on the byte whose offset is the member's id.

use std::fs::File;
use std::io;

use memmap2::{Advice, MmapOptions, MmapRaw};

use crate::base::fork::Process;
use crate::driver::mmap::sys::lock_command;

/// A lock on one byte of a file, which ends when it is dropped or its process dies.
///
/// The lock belongs to an open file description. A descriptor for that would pass to a forked
/// child and keep the lock alive after the parent's death, so it is held by a small mapping that
/// children do not inherit.
pub(super) struct ByteLock {
    anchor: Option<MmapRaw>,
    process: Process,
}

impl ByteLock {
    /// Locks the byte at `offset`, which may lie past the end. `file` must not be a duplicate.
    pub(super) fn take(file: File, offset: u64) -> io::Result<Self> {
        let anchor = MmapOptions::new().len(1).map_raw_read_only(&file)?;
        anchor.advise(Advice::DontFork)?;
        lock_command(&file, libc::F_OFD_SETLK, offset)?;
        Ok(Self {
            anchor: Some(anchor),
            process: Process::current(),
        })
    }

    /// Whether anyone, in any process, has locked the byte at `offset`.
    pub(super) fn is_taken(&self, file: &File, offset: u64) -> io::Result<bool> {
        lock_command(file, libc::F_OFD_GETLK, offset)
    }
}

impl Drop for ByteLock {
    fn drop(&mut self) {
        if !self.process.is_current() {
            // The anchor was never mapped here, and its address may now be something else's.
            std::mem::forget(self.anchor.take());
        }
    }
}
