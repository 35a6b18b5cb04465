//! Presence on every other system: a locked, empty file for each member, named by its id.
//!
//! On Unix the lock is `fcntl`'s, which a forked child does not inherit. A process loses such a
//! lock when it closes any descriptor of the file, so it never opens its own members' files.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::base::fork::{PerProcess, Process};
#[cfg(windows)]
use crate::driver::advisory;
use crate::driver::disk::{Modes, open_to_read, open_to_write};
use crate::driver::mmap::place::FilePlace;
use crate::driver::mmap::sys::is_at;
#[cfg(unix)]
use crate::driver::mmap::sys::lock_command;

/// How often a new member starts again because another cleared its file or the folder away.
const ATTEMPTS: usize = 64;

pub(super) struct LockFile {
    id: u64,
    folder: PathBuf,
    process: Process,
}

/// The locked files of this process's members, by id, each with its path.
type OwnFiles = HashMap<u64, (Arc<File>, PathBuf)>;

fn own_files() -> MutexGuard<'static, OwnFiles> {
    static FILES: PerProcess<Mutex<OwnFiles>> = PerProcess::new();
    let files = FILES.get_or_init(Mutex::default);
    files.lock().unwrap_or_else(PoisonError::into_inner)
}

impl LockFile {
    pub(super) fn take(place: &FilePlace, id: u64) -> io::Result<Self> {
        let mut folder = place.path.clone().into_os_string();
        folder.push(crate::base::own_files::MEMBERS_SUFFIX);
        let member = Self {
            id,
            folder: folder.into(),
            process: Process::current(),
        };
        let mut own = own_files();
        let mut file = member.create(place.modes, &own);
        for _ in 1..ATTEMPTS {
            file = file.or_else(|_| member.create(place.modes, &own));
        }
        own.insert(id, (file?, member.path_of(id)));
        member.clear_the_dead(&own);
        Ok(member)
    }

    fn create(&self, modes: Modes, own: &OwnFiles) -> io::Result<Arc<File>> {
        match modes.create_dir(&self.folder) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let path = self.path_of(self.id);
        // Members under one root share a descriptor and its lock, by a hard link.
        let is_beside = |(_, other): &&(_, PathBuf)| {
            cfg!(unix) && other.ancestors().nth(2) == self.folder.parent()
        };
        if let Some((file, other)) = own.values().find(is_beside) {
            if is_at(file, other).unwrap_or(false) && fs::hard_link(other, &path).is_ok() {
                return Ok(Arc::clone(file));
            }
        }
        let file = modes.open_or_create(&path)?;
        lock(&file)?;
        match is_at(&file, &path)? {
            true => Ok(Arc::new(file)),
            false => Err(io::Error::other("its member's file keeps being removed")),
        }
    }

    /// Removes the files that crashes left. Holding each one's lock meanwhile keeps a member that
    /// is just starting from trusting a file that is about to go.
    fn clear_the_dead(&self, own: &OwnFiles) {
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let id = (name.to_str()).and_then(|name| u64::from_str_radix(name, 16).ok());
            if id.is_some_and(|id| !own.contains_key(&id)) {
                if let Ok(file) = open_to_write(&entry.path()) {
                    if lock(&file).is_ok() {
                        _ = fs::remove_file(entry.path());
                    }
                }
            }
        }
    }

    /// Whether the member with this id, in any process, holds its lock.
    pub(super) fn is_taken(&self, id: u64) -> io::Result<bool> {
        let path = self.path_of(id);
        if let Some((file, _)) = own_files().get(&id) {
            // It may be a member of the file that this one is a copy of.
            return is_at(file, &path);
        }
        match open_to_read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            file => is_locked(&file?),
        }
    }

    pub(super) fn is_in_place(&self) -> bool {
        self.is_taken(self.id).unwrap_or(true)
    }

    fn path_of(&self, id: u64) -> PathBuf {
        self.folder.join(format!("{id:016x}"))
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        if self.process.is_current() {
            // While the link is there it must count as this process's own, or a thread could open and close it.
            let mut own = own_files();
            own.remove(&self.id);
            _ = fs::remove_file(self.path_of(self.id));
            drop(own);
            // This succeeds only for the last to leave.
            _ = fs::remove_dir(&self.folder);
        }
    }
}

#[cfg(unix)]
fn lock(file: &File) -> io::Result<()> {
    lock_command(file, libc::F_SETLK, 0).map(drop)
}

#[cfg(unix)]
fn is_locked(file: &File) -> io::Result<bool> {
    lock_command(file, libc::F_GETLK, 0)
}

#[cfg(windows)]
fn lock(file: &File) -> io::Result<()> {
    match advisory::try_lock(file)? {
        true => Ok(()),
        false => Err(io::ErrorKind::WouldBlock.into()),
    }
}

/// A shared lock, so that two who ask do not take each other for the member.
#[cfg(windows)]
fn is_locked(file: &File) -> io::Result<bool> {
    match advisory::try_lock_shared(file)? {
        true => advisory::unlock(file).map(|()| false),
        false => Ok(true),
    }
}
