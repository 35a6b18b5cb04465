//! Leases, and the files that dead processes leave.
//!
//! A lease is a file in the form of an entry, whose nonce is the token, or a link to an
//! [anchor]. It lasts while it has its name and its holder's lock. A link is empty, so its key and
//! token are in a *note* beside it, which has that form and no lock.
//!
//! A function that takes a [`Lock`] needs the namespace to stand still.

use std::fs;
use std::io;
use std::path::Path;

use fs2::FileExt;

use super::envelope::{self, Envelope, NO_VALUE, Trailer, if_sound};
use super::layout::{DRAFT_SUFFIX, Id, LEASE_SUFFIX, Layout, NOTE_SUFFIX, list};
use super::lock::Lock;
use super::lockable::Lockable;
use super::{anchor, sys};
use crate::base::{ErrorKind, Result};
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
    write_blank(&file, key, token)
        // A shared lock, because a mandatory exclusive one would hide the token.
        .and_then(|()| FileExt::try_lock_shared(&*file))
        .inspect_err(|_| _ = fs::remove_file(path))?;
    Ok(Some(file))
}

/// Describes the link that was just made for `key`.
pub(super) fn write_note(
    layout: &Layout,
    _: &Lock,
    key: &[u8],
    token: LeaseToken,
) -> io::Result<()> {
    let path = layout.work_file(Id::of(key), NOTE_SUFFIX);
    sys::unlink(&path)?;
    write_blank(&layout.modes.create_new(&path)?, key, token)
}

/// Removes the note on `id`, unless it is by now that of another token.
pub(super) fn remove_note(layout: &Layout, id: Id, token: LeaseToken) {
    let path = layout.work_file(id, NOTE_SUFFIX);
    if !matches!(token_in(envelope::inspect(&path, id)), Ok(Some(other)) if other != token) {
        _ = sys::unlink(&path);
    }
}

fn write_blank(file: &fs::File, key: &[u8], token: LeaseToken) -> io::Result<()> {
    Trailer::new(key, NO_VALUE, &Hints::default(), token.get()).write_entry(file, key, NO_VALUE)
}

/// Whether the lease on `id` is still that of `token`.
pub(super) fn stands(layout: &Layout, lock: &Lock, id: Id, token: LeaseToken) -> Result<bool> {
    let path = layout.work_file(id, LEASE_SUFFIX);
    if anchor::stands(lock, &path, id, token) {
        return Ok(true);
    }
    // A note is no proof, as it outlasts a lease that is revoked.
    Ok(token_in(envelope::inspect(&path, id))? == Some(token))
}

/// The token of the lease on `id`.
pub(super) fn holder(layout: &Layout, id: Id) -> Result<Option<LeaseToken>> {
    token_in(inspect(layout, id))
}

/// What the file of the lease on `id` says, or else its note.
fn inspect(layout: &Layout, id: Id) -> Result<Option<Envelope>> {
    let read = |suffix| envelope::inspect(&layout.work_file(id, suffix), id);
    match read(LEASE_SUFFIX) {
        // A link is empty, which reads as damage.
        Err(error) if error.kind() == ErrorKind::Damaged => read(NOTE_SUFFIX),
        lease => lease,
    }
}

fn token_in(read: Result<Option<Envelope>>) -> Result<Option<LeaseToken>> {
    Ok(if_sound(read)?.and_then(|lease| LeaseToken::new(lease.trailer.nonce)))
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
        let lease = inspect(layout, id).ok().flatten();
        if lease.is_none_or(|lease| lease.key.starts_with(prefix)) {
            revoke(layout, lock, id)?;
        }
    }
    Ok(())
}

/// Removes the drafts, leases and notes whose owners have died.
pub(super) fn remove_abandoned(layout: &Layout, _: &Lock) -> Result<()> {
    for (name, kind) in list(&layout.work)? {
        let id = |suffix| Id::in_name(&name, suffix).filter(|_| kind.is_file());
        let path = layout.work.join(&name);
        let outcome = match id(NOTE_SUFFIX) {
            Some(id) => remove_if_abandoned(layout, &layout.work_file(id, LEASE_SUFFIX))
                .and_then(|is_free| if is_free { sys::unlink(&path) } else { Ok(()) }),
            None if id(DRAFT_SUFFIX).or(id(LEASE_SUFFIX)).is_none() => continue,
            None => remove_if_abandoned(layout, &path).map(drop),
        };
        match outcome {
            // Another user's, and there is no telling whether it is in use.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            outcome => outcome.context("remove", &path)?,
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
