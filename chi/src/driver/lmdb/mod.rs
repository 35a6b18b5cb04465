//! The `lmdb` driver: one environment for all the namespaces under a root.

mod environment;
mod lock;
mod records;

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use heed::{RoTxn, RwTxn};

use self::environment::{DATA_FILE, Environment, FOLDER_NAME};
use self::records::{Kind, Records};
use super::server::{Id, Lease, Leases, Space};
use crate::base::{Result, Timestamp};
use crate::driver::{
    Change, Claim, Discardable, Discarded, Driver, Hints, LeaseToken, Listener, Settings, Stored,
    Usage,
};

/// The most entries that one transaction removes, so that other writers get their turn.
const PAGE: usize = 1024;

#[derive(Clone)]
struct Lmdb {
    environment: Arc<Environment>,
    space: Space,
    is_size_aware: bool,
    listener: Option<Arc<dyn Listener>>,
}

pub(super) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    Ok(Box::new(Lmdb {
        environment: Environment::open(settings)?,
        space: Space::new(settings.namespace()),
        is_size_aware: settings.is_size_aware,
        listener: settings.listener.clone(),
    }))
}

pub(super) fn exists_under(root: &Path) -> bool {
    root.join(FOLDER_NAME).join(DATA_FILE).is_file()
}

impl Lmdb {
    fn read<T>(&self, work: impl Fn(Records, &RoTxn) -> heed::Result<T>) -> Result<T> {
        let space = &self.space;
        (self.environment).read(|table, txn| work(Records { table, space }, txn))
    }

    fn write<T>(&self, mut work: impl FnMut(Records, &mut RwTxn) -> heed::Result<T>) -> Result<T> {
        let space = &self.space;
        (self.environment).write(|table, txn| work(Records { table, space }, txn))
    }

    /// Removes up to a page of the entries that `index` has due, and returns how many.
    fn remove_due(&self, index: Kind, now: SystemTime) -> Result<usize> {
        let now = Timestamp::from(now).0;
        let due = |records: Records, txn: &RoTxn, limit| -> heed::Result<Vec<_>> {
            let ids = records.ids(txn, index)?.take(limit);
            ids.take_while(|found| !matches!(found, Ok((time, _)) if *time > now))
                .collect()
        };
        // Mostly nothing is due, and finding that out takes no lock.
        if self.read(|records, txn| due(records, txn, 1))?.is_empty() {
            return Ok(0);
        }
        self.write(|records, txn| {
            let mut removed = 0;
            for (_, id) in due(records, txn, PAGE)? {
                removed += usize::from(records.delete(txn, &id)?.is_some());
            }
            Ok(removed)
        })
    }

    fn end_leases(&self, spare_live: bool) -> Result<()> {
        self.write(|records, txn| {
            let leases: heed::Result<Vec<_>> = records.ids(txn, Kind::Lease)?.collect();
            for (_, id) in leases? {
                if !(spare_live && records.is_leased(txn, &id)?) {
                    records.end_lease(txn, &id)?;
                }
            }
            Ok(())
        })
    }
}

fn first_to_discard(records: Records, txn: &RoTxn, spare: Option<Id>) -> heed::Result<Option<Id>> {
    let mut ids = records.ids(txn, Kind::ByUse)?.map(|found| Ok(found?.1));
    ids.find(|id| id.as_ref().ok() != spare.as_ref() || id.is_err())
        .transpose()
}

impl Driver for Lmdb {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.peek(key)?;
        if self.is_size_aware && value.is_some() {
            // The value was read, and is no less good for this failing.
            let touched = self.write(|records, txn| records.touch(txn, &self.space.id(key)));
            if let (Err(error), Some(listener)) = (touched, &self.listener) {
                listener.fault(error);
            }
        }
        Ok(value)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.write(|records, txn| records.put(txn, key, value, hints))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        self.write(|records, txn| match decide(records.value(txn, key)?) {
            Change::Keep => Ok(Stored::Done),
            Change::Put(value, hints) => records.put(txn, key, &value, &hints),
            Change::Remove => (records.delete(txn, &self.space.id(key))).map(|_| Stored::Done),
        })
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.remove_many(&[key])
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        self.read(|records, txn| {
            let ids = records.ids(txn, Kind::Facts)?;
            ids.map(|found| Ok(records.key(txn, &found?.1)?.to_vec()))
                .collect()
        })
    }

    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(|records, txn| Ok(records.value(txn, key)?.map(<[u8]>::to_vec)))
    }

    fn store_many(&self, items: &[(&[u8], &[u8], Hints)]) -> Result<Vec<Stored>> {
        self.write(|records, txn| {
            let items = items.iter();
            items
                .map(|(key, value, hints)| records.put(txn, key, value, hints))
                .collect()
        })
    }

    fn remove_many(&self, keys: &[&[u8]]) -> Result<()> {
        keys.chunks(PAGE).try_for_each(|keys| {
            self.write(|records, txn| {
                for id in keys.iter().map(|key| self.space.id(key)) {
                    records.end_lease(txn, &id)?;
                    records.delete(txn, &id)?;
                }
                Ok(())
            })
        })
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        self.end_leases(false)?;
        let keys = self.keys()?;
        let doomed = keys.iter().filter(|key| key.starts_with(prefix));
        self.remove_many(&doomed.map(Vec::as_slice).collect::<Vec<_>>())
    }

    fn purge(&self, now: SystemTime) -> Result<Option<u64>> {
        self.end_leases(true)?;
        let mut total = 0;
        loop {
            let removed = self.remove_due(Kind::ByExpiry, now)?;
            total += removed as u64;
            if removed < PAGE {
                return Ok(Some(total));
            }
        }
    }

    fn sweep(&self, now: SystemTime) -> Result<bool> {
        self.remove_due(Kind::ByDiscard, now).map(|_| true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        self.read(|records, txn| records.namespaces(txn))
    }

    fn usage(&self) -> Result<Usage> {
        self.read(|records, txn| records.usage(txn))
    }

    fn discardable(&self) -> Result<Option<Vec<Discardable>>> {
        self.read(|records, txn| records.discardable(txn)).map(Some)
    }

    fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<Option<Vec<Discarded>>> {
        let spare = spare.map(|key| self.space.id(key));
        self.write(|records, txn| {
            let mut discarded = Vec::new();
            while !records.usage(txn)?.is_within(target) {
                let Some(id) = first_to_discard(records, txn, spare)? else {
                    break;
                };
                let Some(entry) = records.delete(txn, &id)? else {
                    break;
                };
                discarded.push(entry);
            }
            Ok(Some(discarded))
        })
    }

    fn lease(&self, key: &[u8], token: LeaseToken) -> Result<Claim> {
        self.environment.renewer.claim(self, (key, token))
    }

    fn lease_holder(&self, key: &[u8]) -> Result<Option<LeaseToken>> {
        self.read(|records, txn| records.holder(txn, &self.space.id(key)))
    }

    fn check(&self) -> Result<()> {
        self.usage().map(drop)
    }
}

impl Leases for Lmdb {
    fn acquire(&self, (key, token): Lease) -> Result<bool> {
        let id = self.space.id(key);
        self.write(|records, txn| match records.is_leased(txn, &id)? {
            true => records.is_held_by(txn, &id, token),
            false => records.start_term(txn, &id, token).map(|()| true),
        })
    }

    fn renew(&self, leases: &[Lease]) -> Result<()> {
        self.write(|records, txn| {
            for &(key, token) in leases {
                let id = self.space.id(key);
                if records.is_held_by(txn, &id, token)? {
                    records.start_term(txn, &id, token)?;
                }
            }
            Ok(())
        })
    }

    fn scope(&self) -> String {
        self.space.name.clone()
    }

    fn listener(&self) -> Option<&dyn Listener> {
        self.listener.as_deref()
    }

    fn release(&self, (key, token): Lease) -> Result<()> {
        let id = self.space.id(key);
        self.write(|records, txn| match records.is_held_by(txn, &id, token)? {
            true => records.end_lease(txn, &id),
            false => Ok(()),
        })
    }
}
