//! What the `sqlite`, `postgres` and `mysql` drivers share: all but a connection and a dialect.

mod session;
mod tables;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

pub(super) use self::session::{Cell, Dialect, Parameter, Row, Session, SqlError, SqlResult};
use self::tables::{Deadline, Listed, PAGE, Tables};
use super::server::{
    Backoff, ConnectionPool, Connector, Failure, Id, Leases, Peer, Renewer, Space,
};
use crate::base::Result;
use crate::driver::{
    Change, Claim, Discarded, Driver, Hints, LeaseToken, Listener, Settings, Stored, Usage,
};

/// What the namespaces in one database share.
pub(super) struct Database<C: Connector> {
    pool: Arc<ConnectionPool<C>>,
    renewer: Renewer,
}

impl<C: Connector> Database<C> {
    pub(super) fn new(connector: C, peer: Peer, timeout: Duration) -> Self {
        Self {
            pool: ConnectionPool::new(connector, peer, timeout),
            renewer: Renewer::default(),
        }
    }
}

pub(super) struct Sql<C: Connector> {
    database: Arc<Database<C>>,
    space: Space,
    is_size_aware: bool,
    listener: Option<Arc<dyn Listener>>,
}

impl<C: Connector> Clone for Sql<C> {
    fn clone(&self) -> Self {
        Self {
            database: Arc::clone(&self.database),
            space: self.space.clone(),
            is_size_aware: self.is_size_aware,
            listener: self.listener.clone(),
        }
    }
}

impl<C: Connector<Connection = S>, S: Session> Sql<C> {
    pub(super) fn new(database: Arc<Database<C>>, settings: &Settings) -> Self {
        Self {
            database,
            space: Space::new(settings.namespace()),
            is_size_aware: settings.is_size_aware,
            listener: settings.listener.clone(),
        }
    }

    /// Runs `work`, again after each error that can be mended. Tables are created only when
    /// they prove to be missing, so a user without that right can work with existing ones.
    fn run<T>(&self, mut work: impl FnMut(&mut Tables<S>) -> SqlResult<T>) -> Result<T> {
        /// Enough to create the tables and the stripes, however slow that is.
        const SURE_TRIES: u32 = 4;

        let (pool, space) = (&self.database.pool, &self.space);
        pool.call(|session| {
            session.check_place()?;
            let mut tables = Tables { session, space };
            let started = Instant::now();
            let mut tries = 0;
            let mut outcome = work(&mut tables);
            loop {
                let is_late = || tries >= SURE_TRIES && started.elapsed() > pool.timeout();
                let error = match outcome {
                    Ok(result) => return Ok(result),
                    Err(SqlError::Failed(failure)) => return Err(failure),
                    Err(error) if is_late() => return Err(Failure::from(error)),
                    Err(error) => error,
                };
                // There may be no transaction to end. A lost connection fails the next step too.
                _ = tables.session.command("ROLLBACK");
                let mended = match error {
                    SqlError::NoTable(_) => (S::DIALECT.schema.trim().split_terminator(';'))
                        .try_for_each(|sql| tables.session.command(sql)),
                    SqlError::NoStripes => tables.create_stripes(),
                    _ => {
                        Backoff::pause_after(tries);
                        Ok(())
                    }
                };
                outcome = mended.and_then(|()| work(&mut tables));
                tries += 1;
            }
        })
    }

    /// Shows `visit` every entry, a page at a time.
    fn walk(&self, mut visit: impl FnMut(Vec<Listed>) -> Result<()>) -> Result<()> {
        let mut after = self.space.digest.to_vec();
        loop {
            let page = self.run(|tables| tables.page_after(&after))?;
            let next = page.get(PAGE - 1).map(|last| last.id.clone());
            visit(page)?;
            match next {
                Some(next) => after = next,
                None => return Ok(()),
            }
        }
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

fn slices(ids: &[Id]) -> Vec<&[u8]> {
    ids.iter().map(Id::as_slice).collect()
}

impl<C: Connector<Connection = S>, S: Session> Driver for Sql<C> {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let id = self.space.id(key);
        let value = self.run(|tables| tables.value(&id, key))?;
        Ok(value.inspect(|_| self.touch(&id)))
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        let id = self.space.id(key);
        self.run(|tables| tables.locked(Some(&id), |tables| tables.put(&id, key, value, hints)))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        let id = self.space.id(key);
        let mut update = |tables: &mut Tables<S>| match decide(tables.value(&id, key)?.as_deref()) {
            Change::Keep => Ok(Stored::Done),
            Change::Put(value, hints) => tables.put(&id, key, &value, &hints),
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
        self.run(|tables| tables.value(&self.space.id(key), key))
    }

    fn fetch_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Vec<u8>>>> {
        let ids = self.ids(keys);
        let mut found = HashMap::new();
        for ids in ids.chunks(PAGE) {
            found.extend(self.run(|tables| tables.values(&slices(ids)))?);
        }
        let value = |(key, id): (&&[u8], &Id)| found.get(*key).cloned().inspect(|_| self.touch(id));
        Ok(keys.iter().zip(&ids).map(value).collect())
    }

    fn remove_many(&self, keys: &[&[u8]]) -> Result<()> {
        self.ids(keys).chunks(PAGE).try_for_each(|ids| {
            let ids = slices(ids);
            let remove = |tables: &mut Tables<S>| {
                tables.revoke(&ids)?;
                let found = tables.find(&ids)?;
                tables.delete(&found)
            };
            let only = (ids.len() == 1).then(|| ids[0]);
            self.run(|tables| tables.locked(only, remove))
        })
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        self.run(|tables| tables.locked(None, Tables::revoke_all))?;
        self.walk(|page| {
            let keys = page.iter().map(|listed| &*listed.entry.key);
            let doomed: Vec<_> = keys.filter(|key| key.starts_with(prefix)).collect();
            self.remove_many(&doomed)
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
        self.remove_due(Deadline::Discard, now).map(|_| true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        let names = BTreeSet::from_iter(self.run(|tables| tables.namespaces())?);
        Ok(names.into_iter().collect())
    }

    fn usage(&self) -> Result<Usage> {
        self.run(|tables| tables.usage())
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
        (self.database.renewer).claim(self, key, token, self.listener.clone())
    }

    fn check(&self) -> Result<()> {
        self.usage().map(drop)
    }
}

impl<C: Connector<Connection = S>, S: Session> Leases for Sql<C> {
    fn acquire(&self, key: &[u8], token: LeaseToken) -> Result<bool> {
        self.run(|tables| tables.acquire(&self.space.id(key), token))
    }

    fn renew(&self, key: &[u8], token: LeaseToken) -> Result<()> {
        self.run(|tables| tables.renew(&self.space.id(key), token))
    }

    fn release(&self, key: &[u8], token: LeaseToken) -> Result<()> {
        self.run(|tables| tables.release(&self.space.id(key), token))
    }
}
