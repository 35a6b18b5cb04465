//! Drafts and leases: files that last only while their owner holds a lock on them.
//!
//! A function that takes a [`Lock`] needs the namespace to stand still.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use fs2::FileExt;

use super::envelope::Trailer;
use super::layout::{Id, Layout, list};
use super::lock::{Lock, try_lock};
use super::sys;
use super::words::WORD;
use crate::base::Result;
use crate::driver::disk::IoContext;
use crate::driver::{Hints, LeaseToken};

const DRAFT_SUFFIX: &str = ".tmp";
const LEASE_SUFFIX: &str = ".lease";

/// An entry's file, written but not yet in its place.
pub(super) struct Draft {
    pub(super) id: Id,
    pub(super) trailer: Trailer,
    pub(super) lease: Option<LeaseToken>,
    file: File,
    path: PathBuf,
    /// Nothing is left at `path`.
    is_moved: bool,
}

impl Draft {
    pub(super) fn write(layout: &Layout, key: &[u8], value: &[u8], hints: &Hints) -> Result<Self> {
        let trailer = Trailer::new(key, value, hints);
        let path = layout.work_file(trailer.nonce, DRAFT_SUFFIX);
        let draft = Self {
            id: Id::of(key),
            trailer,
            lease: hints.lease,
            file: layout.modes.create_new(&path).context("create", &path)?,
            path,
            is_moved: false,
        };
        draft.fill(key, value).context("write", &draft.path)?;
        Ok(draft)
    }

    fn fill(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        if !try_lock(&self.file)? {
            // It is being removed as abandoned, and the write starts over as for any lost file.
            return Err(io::ErrorKind::NotFound.into());
        }
        let mut writer = BufWriter::new(&self.file);
        writer.write_all(value)?;
        writer.write_all(&self.trailer.encode(key))?;
        writer.flush()
    }

    /// Makes this the entry. The old file may be left for `drop`, which can run without the lock.
    pub(super) fn publish(&mut self, layout: &Layout, _: &Lock) -> Result<()> {
        // Where locks are mandatory, this one would keep readers out.
        #[cfg(not(unix))]
        FileExt::unlock(&self.file).context("unlock", &self.path)?;
        let target = layout.entry(self.id);
        layout.create_levels(self.id)?;
        match target.symlink_metadata() {
            Ok(old) if old.is_file() && sys::try_swap(&self.path, &target) => return Ok(()),
            Ok(old) if old.is_dir() => {
                layout.remove_entry(self.id, layout.depth)?;
                layout.create_levels(self.id)?;
            }
            _ => {}
        }
        fs::rename(&self.path, &target).context("write", &target)?;
        self.is_moved = true;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_moved {
            _ = fs::remove_file(&self.path);
        }
    }
}

/// Creates the lease on `key`, unless it has a live holder. It lasts while the file is open.
pub(super) fn take_lease(
    layout: &Layout,
    _: &Lock,
    key: &[u8],
    token: LeaseToken,
) -> Result<Option<File>> {
    let path = layout.work_file(Id::of(key), LEASE_SUFFIX);
    let take = || {
        let mut file = match layout.modes.create_new(&path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                if !remove_if_abandoned(&path)? {
                    return Ok(None);
                }
                layout.modes.create_new(&path)?
            }
            created => created?,
        };
        file.write_all(&[&token.get().to_le_bytes(), key].concat())
            // A shared lock, because a mandatory exclusive one would hide the token.
            .and_then(|()| FileExt::try_lock_shared(&file))
            .inspect_err(|_| _ = fs::remove_file(&path))?;
        Ok(Some(file))
    };
    take().context("take the lease", &path)
}

/// Whether the lease on `id` is still that of `token`.
pub(super) fn lease_stands(layout: &Layout, _: &Lock, id: Id, token: LeaseToken) -> Result<bool> {
    let path = layout.work_file(id, LEASE_SUFFIX);
    let mut holder = [0; WORD];
    match sys::open_to_read(&path).and_then(|mut file| file.read(&mut holder)) {
        Ok(_) => Ok(u64::from_le_bytes(holder) == token.get()),
        Err(error) if sys::is_absent(&error) => Ok(false),
        Err(error) => Err(error).context("read", &path),
    }
}

pub(super) fn end_lease(layout: &Layout, _: &Lock, id: Id) -> Result<()> {
    let path = layout.work_file(id, LEASE_SUFFIX);
    sys::unlink(&path).context("remove", &path)
}

/// Ends the leases on the keys that start with `prefix`, and any whose key is in doubt.
pub(super) fn end_leases(layout: &Layout, lock: &Lock, prefix: &[u8]) -> Result<()> {
    for (name, kind) in list(&layout.work)? {
        let Some(id) = Id::in_name(&name, LEASE_SUFFIX).filter(|_| kind.is_file()) else {
            continue;
        };
        let content = fs::read(layout.work.join(name)).unwrap_or_default();
        let key = content.get(WORD..).filter(|key| Id::of(key) == id);
        if key.is_none_or(|key| key.starts_with(prefix)) {
            end_lease(layout, lock, id)?;
        }
    }
    Ok(())
}

/// Removes the drafts and leases whose owners have died.
pub(super) fn remove_abandoned(layout: &Layout, _: &Lock) -> Result<()> {
    for (name, kind) in list(&layout.work)? {
        let has_suffix = |suffix| Id::in_name(&name, suffix).is_some();
        if kind.is_file() && (has_suffix(DRAFT_SUFFIX) || has_suffix(LEASE_SUFFIX)) {
            let path = layout.work.join(name);
            match remove_if_abandoned(&path) {
                // Another user's, and there is no telling whether it is in use.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
                outcome => _ = outcome.context("remove", &path)?,
            }
        }
    }
    Ok(())
}

/// Returns whether `path` is now free.
fn remove_if_abandoned(path: &Path) -> io::Result<bool> {
    match sys::open_to_write(path) {
        Ok(file) if try_lock(&file)? => sys::unlink(path).map(|()| true),
        Ok(_) => Ok(false),
        Err(error) if sys::is_absent(&error) => Ok(true),
        Err(error) => Err(error),
    }
}
