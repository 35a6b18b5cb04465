//! The driver's calls, in terms of buckets.

use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::RwLock;

use super::access::FileAccess;
use super::bucket::{BucketWriter, HashedKey, ListedEntry, Recency};
use super::lease::Grant;
use super::mapping::Mapping;
use super::place::FilePlace;
use crate::base::fork::PerProcess;
use crate::base::{Error, ErrorKind, Result, Timestamp};
use crate::driver::disk::IoContext;
use crate::driver::{
    Capabilities, Change, Claim, Discarded, Driver, Geometry, Hints, LeaseToken, Settings, Stored,
    Usage,
};

pub(super) struct MappedStore {
    /// Replaced when the file is. This lock is never held while waiting for a bucket. A forked
    /// child has one of its own, and opens the file again: its parent's may be held for good.
    mapping: PerProcess<RwLock<Option<Arc<Mapping>>>>,
    access: FileAccess,
}

impl MappedStore {
    pub(super) fn open(place: FilePlace, settings: &Settings) -> Result<Self> {
        let store = Self {
            mapping: PerProcess::new(),
            access: FileAccess::new(place, settings)?,
        };
        store.reopen().map(|_| store)
    }

    /// The mapping that this process last opened.
    fn last_mapping(&self) -> Result<Arc<Mapping>> {
        let last = self.mapping.get().and_then(|last| last.read().clone());
        last.map_or_else(|| self.reopen(), Ok)
    }

    /// A mapping to take locks in. While all is well it seldom costs a system call.
    pub(super) fn mapping(&self) -> Result<Arc<Mapping>> {
        let mapping = self.last_mapping()?;
        if mapping.is_due() {
            return self.verified_mapping();
        }
        self.unless_outdated(mapping)
    }

    /// Like [`mapping`](Self::mapping), but at once notices a file that was deleted or cut short.
    fn verified_mapping(&self) -> Result<Arc<Mapping>> {
        let (mapping, path) = (self.last_mapping()?, &self.access.place.path);
        let is_in_place = mapping.is_in_place().context("examine", path)?;
        if is_in_place && (!mapping.is_due() || mapping.renew_trust(path)) {
            return self.unless_outdated(mapping);
        }
        self.reopen()
    }

    fn unless_outdated(&self, mapping: Arc<Mapping>) -> Result<Arc<Mapping>> {
        if mapping.is_current() {
            return Ok(mapping);
        }
        self.reopen()
    }

    #[cold]
    fn reopen(&self) -> Result<Arc<Mapping>> {
        let mapping = self.access.open()?;
        *self.mapping.get_or_init(RwLock::default).write() = Some(mapping.clone());
        Ok(mapping)
    }

    #[inline]
    fn read(&self, key: &[u8], recency: Recency) -> Result<Option<Vec<u8>>> {
        let key = HashedKey::new(key);
        let read_unlocked = || {
            let last = self.mapping.get()?.read();
            let mapping = (last.as_ref()).filter(|it| it.is_current() && !it.is_due())?;
            mapping.read_unlocked(key, recency)
        };
        match read_unlocked() {
            Some(answer) => Ok(answer),
            None => self.read_with_care(key, recency),
        }
    }

    #[cold]
    fn read_with_care(&self, key: HashedKey, recency: Recency) -> Result<Option<Vec<u8>>> {
        let mapping = self.mapping()?;
        if let Some(answer) = mapping.read_unlocked(key, recency) {
            return Ok(answer);
        }
        let number = mapping.bucket_of(key);
        self.access.locked(&mapping, number, |writer| {
            let value = writer.get(key, recency)?;
            // The entry that was dropped may be this one, so the caller hears of it directly.
            match writer
                .news
                .lost
                .take_if(|lost| value.is_none() && *lost > 0)
            {
                Some(lost) => Err(self.access.bucket_damage(number, lost)),
                None => Ok(value),
            }
        })
    }

    /// Runs `work` on each bucket in turn. One that fails does not keep it from the others.
    fn each_bucket(&self, mut work: impl FnMut(&mut BucketWriter) -> Result<()>) -> Result<()> {
        let mapping = self.verified_mapping()?;
        let mut outcome = Ok(());
        for number in 0..mapping.buckets() {
            outcome = outcome.and(self.access.locked(&mapping, number, &mut work));
        }
        outcome
    }

    fn entries(&self) -> Result<Vec<ListedEntry>> {
        let mut entries = Vec::new();
        self.each_bucket(|writer| writer.entries().map(|found| entries.extend(found)))?;
        Ok(entries)
    }

    /// Removes the unpinned entries that `is_doomed` picks, and counts them.
    fn remove_where(
        writer: &mut BucketWriter,
        is_doomed: impl Fn(&ListedEntry) -> bool,
    ) -> Result<u64> {
        let mut removed = 0;
        for entry in writer.entries()? {
            if is_doomed(&entry) && writer.remove_unpinned(HashedKey::new(&entry.key))? {
                removed += 1;
            }
        }
        Ok(removed)
    }
}

impl Driver for MappedStore {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(key, Recency::Refresh)
    }

    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(key, Recency::Leave)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        let (key, mapping) = (HashedKey::new(key), self.verified_mapping()?);
        let put = |writer: &mut BucketWriter| writer.put(key, value, hints);
        self.access.locked(&mapping, mapping.bucket_of(key), put)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        // A hit on an entry with a use count is an update, so this makes no system call either.
        let (key, mapping) = (HashedKey::new(key), self.mapping()?);
        self.access
            .locked(&mapping, mapping.bucket_of(key), |writer| {
                match decide(writer.get(key, Recency::Leave)?.as_deref()) {
                    Change::Keep => Ok(Stored::Done),
                    // `decide` forked, and the lock is the parent's.
                    _ if mapping.member.is_inherited() => Err(Error::new(
                        ErrorKind::Store,
                        "a forked child cannot finish its parent's update",
                    )),
                    Change::Put(value, hints) => writer.put(key, &value, &hints),
                    Change::Remove => writer.remove(key).map(|()| Stored::Done),
                }
            })
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        let (key, mapping) = (HashedKey::new(key), self.verified_mapping()?);
        self.access
            .locked(&mapping, mapping.bucket_of(key), |writer| {
                writer.leases.revoke(key.hash);
                writer.remove(key)
            })
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.entries()?.into_iter().map(|entry| entry.key).collect())
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            pins: true,
            ..Capabilities::new()
        }
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        self.each_bucket(|writer| {
            // A pinned entry stays, and its lease keeps two processes from writing it back at once.
            let pinned = writer
                .entries()?
                .into_iter()
                .filter(|entry| entry.is_pinned);
            let hashes: Vec<_> = pinned
                .map(|entry| HashedKey::new(&entry.key).hash)
                .collect();
            writer.leases.revoke_all_but(&hashes);
            Self::remove_where(writer, |entry| entry.key.starts_with(prefix)).map(drop)
        })
    }

    fn purge(&self, now: SystemTime) -> Result<Option<u64>> {
        let now = Timestamp::from(now);
        let mut purged = 0;
        self.each_bucket(|writer| {
            let is_expired =
                |entry: &ListedEntry| entry.expires_at <= now && !entry.expires_at.is_never();
            Self::remove_where(writer, is_expired).map(|removed| purged += removed)
        })?;
        Ok(Some(purged))
    }

    /// The write has already swept its own bucket, under the lock that it held.
    fn sweep(&self, _: SystemTime) -> Result<bool> {
        Ok(true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        self.access.place.namespaces()
    }

    fn usage(&self) -> Result<Usage> {
        let mut total = Usage::default();
        self.each_bucket(|writer| {
            let usage = writer.usage();
            total = Usage::new(total.bytes + usage.bytes, total.entries + usage.entries);
            Ok(())
        })?;
        Ok(total)
    }

    fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<Option<Vec<Discarded>>> {
        let mut entries = self.entries()?;
        entries.sort_by_key(|entry| (entry.rank, std::cmp::Reverse(entry.age)));
        let bytes = entries.iter().map(|entry| entry.size).sum();
        let mut usage = Usage::new(bytes, entries.len() as u64);
        let mapping = self.mapping()?;
        let mut discarded = Vec::new();
        for entry in entries {
            if usage.is_within(target) {
                break;
            }
            let key = HashedKey::new(&entry.key);
            let remove = |writer: &mut BucketWriter| writer.remove_unpinned(key);
            if spare != Some(key.bytes)
                && self
                    .access
                    .locked(&mapping, mapping.bucket_of(key), remove)?
            {
                usage = Usage::new(usage.bytes - entry.size, usage.entries - 1);
                discarded.push(Discarded::new(entry.key, entry.size));
            }
        }
        Ok(Some(discarded))
    }

    fn lease(&self, key: &[u8], token: LeaseToken) -> Result<Claim> {
        let (key, mapping) = (HashedKey::new(key), self.verified_mapping()?);
        let bucket = mapping.bucket_of(key);
        self.access.locked(&mapping, bucket, |writer| {
            let grant = writer.leases.grant(key.hash, token, &mapping.member);
            Ok(
                match grant.context("test a lock on", &self.access.place.path)? {
                    Grant::Row(row) => Claim::Granted(Box::new(Lease {
                        mapping: mapping.clone(),
                        bucket,
                        row,
                        token,
                    })),
                    Grant::Busy => Claim::Busy,
                    Grant::TableFull => Claim::Unsupported,
                },
            )
        })
    }

    fn lease_holders(&self, keys: &[&[u8]]) -> Result<Vec<Option<LeaseToken>>> {
        let mapping = self.verified_mapping()?;
        let holder = |key: HashedKey| {
            let token = |writer: &mut BucketWriter| Ok(writer.leases.token(key.hash));
            self.access.locked(&mapping, mapping.bucket_of(key), token)
        };
        keys.iter().map(|key| holder(HashedKey::new(key))).collect()
    }

    fn check(&self) -> Result<()> {
        self.verified_mapping().map(drop)
    }

    fn geometry(&self) -> Option<Geometry> {
        Some(self.last_mapping().ok()?.header.geometry)
    }
}

/// Ends a lease when dropped. Its mapping keeps the holder known to the other processes.
struct Lease {
    mapping: Arc<Mapping>,
    bucket: usize,
    row: usize,
    token: LeaseToken,
}

impl Drop for Lease {
    fn drop(&mut self) {
        if !self.mapping.member.is_inherited() {
            self.mapping
                .leases(self.bucket)
                .release(self.row, self.token);
        }
    }
}
