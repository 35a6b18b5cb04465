//! Leases, and the files that dead processes leave.
//!
//! A lease is a file in the form of an entry, whose nonce is the token, or a link to an
//! [anchor]. It lasts while it has its name and its holder's lock.
//!
//! A function that takes a [`Lock`] needs the namespace to stand still.

use std::fs;
use std::io;
use std::path::Path;

use fs2::FileExt;

use super::envelope::{self, NO_VALUE, Trailer, if_sound};
use super::layout::{DRAFT_SUFFIX, Id, LEASE_SUFFIX, Layout, list};
use super::lock::Lock;
use super::lockable::Lockable;
use super::{anchor, sys};
use crate::base::Result;
use crate::driver::disk::IoContext;
use crate::driver::{Hints, LeaseToken};

/// Creates the lease on `key` at `path`, unless it has a live holder.
pub(super) fn create(
    layout: &Layout,
    _: &Lock,
    path: &Path,
    key: &[u8],
    token: LeaseToken,
) -> io::Result<Option<Lockable>> {
    let create = || Lockable::open(path, |path| layout.modes.create_new(path));
    let file = match create() {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            if !remove_if_abandoned(layout, path)? {
                return Ok(None);
            }
            create()?
        }
        created => created?,
    };
    Trailer::new(key, NO_VALUE, &Hints::default(), token.get())
        .write_entry(&file, key, NO_VALUE)
        // A shared lock, because a mandatory exclusive one would hide the token.
        .and_then(|()| FileExt::try_lock_shared(&*file))
        .inspect_err(|_| _ = fs::remove_file(path))?;
    Ok(Some(file))
}

/// Whether the lease on `id` is still that of `token`.
pub(super) fn stands(layout: &Layout, lock: &Lock, id: Id, token: LeaseToken) -> Result<bool> {
    let path = layout.work_file(id, LEASE_SUFFIX);
    if anchor::stands(lock, &path, id, token) {
        return Ok(true);
    }
    Ok(holder(layout, id)? == Some(token))
}

/// The token in the file of the lease on `id`. A link to an anchor has none.
pub(super) fn holder(layout: &Layout, id: Id) -> Result<Option<LeaseToken>> {
    let lease = if_sound(envelope::inspect(&layout.work_file(id, LEASE_SUFFIX), id))?;
    Ok(lease.and_then(|lease| LeaseToken::new(lease.trailer.nonce)))
}

/// Removes the file of the lease on `id`, unless someone holds it.
pub(super) fn tidy(layout: &Layout, _: &Lock, id: Id) -> Result<()> {
    let path = layout.work_file(id, LEASE_SUFFIX);
    remove_if_abandoned(layout, &path)
        .map(drop)
        .context("remove", &path)
}

pub(super) fn revoke(layout: &Layout, _: &Lock, id: Id) -> Result<()> {
    let path = layout.work_file(id, LEASE_SUFFIX);
    layout.unlink(&path).context("remove", &path)
}

/// Revokes the leases on the keys that start with `prefix`, and any whose key is in doubt.
pub(super) fn revoke_all(layout: &Layout, lock: &Lock, prefix: &[u8]) -> Result<()> {
    for (name, kind) in list(&layout.work)? {
        let Some(id) = Id::in_name(&name, LEASE_SUFFIX).filter(|_| kind.is_file()) else {
            continue;
        };
        let lease = envelope::inspect(&layout.work.join(name), id)
            .ok()
            .flatten();
        if lease.is_none_or(|lease| lease.key.starts_with(prefix)) {
            revoke(layout, lock, id)?;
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
            match remove_if_abandoned(layout, &path) {
                // Another user's, and there is no telling whether it is in use.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
                outcome => _ = outcome.context("remove", &path)?,
            }
        }
    }
    Ok(())
}

/// Returns whether `path` is now free, even if its last holder has yet to close it.
pub(super) fn remove_if_abandoned(layout: &Layout, path: &Path) -> io::Result<bool> {
    match Lockable::open(path, sys::open_to_write) {
        Ok(file) if file.try_lock()? => layout.unlink(path).map(|()| true),
        Ok(_) => Ok(false),
        Err(error) if sys::is_absent(&error) => Ok(true),
        Err(error) => Err(error),
    }
}
