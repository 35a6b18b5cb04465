//! How an opener of a file is known to all the others for as long as it lives.
//!
//! Each picks a random id and takes a kernel lock that stands for it. Whoever meets an id in the
//! file asks the kernel whether that lock is still held.

#[cfg(target_os = "linux")]
mod byte_lock;
#[cfg(any(test, not(target_os = "linux")))]
mod lock_file;

use std::fs::File;
use std::io;

#[cfg(target_os = "linux")]
use byte_lock::ByteLock;
#[cfg(any(test, not(target_os = "linux")))]
use lock_file::LockFile;

use super::descriptor::Descriptor;
use super::place::FilePlace;
use crate::base::fork::Process;
use crate::driver::LeaseToken;

/// With this set, the unit tests on Linux use the other systems' locks.
#[cfg(all(test, target_os = "linux"))]
pub(super) const PORTABLE_VARIABLE: &str = "CHI_MMAP_TEST_PORTABLE";

/// An opener of the file.
pub(super) struct Member {
    pub(super) id: u64,
    pub(super) file: Descriptor,
    process: Process,
    presence: Presence,
}

/// The two kinds do not see each other, so a system has only one.
enum Presence {
    #[cfg(target_os = "linux")]
    Byte(ByteLock),
    #[cfg(any(test, not(target_os = "linux")))]
    File(LockFile),
}

impl Member {
    /// `file` and `twin` are the file at `place`, opened twice.
    pub(super) fn join(file: File, twin: File, place: &FilePlace) -> io::Result<Self> {
        // Far above the small numbers that damage is likely to put in a lock.
        let id = LeaseToken::random().get() >> 3 | 1 << 61;
        Ok(Self {
            id,
            file: Descriptor::new(file, &place.path)?,
            process: Process::current(),
            presence: Presence::take(twin, place, id)?,
        })
    }

    /// Whether this process is a fork of the member, and so must not act in its name.
    pub(super) fn is_inherited(&self) -> bool {
        !self.process.is_current()
    }

    /// Whether a member with this id still has the file open.
    pub(super) fn sees(&self, id: u64) -> io::Result<bool> {
        if id == self.id || id >> 61 != 1 {
            return Ok(id == self.id);
        }
        match &self.presence {
            #[cfg(target_os = "linux")]
            Presence::Byte(own) => self.file.with(|file| own.is_taken(file, id)),
            #[cfg(any(test, not(target_os = "linux")))]
            Presence::File(own) => own.is_taken(id),
        }
    }

    /// Whether the others can still see this member.
    pub(super) fn is_seen(&self) -> bool {
        match &self.presence {
            #[cfg(target_os = "linux")]
            Presence::Byte(_) => true,
            #[cfg(any(test, not(target_os = "linux")))]
            Presence::File(own) => own.is_in_place(),
        }
    }
}

impl Presence {
    #[cfg(target_os = "linux")]
    fn take(twin: File, _place: &FilePlace, id: u64) -> io::Result<Self> {
        #[cfg(test)]
        if std::env::var_os(PORTABLE_VARIABLE).is_some() {
            return LockFile::take(_place, id).map(Self::File);
        }
        ByteLock::take(twin, id).map(Self::Byte)
    }

    #[cfg(not(target_os = "linux"))]
    fn take(_twin: File, place: &FilePlace, id: u64) -> io::Result<Self> {
        LockFile::take(place, id).map(Self::File)
    }
}
