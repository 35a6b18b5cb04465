//! A lease in the hands of the caller who is computing its key.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::anchor::Link;
use super::layout::{Id, LEASE_SUFFIX};
use super::lease;
use super::lockable::Lockable;
use super::namespace::Namespace;
use super::quota::WRITERS;
use crate::base::Result;
use crate::base::fork::{PerProcess, Process};
use crate::driver::disk::IoContext;
use crate::driver::{Claim, LeaseToken};

/// How many leases of a process have a file of their own, which the value is then written into.
/// The others are [links](Link). Outside Unix there are no such links, and no lack of handles.
const MAX_OPEN: usize = if cfg!(unix) { 8 } else { usize::MAX };

static OPEN: PerProcess<AtomicUsize> = PerProcess::new();

/// One of the [`MAX_OPEN`].
struct Permit(&'static AtomicUsize);

impl Permit {
    fn take() -> Option<Self> {
        let open = OPEN.get_or_init(AtomicUsize::default);
        let one_more = |open| (open < MAX_OPEN).then(|| open + 1);
        (open.fetch_update(Relaxed, Relaxed, one_more).ok()).map(|_| Self(open))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

type Files = HashMap<(Id, LeaseToken), Arc<Lockable>>;

/// The files of the leases that one driver holds and has not yet stored a value in.
#[derive(Default)]
pub(super) struct BlankLeases(PerProcess<Mutex<Files>>);

impl BlankLeases {
    pub(super) fn take(&self, id: Id, token: LeaseToken) -> Option<Arc<Lockable>> {
        self.files().remove(&(id, token))
    }

    fn files(&self) -> MutexGuard<'_, Files> {
        (self.0.get_or_init(Mutex::default).lock()).unwrap_or_else(PoisonError::into_inner)
    }
}

enum Hold {
    Open {
        file: Arc<Lockable>,
        _permit: Permit,
    },
    Linked(Link),
}

struct Holder {
    namespace: Arc<Namespace>,
    id: Id,
    token: LeaseToken,
    owner: Process,
    hold: Option<Hold>,
}

/// Takes the lease on `key`, unless it has a live holder.
pub(super) fn claim(namespace: &Arc<Namespace>, key: &[u8], token: LeaseToken) -> Result<Claim> {
    let (layout, id) = (&namespace.layout, Id::of(key));
    let path = layout.work_file(id, LEASE_SUFFIX);
    namespace.creating(|| {
        let lock = namespace.lock()?;
        let take = || {
            Ok(match Permit::take() {
                Some(_permit) => match lease::create(layout, &lock, &path, key, token)? {
                    Some(file) => Ok(Hold::Open {
                        file: Arc::new(file),
                        _permit,
                    }),
                    None => Err(Claim::Busy),
                },
                None if !lease::remove_if_abandoned(layout, &path)? => Err(Claim::Busy),
                None => (Link::create(layout, &lock, &path, id, token)?)
                    .map(Hold::Linked)
                    .ok_or(Claim::Unsupported),
            })
        };
        let hold = match take().context("take the lease", &path)? {
            Ok(hold) => hold,
            Err(refusal) => return Ok(refusal),
        };
        match &hold {
            // Where locks are mandatory, the lease's own lock forbids writing to its file.
            Hold::Open { .. } if !cfg!(unix) => {}
            Hold::Open { file, .. } => {
                (namespace.blank_leases.files()).insert((id, token), Arc::clone(file));
            }
            // Without its note the lease still holds, though any clear revokes it.
            Hold::Linked(_) => _ = lease::write_note(layout, &lock, key, token),
        }
        Ok(Claim::Granted(Box::new(Holder {
            namespace: Arc::clone(namespace),
            id,
            token,
            owner: Process::current(),
            hold: Some(hold),
        })))
    })
}

impl Drop for Holder {
    fn drop(&mut self) {
        // In a forked child, the lease is still the parent's.
        let Some(hold) = self.hold.take().filter(|_| self.owner.is_current()) else {
            return;
        };
        let Self { namespace, id, .. } = &*self;
        match hold {
            Hold::Open { file, _permit } => {
                namespace.blank_leases.take(*id, self.token);
                // The key is free from here on, as after the holder's death. The rest is tidiness.
                _ = file.unlock();
                drop((file, _permit));
                let _admission = WRITERS.admit();
                if let Ok(lock) = namespace.lock() {
                    _ = lease::tidy(&namespace.layout, &lock, *id);
                }
            }
            Hold::Linked(link) => {
                let _admission = WRITERS.admit();
                // Without the lock it could remove a newer lease, which costs less than to stay.
                let _lock = namespace.lock();
                link.release(&namespace.layout.work_file(*id, LEASE_SUFFIX));
                lease::remove_note(&namespace.layout, *id, self.token);
            }
        }
    }
}
