//! The `memcached` driver.
//!
//! memcached cannot list keys, so each server keeps a random generation for each namespace, and an
//! item counts only while it starts with the stamp that this gives its key. Clearing changes or
//! deletes the generation. An eviction therefore costs misses but never brings a cleared entry back.

mod address;
mod generation;
mod server;

use std::fmt::Write;
use std::sync::Arc;
use std::time::SystemTime;

use self::generation::GenerationStamp;
use self::server::{Expect, Item, Outcome, Server};
use super::server::{Backoff, LEASE_TERM, Lease, Leases, PoolOptions, Space};
use crate::base::{Error, Result};
use crate::driver::{
    Capabilities, Change, Claim, Driver, Hints, LeaseToken, Listener, Settings, Stored,
};

/// The requests of a batch must fit in the socket's buffer, as no reply is read until all are sent.
const BATCH: usize = 100;

#[derive(Clone)]
struct Memcached {
    /// At least one.
    servers: Arc<[Arc<Server>]>,
    space: Space,
    prefix: String,
    generation_name: String,
    listener: Option<Arc<dyn Listener>>,
}

/// Where one key lives.
struct Place<'a> {
    server: &'a Server,
    key: &'a [u8],
    generation: &'a str,
    entry: String,
    lease: String,
}

pub(super) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    if settings.servers().is_empty() {
        return Err(Error::config(
            "the memcached driver needs `servers`, such as [\"host:11211\"]",
        ));
    }
    let open = |address: &String| Server::open(address, PoolOptions::new(settings));
    let space = Space::new(settings.namespace());
    Ok(Box::new(Memcached {
        servers: settings.servers().iter().map(open).collect::<Result<_>>()?,
        generation_name: name(settings.prefix(), 'g', &space.digest),
        prefix: settings.prefix().to_owned(),
        space,
        listener: settings.listener.clone(),
    }))
}

fn name(prefix: &str, kind: char, digest: &[u8]) -> String {
    let mut name = format!("{prefix}:{kind}:");
    digest
        .iter()
        .for_each(|byte| _ = write!(name, "{byte:02x}"));
    name
}

impl Memcached {
    fn place<'a>(&'a self, key: &'a [u8]) -> Place<'a> {
        let id = self.space.id(key);
        let server = self.servers.iter().max_by_key(|server| server.bid(&id));
        Place {
            server: server.unwrap_or(&self.servers[0]),
            key,
            generation: &self.generation_name,
            entry: name(&self.prefix, 'e', &id),
            lease: name(&self.prefix, 'l', &id),
        }
    }

    fn clear_on(&self, server: &Server, prefix: &[u8]) -> Result<()> {
        let name = &*self.generation_name;
        if prefix.is_empty() {
            return server.delete(name, Expect::Anything).map(drop);
        }
        // Without a generation, no item counts.
        let mut backoff = Backoff::default();
        while let [Some(Item { bytes, cas })] = server.get([name])? {
            let next = generation::without(&bytes, prefix);
            match server.set(name, next, None, Expect::Cas(cas))? {
                Outcome::Done => break,
                Outcome::Conflict => backoff.pause(),
                Outcome::TooLarge => return self.clear_on(server, b""),
            }
        }
        Ok(())
    }
}

impl Place<'_> {
    /// What an entry's item starts with. The whole key is there, so a collision is a miss.
    fn header(&self, stamp: GenerationStamp) -> Vec<u8> {
        let key_len = (self.key.len() as u64).to_be_bytes();
        [&stamp, &key_len, self.key].concat()
    }

    fn stamp(&self, generation: Option<&Item>) -> Option<GenerationStamp> {
        Some(generation::stamp(&generation?.bytes, self.key))
    }

    fn value<'i>(
        &self,
        stamp: Option<GenerationStamp>,
        item: Option<&'i Item>,
    ) -> Option<&'i [u8]> {
        item?.bytes.strip_prefix(&*self.header(stamp?))
    }

    /// The stamp, for which a generation is made if need be, and then the items called `names`.
    fn read<const N: usize>(
        &self,
        names: [&str; N],
    ) -> Result<(GenerationStamp, [Option<Item>; N])> {
        let names = [&[self.generation][..], &names].concat();
        loop {
            let mut items = self.server.get_all(&names)?.into_iter();
            if let Some(stamp) = self.stamp(items.next().flatten().as_ref()) {
                return Ok((stamp, std::array::from_fn(|_| items.next().flatten())));
            }
            let fresh = generation::fresh().to_vec();
            (self.server).set(self.generation, fresh, None, Expect::Absent)?;
        }
    }

    /// `None` says that the item was not as expected.
    fn put(
        &self,
        stamp: GenerationStamp,
        value: &[u8],
        hints: &Hints,
        expect: Expect,
    ) -> Result<Option<Stored>> {
        let bytes = [&self.header(stamp), value].concat();
        let outcome = (self.server).set(&self.entry, bytes, hints.time_to_live(), expect)?;
        Ok(match outcome {
            Outcome::Done => Some(Stored::Done),
            Outcome::Conflict => None,
            Outcome::TooLarge => {
                self.server.delete(&self.entry, Expect::Anything)?;
                Some(Stored::TooLarge)
            }
        })
    }

    /// One try at an update. `None` says that another writer came between.
    fn try_update(
        &self,
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Option<Stored>> {
        let (stamp, [item, lease]) = self.read([&self.entry, &self.lease])?;
        let expect = expectation(item.as_ref());
        let (value, hints) = match decide(self.value(Some(stamp), item.as_ref())) {
            Change::Keep => return Ok(Some(Stored::Done)),
            Change::Remove => {
                let outcome = self.server.delete(&self.entry, expect)?;
                return Ok((outcome == Outcome::Done).then_some(Stored::Done));
            }
            Change::Put(value, hints) => (value, hints),
        };
        if let Some(token) = hints.lease() {
            if lease.is_none_or(|lease| lease.bytes != lease_bytes(stamp, token)) {
                return Ok(Some(Stored::Revoked));
            }
            // A removal deletes the lease and then the item, and they were read in the other
            // order. So a removal that the check above missed fails the CAS, given an item to
            // compare: an empty one stands in.
            if item.is_none() {
                (self.server).set(&self.entry, Vec::new(), Some(LEASE_TERM), expect)?;
                return Ok(None);
            }
        }
        self.put(stamp, &value, &hints, expect)
    }

    /// The lease's item, if `token` holds it.
    fn lease_of(&self, token: LeaseToken) -> Result<Option<Item>> {
        let [lease] = self.server.get([&self.lease])?;
        Ok(lease.filter(|lease| lease.bytes.ends_with(&token.get().to_be_bytes())))
    }
}

fn expectation(item: Option<&Item>) -> Expect {
    item.map_or(Expect::Absent, |item| Expect::Cas(item.cas))
}

fn lease_bytes(stamp: GenerationStamp, token: LeaseToken) -> Vec<u8> {
    [stamp, token.get().to_be_bytes()].concat()
}

impl Driver for Memcached {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let place = self.place(key);
        let [generation, item] = place.server.get([place.generation, &place.entry])?;
        let value = place.value(place.stamp(generation.as_ref()), item.as_ref());
        Ok(value.map(<[u8]>::to_vec))
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        if hints.lease().is_some() {
            return self.update(key, &mut |_| Change::Put(value.to_vec(), *hints));
        }
        let place = self.place(key);
        let (stamp, []) = place.read([])?;
        let stored = place.put(stamp, value, hints, Expect::Anything)?;
        Ok(stored.unwrap_or(Stored::Done))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        // Each conflict is another writer's success, so the loop needs no limit.
        let (place, mut backoff) = (self.place(key), Backoff::default());
        loop {
            match place.try_update(decide)? {
                Some(stored) => return Ok(stored),
                None => backoff.pause(),
            }
        }
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        let place = self.place(key);
        place.server.delete(&place.lease, Expect::Anything)?;
        place.server.delete(&place.entry, Expect::Anything)?;
        Ok(())
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Err(Error::unsupported("memcached cannot list keys"))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            lists_keys: false,
            ..Capabilities::new()
        }
    }

    fn fetch_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Vec<u8>>>> {
        let places: Vec<_> = keys.iter().map(|key| self.place(key)).enumerate().collect();
        let mut values = vec![None; keys.len()];
        for server in self.servers.iter() {
            let is_here = |(_, place): &&(usize, Place)| std::ptr::eq(place.server, &**server);
            let share: Vec<_> = places.iter().filter(is_here).collect();
            for batch in share.chunks(BATCH) {
                let mut names = vec![&*self.generation_name];
                names.extend(batch.iter().map(|(_, place)| &*place.entry));
                let mut items = server.get_all(&names)?.into_iter();
                let generation = items.next().flatten();
                for ((at, place), item) in batch.iter().zip(items) {
                    let value = place.value(place.stamp(generation.as_ref()), item.as_ref());
                    values[*at] = value.map(<[u8]>::to_vec);
                }
            }
        }
        Ok(values)
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        // One server's failure must not spare the entries on the others.
        let clear = |server: &Arc<Server>| self.clear_on(server, prefix);
        let outcomes: Vec<_> = self.servers.iter().map(clear).collect();
        outcomes.into_iter().collect()
    }

    fn sweep(&self, _now: SystemTime) -> Result<bool> {
        Ok(true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        Err(Error::unsupported("memcached cannot list namespaces"))
    }

    fn lease(&self, key: &[u8], token: LeaseToken) -> Result<Claim> {
        let renewer = &self.place(key).server.renewer;
        renewer.claim(self, (key, token), self.acquire((key, token))?)
    }

    fn lease_holder(&self, key: &[u8]) -> Result<Option<LeaseToken>> {
        let place = self.place(key);
        let (stamp, [lease]) = place.read([&place.lease])?;
        let token = lease.and_then(|it| it.bytes.strip_prefix(&stamp)?.try_into().ok());
        Ok(token.map(u64::from_be_bytes).and_then(LeaseToken::new))
    }

    fn check(&self) -> Result<()> {
        self.servers.iter().try_for_each(|server| server.ping())
    }
}

impl Memcached {
    fn acquire(&self, (key, token): Lease) -> Result<bool> {
        let place = self.place(key);
        let (stamp, [lease]) = place.read([&place.lease])?;
        let mine = lease_bytes(stamp, token);
        match &lease {
            Some(lease) if lease.bytes.starts_with(&stamp) => Ok(lease.bytes == mine),
            _ => {
                let expect = expectation(lease.as_ref());
                let outcome = (place.server).set(&place.lease, mine, Some(LEASE_TERM), expect)?;
                Ok(outcome == Outcome::Done)
            }
        }
    }
}

impl Leases for Memcached {
    /// A server's renewer has only that server's leases.
    fn renew(&self, leases: &[Lease]) -> Result<()> {
        leases.chunks(BATCH).try_for_each(|leases| {
            let places: Vec<_> = leases.iter().map(|(key, _)| self.place(key)).collect();
            let items: Vec<_> = (places.iter().zip(leases))
                .map(|(place, (_, token))| (&*place.lease, token.get().to_be_bytes()))
                .collect();
            places[0].server.prolong(&items, LEASE_TERM)
        })
    }

    fn scope(&self) -> String {
        let servers = self.servers.iter().map(Arc::as_ptr);
        format!("{} {:?}", self.generation_name, Vec::from_iter(servers))
    }

    fn listener(&self) -> Option<&dyn Listener> {
        self.listener.as_deref()
    }

    fn release(&self, leases: &[Lease]) -> Result<()> {
        for &(key, token) in leases {
            let place = self.place(key);
            // A renewal that was already under way changes the CAS value once more.
            while let Some(Item { cas, .. }) = place.lease_of(token)? {
                if place.server.delete(&place.lease, Expect::Cas(cas))? == Outcome::Done {
                    break;
                }
            }
        }
        Ok(())
    }
}
