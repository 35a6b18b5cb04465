//! One file per entry. `docs/format/file.md` describes what is on the disk.
//!
//! A read opens one file and takes no lock. A write fills a draft, and takes the namespace's lock
//! only to rename it and to note it in the index.

mod anchor;
mod damage;
mod draft;
mod envelope;
mod header;
mod holder;
mod index;
mod layout;
mod lease;
mod lock;
mod lockable;
mod namespace;
mod quota;
pub(crate) mod root;
mod sys;
#[cfg(test)]
mod tests;
mod tree;
mod upkeep;
mod words;

use std::sync::Arc;
use std::time::SystemTime;

use self::draft::Draft;
use self::envelope::{NO_VALUE, Open, Trailer, Value, if_sound};
use self::index::Index;
use self::layout::{Id, LEASE_SUFFIX, NAMESPACE_SUFFIX, named_folders};
use self::namespace::Namespace;
use super::disk::IoContext;
use super::{
    Capabilities, Change, Claim, Discardable, Discarded, Driver, Hints, LeaseToken, Over, Settings,
    Stored, Usage, Write,
};
use crate::base::Result;

/// Whether anything has been stored in the namespace.
pub(crate) fn exists(settings: &Settings) -> bool {
    layout::Layout::new(settings).is_ok_and(|layout| layout.folder.is_dir())
}

/// Checks the options. Nothing is read or created until the driver is used.
pub(crate) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    Ok(Box::new(FileDriver {
        namespace: Arc::new(Namespace::new(settings)?),
        is_size_aware: settings.is_size_aware,
    }))
}

struct FileDriver {
    namespace: Arc<Namespace>,
    is_size_aware: bool,
}

type Found = Option<(Vec<u8>, Trailer)>;
type Decide<'a> = dyn FnMut(Option<&[u8]>) -> Change + 'a;

impl FileDriver {
    /// For a caller that does not hold the lock.
    fn read(&self, key: &[u8], open: Open) -> Result<Found> {
        let read = || self.read_once(key, open);
        match read()? {
            // There a writer may leave the name free for a moment, while it holds the lock.
            None if cfg!(windows) => self.namespace.between_writes(read).unwrap_or(Ok(None)),
            found => Ok(found),
        }
    }

    fn read_once(&self, key: &[u8], open: Open) -> Result<Found> {
        envelope::read(&self.namespace.layout.entry(Id::of(key)), key, open)
    }

    fn draft(&self, key: &[u8], value: Value, hints: &Hints) -> Result<Draft> {
        Draft::write(&self.namespace.layout, key, value, hints)
    }

    /// Like [`draft`](Self::draft), but in the file of the lease if that is still blank.
    fn draft_leased(&self, key: &[u8], value: Value, hints: &Hints) -> Result<Draft> {
        let id = Id::of(key);
        let take_blank = |token| Some((token, self.namespace.blank_leases.take(id, token)?));
        match hints.lease.and_then(take_blank) {
            Some(lease) => Draft::write_into_lease(lease, key, value, hints)
                .context("write", &self.namespace.layout.work_file(id, LEASE_SUFFIX)),
            None => self.draft(key, value, hints),
        }
    }

    fn write(&self, write: &Write) -> Result<Option<Stored>> {
        let path = || self.namespace.layout.entry(Id::of(write.key));
        self.namespace.creating(|| {
            let mut draft =
                self.draft_leased(write.key, [write.value, write.rest], &write.hints)?;
            self.namespace.with_index(|index| {
                let start = || if_sound(envelope::read_start(&path(), write.key, Over::LEN));
                let is_admitted =
                    *write.over == Over::Anything || write.over.admits(start()?.as_deref());
                is_admitted.then(|| index.put(&mut draft)).transpose()
            })
        })
    }

    /// Updates without holding up other keys. `None` means that another write came between.
    fn try_update(&self, key: &[u8], decide: &mut Decide) -> Result<Option<Stored>> {
        let (namespace, id) = (&self.namespace, Id::of(key));
        let (change, seen) = consult(self.read(key, sys::open_to_peek), decide)?;
        let commit = |draft: Option<&mut Draft>| {
            namespace.with_index(|index| {
                let current = if_sound(envelope::inspect(&namespace.layout.entry(id), id))?;
                if current.map(|envelope| envelope.trailer) != seen {
                    return Ok(None);
                }
                match draft {
                    Some(draft) => index.put(draft).map(Some),
                    None => index.remove(id).map(|()| Some(Stored::Done)),
                }
            })
        };
        match change {
            Change::Keep => Ok(Some(Stored::Done)),
            Change::Remove if namespace.layout.is_absent() => Ok(Some(Stored::Done)),
            Change::Remove => namespace.creating(|| commit(None)),
            Change::Put(value, hints) => {
                namespace.creating(|| commit(Some(&mut self.draft(key, [&value, &[]], &hints)?)))
            }
        }
    }

    /// Updates with the lock held throughout, which no conflict can defeat.
    fn update_locked(&self, index: &mut Index, key: &[u8], decide: &mut Decide) -> Result<Stored> {
        match consult(self.read_once(key, sys::open_to_peek), decide)?.0 {
            Change::Keep => Ok(Stored::Done),
            Change::Remove => index.remove(Id::of(key)).map(|()| Stored::Done),
            Change::Put(value, hints) => index.put(&mut self.draft(key, [&value, &[]], &hints)?),
        }
    }
}

/// The answer of `decide` to what was `read`, and the write that it saw.
fn consult(read: Result<Found>, decide: &mut Decide) -> Result<(Change, Option<Trailer>)> {
    let (value, seen) = if_sound(read)?.unzip();
    Ok((decide(value.as_deref()), seen))
}

impl Driver for FileDriver {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.read(key, sys::open_to_read)?.map(|(value, _)| value);
        if self.is_size_aware && value.is_some() {
            self.namespace.touch(Id::of(key));
        }
        Ok(value)
    }

    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.read(key, sys::open_to_peek)?.map(|(value, _)| value))
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        let (hints, over) = (*hints, &Over::Anything);
        let stored = self.write(&Write {
            key,
            value,
            rest: &[],
            hints,
            over,
        })?;
        Ok(stored.unwrap_or(Stored::Done))
    }

    fn store_if(&self, writes: &[Write]) -> Vec<Result<Option<Stored>>> {
        writes.iter().map(|write| self.write(write)).collect()
    }

    fn update(&self, key: &[u8], decide: &mut Decide) -> Result<Stored> {
        const UNLOCKED_ATTEMPTS: usize = 2;
        for _ in 0..UNLOCKED_ATTEMPTS {
            if let Some(stored) = self.try_update(key, decide)? {
                return Ok(stored);
            }
        }
        let namespace = &self.namespace;
        namespace.creating(|| namespace.with_index(|index| self.update_locked(index, key, decide)))
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        let id = Id::of(key);
        self.namespace.if_present(|index| {
            let revoked = lease::revoke(&self.namespace.layout, index.lock, id);
            index.remove(id).and(revoked)
        })
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        let mut keys = Vec::new();
        self.namespace.scan(|envelope, depth| {
            if depth == self.namespace.layout.depth {
                keys.push(envelope.key);
            }
        })?;
        // A folder that changes while it is listed may show a name twice.
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    fn unlisted_damage(&self) -> Result<Vec<crate::base::Error>> {
        damage::find(&self.namespace.layout)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            pins: true,
            ..Capabilities::new()
        }
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        self.namespace.clear(prefix)
    }

    fn purge(&self, now: SystemTime) -> Result<Option<u64>> {
        self.namespace.purge(now.into()).map(Some)
    }

    fn sweep(&self, now: SystemTime) -> Result<bool> {
        self.namespace.sweep(now.into()).map(|()| true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        let folder = &self.namespace.layout.folder;
        let folders = named_folders(folder.parent().unwrap_or(folder), NAMESPACE_SUFFIX)?;
        Ok(folders.into_iter().map(|(name, _)| name).collect())
    }

    fn usage(&self) -> Result<Usage> {
        match self.namespace.usage() {
            // Someone who may only read cannot lock the index, but can add up the files.
            Err(_) if !self.is_size_aware => self.namespace.measure(),
            usage => usage,
        }
    }

    fn discardable(&self) -> Result<Option<Vec<Discardable>>> {
        self.namespace.discardable().map(Some)
    }

    fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<Option<Vec<Discarded>>> {
        self.namespace
            .discard_to(target, spare.map(Id::of))
            .map(Some)
    }

    fn lease(&self, key: &[u8], token: LeaseToken) -> Result<Claim> {
        holder::claim(&self.namespace, key, token)
    }

    fn lease_holders(&self, keys: &[&[u8]]) -> Result<Vec<Option<LeaseToken>>> {
        let holder = |key: &&[u8]| lease::holder(&self.namespace.layout, Id::of(key));
        keys.iter().map(holder).collect()
    }

    fn check(&self) -> Result<()> {
        self.namespace.creating(|| {
            self.draft(b"", NO_VALUE, &Hints::default())?;
            self.namespace.with_index(|_| Ok(()))
        })
    }
}
