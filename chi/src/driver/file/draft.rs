//! An entry's file, written but not yet in its place.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::envelope::{NO_VALUE, Trailer, Value};
use super::layout::{DRAFT_SUFFIX, Id, LEASE_SUFFIX, Layout};
use super::lock::Lock;
use super::lockable::Lockable;
use super::{lease, sys};
use crate::base::Result;
use crate::driver::disk::IoContext;
use crate::driver::{Hints, LeaseToken};

pub(super) struct Draft {
    pub(super) id: Id,
    pub(super) trailer: Trailer,
    lease: Option<LeaseToken>,
    file: Arc<Lockable>,
    /// The draft's own name, which goes when it is dropped. One in a lease's file starts with none.
    path: Option<PathBuf>,
}

impl Draft {
    /// Writes a new file. Its lock shows that it is not abandoned.
    pub(super) fn write(layout: &Layout, key: &[u8], value: Value, hints: &Hints) -> Result<Self> {
        let trailer = Trailer::new(key, value, hints, Id::random().0);
        let path = layout.work_file(Id(trailer.nonce), DRAFT_SUFFIX);
        let file = Lockable::open(&path, |path| layout.modes.create_new(path));
        let draft = Self {
            id: Id::of(key),
            trailer,
            lease: hints.lease,
            file: Arc::new(file.context("create", &path)?),
            path: Some(path.clone()),
        };
        let fill = || match draft.file.try_lock()? {
            true => trailer.write_entry(&draft.file, key, value),
            // It is being removed as abandoned, so the write starts over as for any lost file.
            false => Err(io::ErrorKind::NotFound.into()),
        };
        fill().context("write", &path)?;
        Ok(draft)
    }

    /// Writes into the `file` of the lease `token`, which saves making and deleting a second one.
    pub(super) fn write_into_lease(
        (token, file): (LeaseToken, Arc<Lockable>),
        key: &[u8],
        value: Value,
        hints: &Hints,
    ) -> io::Result<Self> {
        let write = |value| {
            let trailer = Trailer::new(key, value, hints, token.get());
            trailer.write_entry(&file, key, value).map(|()| trailer)
        };
        // The lease has to outlast a failure, so it gets its empty value back.
        let trailer =
            write(value).inspect_err(|_| _ = file.set_len(0).and_then(|()| write(NO_VALUE)))?;
        Ok(Self {
            id: Id::of(key),
            trailer,
            lease: Some(token),
            file,
            path: None,
        })
    }

    /// Whether its lease, if it has one, still stands.
    pub(super) fn may_publish(&self, layout: &Layout, lock: &Lock) -> Result<bool> {
        let Some(token) = self.lease else {
            return Ok(true);
        };
        // The lease's own file proves it without being read, for as long as it has its name.
        let lease = layout.work_file(self.id, LEASE_SUFFIX);
        let is_the_lease = self.path.is_none() && sys::is_at(&self.file, &lease);
        Ok(is_the_lease || lease::stands(layout, lock, self.id, token)?)
    }

    /// Makes this the entry; its lease must stand. The old file may be left for `drop`, which can
    /// run without the lock.
    pub(super) fn publish(&mut self, layout: &Layout, _: &Lock) -> Result<()> {
        let target = layout.entry(self.id);
        layout.create_levels(self.id)?;
        let path = match self.path.clone() {
            Some(path) => path,
            None => {
                let lease = layout.work_file(self.id, LEASE_SUFFIX);
                if fs::hard_link(&lease, &target).is_ok() {
                    return Ok(());
                }
                let path = layout.work_file(Id::random(), DRAFT_SUFFIX);
                self.path = Some(path.clone());
                let copy = |_| {
                    io::copy(
                        &mut File::open(&lease)?,
                        &mut layout.modes.create_new(&path)?,
                    )
                };
                (fs::hard_link(&lease, &path).or_else(|error| copy(error).map(drop)))
                    .context("write", &path)?;
                path
            }
        };
        // Where locks are mandatory, this one would keep readers out.
        if !cfg!(unix) {
            self.file.unlock().context("unlock", &path)?;
        }
        match target.symlink_metadata() {
            Ok(old) if old.is_file() && sys::try_swap(&path, &target) => return Ok(()),
            Ok(old) if old.is_dir() => {
                layout.remove_entry(self.id, layout.depth)?;
                layout.create_levels(self.id)?;
            }
            _ => {}
        }
        layout.replace(&path, &target).context("write", &target)?;
        self.path = None;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            _ = fs::remove_file(path);
        }
    }
}
