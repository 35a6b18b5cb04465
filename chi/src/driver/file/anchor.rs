//! Leases that cost no descriptor.
//!
//! A lock belongs to a file, not to its name. So any number of leases can be hard links to one
//! locked file, an *anchor*, and to other processes each looks held. Their tokens are kept here.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::layout::{DRAFT_SUFFIX, Id, Layout};
use super::lock::Lock;
use super::lockable::Lockable;
use super::sys::{self, FileId};
use crate::base::fork::{PerProcess, Process};
use crate::driver::LeaseToken;
use crate::driver::disk::Modes;

/// One serves a root until its file system allows it no more links, which is after tens of thousands.
const MAX_ANCHORS: usize = 16;

/// A key in a namespace, which is known by its index so that two paths to it are one.
type Place = (FileId, Id);

#[derive(Default)]
struct Table {
    anchors: Vec<Weak<Anchor>>,
    /// The latest link that this process made at each place. It may have been revoked since.
    links: HashMap<Place, (LeaseToken, FileId)>,
}

fn table() -> MutexGuard<'static, Table> {
    static TABLE: PerProcess<Mutex<Table>> = PerProcess::new();
    (TABLE.get_or_init(Mutex::default).lock()).unwrap_or_else(PoisonError::into_inner)
}

/// It has a draft's name, so it is tidied away like one if this process dies.
struct Anchor {
    path: PathBuf,
    id: FileId,
    /// The folder of the namespaces that it serves, and their permissions.
    serves: (Option<PathBuf>, Modes),
    owner: Process,
    _locked: Lockable,
}

impl Anchor {
    fn create(layout: &Layout, _: &Lock) -> io::Result<Self> {
        let path = layout.work_file(Id::random(), DRAFT_SUFFIX);
        let file = Lockable::open(&path, |path| layout.modes.create_new(path))?;
        fs2::FileExt::try_lock_shared(&*file)?;
        Ok(Self {
            path,
            id: sys::file_id(&file.metadata()?).ok_or(io::ErrorKind::Unsupported)?,
            serves: audience(layout),
            owner: Process::current(),
            _locked: file,
        })
    }
}

fn audience(layout: &Layout) -> (Option<PathBuf>, Modes) {
    (layout.folder.parent().map(Path::to_owned), layout.modes)
}

impl Drop for Anchor {
    fn drop(&mut self) {
        if self.owner.is_current() {
            _ = fs::remove_file(&self.path);
        }
    }
}

/// A lease that is a link to an anchor.
pub(super) struct Link {
    place: Place,
    token: LeaseToken,
    _anchor: Arc<Anchor>,
}

impl Link {
    /// Makes the lease at `path`, which is free. `None` if there can be no such link.
    pub(super) fn create(
        layout: &Layout,
        lock: &Lock,
        path: &Path,
        id: Id,
        token: LeaseToken,
    ) -> io::Result<Option<Self>> {
        let Some(place) = place(lock, id) else {
            return Ok(None);
        };
        let anchors: Vec<_> = {
            let mut table = table();
            table.anchors.retain(|anchor| anchor.strong_count() > 0);
            table.anchors.iter().filter_map(Weak::upgrade).collect()
        };
        let audience = audience(layout);
        let links = |anchor: &Anchor| {
            anchor.serves == audience && fs::hard_link(&anchor.path, path).is_ok()
        };
        let anchor = match anchors.iter().rfind(|anchor| links(anchor)) {
            Some(anchor) => Arc::clone(anchor),
            None if anchors.len() >= MAX_ANCHORS => return Ok(None),
            None => {
                let anchor = Arc::new(Anchor::create(layout, lock)?);
                if !links(&anchor) {
                    return Ok(None);
                }
                table().anchors.push(Arc::downgrade(&anchor));
                anchor
            }
        };
        table().links.insert(place, (token, anchor.id));
        Ok(Some(Self {
            place,
            token,
            _anchor: anchor,
        }))
    }

    /// Removes the lease at `path`, unless it is by now another's.
    pub(super) fn release(self, path: &Path) {
        if is_linked(self.place, self.token, path) {
            _ = sys::unlink(path);
        }
        let mut table = table();
        if (table.links.get(&self.place)).is_some_and(|(token, _)| *token == self.token) {
            table.links.remove(&self.place);
        }
    }
}

/// Whether the lease at `path` is a link that this process made for `token`.
pub(super) fn stands(lock: &Lock, path: &Path, id: Id, token: LeaseToken) -> bool {
    place(lock, id).is_some_and(|place| is_linked(place, token, path))
}

fn place(lock: &Lock, id: Id) -> Option<Place> {
    Some((sys::file_id(&lock.file().metadata().ok()?)?, id))
}

fn is_linked(place: Place, token: LeaseToken, path: &Path) -> bool {
    let link = table().links.get(&place).copied();
    link.is_some_and(|(latest, anchor)| latest == token && sys::is_named(anchor, path))
}
