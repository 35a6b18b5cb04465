//! What the `sqlite`, `postgres` and `mysql` drivers share: all but a connection and a dialect.

mod database;
mod leases;
mod session;
mod tables;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

pub(super) use self::database::Database;
pub(super) use self::session::{Cell, Dialect, Parameter, Row, Session, SqlError, SqlResult};
use self::tables::{Deadline, Listed, NewEntry, PAGE, Tables};
use super::server::{Connector, Id, Lease, Leases, Space};
use crate::base::{Result, Timestamp};
use crate::driver::{
    Change, Claim, Discardable, Discarded, Driver, Hints, LeaseToken, Listener, Settings, Stored,
    Usage,
};

/// The most bytes that one transaction of a batch stores, so that it ends well within the timeout.
const PAGE_BYTES: usize = 1 << 20;
/// After a sweep that found nothing, writes go this long without the query for another.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Sql<C: Connector> {
    database: Arc<Database<C>>,
    space: Space,
    prefix: String,
    is_size_aware: bool,
    found_none_due_at: AtomicU64,
    listener: Option<Arc<dyn Listener>>,
}

impl<C: Connector> Clone for Sql<C> {
    fn clone(&self) -> Self {
        Self {
            database: Arc::clone(&self.database),
            space: self.space.clone(),
            prefix: self.prefix.clone(),
            is_size_aware: self.is_size_aware,
            found_none_due_at: AtomicU64::new(0),
            listener: self.listener.clone(),
        }
    }
}

impl<C: Connector<Connection = S>, S: Session> Sql<C> {
    pub(super) fn new(database: Arc<Database<C>>, settings: &Settings) -> Self {
        Self {
            database,
            space: Space::new(settings.namespace()),
            prefix: settings.prefix().to_owned(),
            is_size_aware: settings.is_size_aware,
            found_none_due_at: AtomicU64::new(0),
            listener: settings.listener.clone(),
        }
    }

    fn run<T>(&self, work: impl FnMut(&mut Tables<S>) -> SqlResult<T>) -> Result<T> {
        self.database.run(&self.space, &self.prefix, false, work)
    }

    /// Runs `work`, which only reads. Tables that are missing count as empty, and stay missing.
    fn look<T: Default>(&self, mut work: impl FnMut(&mut Tables<S>) -> SqlResult<T>) -> Result<T> {
        self.run(|tables| match work(tables) {
            Err(SqlError::NoTable(_)) => Ok(T::default()),
            found => found,
        })
    }

    /// Shows `visit` every entry, a page at a time.
    fn walk(&self, mut visit: impl FnMut(Vec<Listed>) -> Result<()>) -> Result<()> {
        let mut after = self.space.digest.to_vec();
        loop {
            let page = self.look(|tables| tables.page_after(&after))?;
            let next = page.get(PAGE - 1).map(|last| last.id.clone());
            visit(page)?;
            match next {
                Some(next) => after = next,
                None => return Ok(()),
            }
        }
    }

    fn remove_page(&self, ids: &[&[u8]]) -> Result<()> {
        let remove = |tables: &mut Tables<S>| {
            tables.revoke(ids)?;
            let found = tables.find(ids)?;
            tables.delete(&found)
        };
        let only = (ids.len() == 1).then(|| ids[0]);
        self.run(|tables| tables.locked(only, remove))
    }

    /// Removes up to a page of entries that are due, and returns how many.
    fn remove_due(&self, deadline: Deadline, now: SystemTime) -> Result<usize> {
        self.run(|tables| {
            // Mostly nothing is due, and finding that out takes no lock.
            if tables.due(deadline, now.into())?.is_empty() {
                return Ok(0);
            }
            tables.locked(None, |tables| {
                let due = tables.due(deadline, now.into())?;
                tables.delete(&due).map(|()| due.len())
            })
        })
    }

    /// Discards up to a page of entries, and says whether that was enough.
    fn discard_page(&self, target: Usage, spare: Option<&[u8]>) -> Result<(Vec<Listed>, bool)> {
        let discard = |tables: &mut Tables<S>| {
            let mut doomed = tables.first_to_discard()?;
            let is_last_page = doomed.len() < PAGE;
            let mut usage = tables.usage()?;
            if is_last_page && usage.entries != doomed.len() as u64 {
                tables.recount(&doomed)?;
                usage = tables.usage()?;
            }
            doomed.retain(|Listed { entry, .. }| {
                let must_go = !usage.is_within(target) && Some(&*entry.key) != spare;
                if must_go {
                    usage.bytes = usage.bytes.saturating_sub(entry.size);
                    usage.entries = usage.entries.saturating_sub(1);
                }
                must_go
            });
            tables.delete(&doomed)?;
            Ok((doomed, is_last_page || usage.is_within(target)))
        };
        self.run(|tables| tables.locked(None, discard))
    }

    fn touch(&self, id: &Id) {
        if !self.is_size_aware {
            return;
        }
        // The value was read, and is no less good for this failing.
        if let (Err(error), Some(listener)) = (self.run(|it| it.touch(id)), &self.listener) {
            listener.fault(error);
        }
    }

    fn ids(&self, keys: &[&[u8]]) -> Vec<Id> {
        keys.iter().map(|key| self.space.id(key)).collect()
    }
}

/// At least one entry, however large.
fn first_page<'a>(entries: &'a [NewEntry<'a>]) -> &'a [NewEntry<'a>] {
    let mut bytes = 0;
    let fitting = entries.iter().take(PAGE).take_while(|entry| {
        bytes += entry.size();
        bytes <= PAGE_BYTES
    });
    &entries[..fitting.count().max(1)]
}

fn slices(ids: &[Id]) -> Vec<&[u8]> {
    ids.iter().map(Id::as_slice).collect()
}

impl<C: Connector<Connection = S>, S: Session> Driver for Sql<C> {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let id = self.space.id(key);
        let value = self.look(|tables| tables.value(&id, key))?;
        Ok(value.inspect(|_| self.touch(&id)))
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        let id = self.space.id(key);
        let entry = NewEntry {
            id: &id,
            key,
            value,
            hints,
        };
        self.run(|tables| tables.locked(Some(&id), |tables| tables.put(&entry)))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        let id = self.space.id(key);
        let mut update = |tables: &mut Tables<S>| match decide(tables.value(&id, key)?.as_deref()) {
            Change::Keep => Ok(Stored::Done),
            Change::Put(value, hints) => tables.put(&NewEntry {
                id: &id,
                key,
                value: &value,
                hints: &hints,
            }),
            Change::Remove => {
                let found = tables.find(&[&id])?;
                tables.delete(&found).map(|()| Stored::Done)
            }
        };
        self.run(|tables| tables.locked(Some(&id), &mut update))
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.remove_many(&[key])
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        let mut keys = Vec::new();
        self.walk(|page| {
            keys.extend(page.into_iter().map(|listed| listed.entry.key));
            Ok(())
        })?;
        Ok(keys)
    }

    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.look(|tables| tables.value(&self.space.id(key), key))
    }

    fn fetch_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Vec<u8>>>> {
        let ids = self.ids(keys);
        let mut found = HashMap::new();
        for ids in ids.chunks(PAGE) {
            found.extend(self.look(|tables| tables.values(&slices(ids)))?);
        }
        let value = |(key, id): (&&[u8], &Id)| found.get(*key).cloned().inspect(|_| self.touch(id));
        Ok(keys.iter().zip(&ids).map(value).collect())
    }

    fn store_many(&self, items: &[(&[u8], &[u8], Hints)]) -> Result<Vec<Stored>> {
        let ids: Vec<_> = items.iter().map(|(key, ..)| self.space.id(key)).collect();
        let entries: Vec<_> = (items.iter().zip(&ids))
            .map(|((key, value, hints), id)| NewEntry {
                id,
                key,
                value,
                hints,
            })
            .collect();
        let mut outcomes = Vec::new();
        while outcomes.len() < entries.len() {
            let page = first_page(&entries[outcomes.len()..]);
            let only = (page.len() == 1).then(|| page[0].id);
            outcomes.extend(self.run(|tables| tables.locked(only, |it| it.put_all(page)))?);
        }
        Ok(outcomes)
    }

    fn remove_many(&self, keys: &[&[u8]]) -> Result<()> {
        (self.ids(keys).chunks(PAGE)).try_for_each(|ids| self.remove_page(&slices(ids)))
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        self.run(|tables| tables.locked(None, Tables::revoke_all))?;
        self.walk(|page| {
            // By each row's own id, which its key no longer leads to if that is damaged.
            let doomed = page.iter().filter(|it| it.entry.key.starts_with(prefix));
            let ids: Vec<_> = doomed.map(|listed| &*listed.id).collect();
            ids.chunks(PAGE).try_for_each(|ids| self.remove_page(ids))
        })
    }

    fn purge(&self, now: SystemTime) -> Result<Option<u64>> {
        self.run(|tables| tables.drop_lapsed())?;
        let mut total = 0;
        loop {
            let removed = self.remove_due(Deadline::Expiry, now)?;
            total += removed as u64;
            if removed < PAGE {
                return Ok(Some(total));
            }
        }
    }

    fn sweep(&self, now: SystemTime) -> Result<bool> {
        let now = Timestamp::from(now);
        let found_none_at = Timestamp(self.found_none_due_at.load(Relaxed));
        if !(found_none_at..found_none_at.plus(SWEEP_PAUSE)).contains(&now)
            && self.remove_due(Deadline::Discard, now.to_system_time())? == 0
        {
            self.found_none_due_at.store(now.0, Relaxed);
        }
        Ok(true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        let names = BTreeSet::from_iter(self.look(|tables| tables.namespaces())?);
        Ok(names.into_iter().collect())
    }

    fn usage(&self) -> Result<Usage> {
        self.look(|tables| tables.usage())
    }

    fn discardable(&self) -> Result<Option<Vec<Discardable>>> {
        let mut all = Vec::new();
        self.walk(|page| {
            all.extend(page.iter().map(|listed| listed.order));
            Ok(())
        })?;
        Ok(Some(all))
    }

    fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<Option<Vec<Discarded>>> {
        let mut discarded = Vec::new();
        loop {
            let (page, is_enough) = self.discard_page(target, spare)?;
            discarded.extend(page.into_iter().map(|listed| listed.entry));
            if is_enough {
                return Ok(Some(discarded));
            }
        }
    }

    fn lease(&self, key: &[u8], token: LeaseToken) -> Result<Claim> {
        let is_granted = self.run(|tables| tables.acquire(&self.space.id(key), token))?;
        self.database.renewer.claim(self, (key, token), is_granted)
    }

    fn lease_holder(&self, key: &[u8]) -> Result<Option<LeaseToken>> {
        self.run(|tables| tables.holder(&self.space.id(key)))
    }

    fn check(&self) -> Result<()> {
        self.run(|tables| tables.usage()).map(drop)
    }
}

impl<C: Connector<Connection = S>, S: Session> Leases for Sql<C> {
    fn renew(&self, leases: &[Lease]) -> Result<()> {
        let identify = |&(key, token): &Lease| (self.space.id(key), token);
        let leases: Vec<_> = leases.iter().map(identify).collect();
        let renew =
            |tables: &mut Tables<S>| leases.chunks(PAGE).try_for_each(|it| tables.renew(it));
        self.database.run(&self.space, &self.prefix, true, renew)
    }

    fn release(&self, leases: &[Lease]) -> Result<()> {
        leases.iter().try_for_each(|&(key, token)| {
            self.run(|tables| tables.release(&self.space.id(key), token))
        })
    }

    fn scope(&self) -> String {
        format!("{}:{}", self.prefix, self.space.name)
    }

    fn listener(&self) -> Option<&dyn Listener> {
        self.listener.as_deref()
    }
}
