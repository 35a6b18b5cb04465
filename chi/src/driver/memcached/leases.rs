//! Taking, renewing and releasing leases.

use std::sync::Arc;
use std::time::Instant;

use super::Memcached;
use super::pipeline::{Expect, Item, Outcome, Pipeline};
use super::place::{Place, lease_bytes};
use super::server::Server;
use super::writes::Sight;
use crate::base::Result;
use crate::driver::server::{LEASE_TERM, Lease, Leases};
use crate::driver::{Claim, Fetched, LeaseToken, Listener, Over};

type Acquired = (Result<Claim>, Fetched);

impl Memcached {
    /// Asks for each lease and reads its entry. That is one round trip, unless a clear has come since the last read
    /// or has left its revoked leases in the way.
    pub(super) fn acquire(
        &self,
        server: &Server,
        share: &[(Place, LeaseToken)],
    ) -> Result<Vec<Result<Acquired>>> {
        let mut answers = Vec::from_iter(share.iter().map(|_| None));
        let mut open = Vec::from_iter((0..share.len()).map(|at| (at, Expect::Absent)));
        while !open.is_empty() {
            let asked_at = Instant::now();
            let (mut replies, generation) = self.read_to_write(server, |pipeline, likely| {
                for &(at, expect) in &open {
                    let (place, token) = &share[at];
                    // With a wrong stamp it is no lease to anyone, and the next round replaces it.
                    let bytes = lease_bytes(place.stamp(likely), *token);
                    pipeline.set(&place.lease, bytes, Some(LEASE_TERM), expect);
                    place.reserve(pipeline);
                    pipeline.get(&place.entry);
                    pipeline.get(&place.lease);
                }
            })?;
            for (at, _) in std::mem::take(&mut open) {
                let (place, token) = &share[at];
                let (added, _reserved) = (replies.outcome(), replies.outcome());
                let (item, lease) = (replies.item()?, replies.item()?);
                let stamp = place.stamp(&generation);
                let value = place.value(stamp, item.as_ref());
                let claim = match (&lease, added) {
                    (Some(lease), added) if lease.bytes == lease_bytes(stamp, *token) => {
                        let sight = (item.as_ref()).filter(|_| matches!(added, Ok(Outcome::Done)));
                        let sight = sight.map(|item| Sight {
                            stamp,
                            expect: Expect::Cas(item.cas),
                            found: Over::entry(value),
                        });
                        self.hold(place, *token, sight.map(|it| (it, asked_at + LEASE_TERM)))
                    }
                    (Some(lease), _) if lease.bytes.starts_with(&stamp) => Ok(Claim::Busy),
                    (_, Err(error)) => Err(error),
                    (_, Ok(_)) => {
                        open.push((at, Expect::item(lease.as_ref())));
                        continue;
                    }
                };
                answers[at] = Some(Ok((claim, Ok(value.map(<[u8]>::to_vec)))));
            }
        }
        Ok(answers.into_iter().flatten().collect())
    }

    /// Keeps up the lease, and keeps the `sight` for its write.
    fn hold(
        &self,
        place: &Place,
        token: LeaseToken,
        sight: Option<(Sight, Instant)>,
    ) -> Result<Claim> {
        let claim = place
            .server
            .renewer
            .hold(self.clone(), (place.key, token))?;
        let (own, name) = (self.clone(), (place.id, token));
        self.notes().sights.extend(sight.map(|it| (name, it)));
        let forget = scopeguard::guard((), move |()| _ = own.notes().sights.remove(&name));
        Ok(Claim::Granted(Box::new((claim, forget))))
    }

    /// Has `change` add one command for each lease that its token holds, and gives those that it failed to change.
    fn change_held<'a, 'p>(
        server: &Server,
        share: Vec<&'a (Place<'p>, LeaseToken)>,
        is_urgent: bool,
        change: impl Fn(&mut Pipeline, &str, Item),
    ) -> Result<Vec<&'a (Place<'p>, LeaseToken)>> {
        let mut replies = server.send(|pipeline| {
            pipeline.is_urgent = is_urgent;
            share.iter().for_each(|it| pipeline.get(&it.0.lease));
        })?;
        let mut held = Vec::new();
        for lease in share {
            held.extend(held_by(lease.1, replies.item()?).map(|item| (lease, item)));
        }
        let (mut held, items): (Vec<_>, Vec<_>) = held.into_iter().unzip();
        if !held.is_empty() {
            let mut replies = server.send(|pipeline| {
                pipeline.is_urgent = is_urgent;
                (held.iter().zip(items)).for_each(|(it, item)| change(pipeline, &it.0.lease, item));
            })?;
            let outcomes = held.iter().map(|_| replies.outcome());
            let mut outcomes = outcomes.collect::<Result<Vec<_>>>()?.into_iter();
            held.retain(|_| outcomes.next() == Some(Outcome::Conflict));
        }
        Ok(held)
    }

    fn for_each_server(
        &self,
        leases: &[Lease],
        work: impl Fn(&Server, Vec<&(Place, LeaseToken)>) -> Result<()> + Sync,
    ) -> Result<()> {
        let answers = self.ask_servers(leases.iter().copied(), |server, share| {
            work(server, share.iter().collect())?;
            Ok(vec![Ok(()); share.len()])
        });
        answers.into_iter().collect()
    }

    /// Each server has a renewer of its own. Gives those of the leases that any was keeping up.
    pub(super) fn forget<'a>(&self, leases: impl Iterator<Item = Lease<'a>>) -> Vec<Lease<'a>> {
        let forget = |lease: Lease<'a>| self.place(lease.0).server.renewer.forget(self, [lease]);
        leases.flat_map(forget).collect()
    }
}

pub(super) fn held_by(token: LeaseToken, lease: Option<Item>) -> Option<Item> {
    lease.filter(|lease| lease.bytes.ends_with(&token.get().to_be_bytes()))
}

impl Leases for Memcached {
    fn renew(&self, leases: &[Lease]) -> Result<()> {
        let renew = |pipeline: &mut Pipeline, name: &str, Item { bytes, cas }| {
            pipeline.set(name, bytes, Some(LEASE_TERM), Expect::Cas(cas));
        };
        self.for_each_server(leases, |server, share| {
            Self::change_held(server, share, true, renew).map(drop)
        })
    }

    fn release(&self, leases: &[Lease]) -> Result<()> {
        let release = |pipeline: &mut Pipeline, name: &str, item: Item| {
            pipeline.delete(name, Expect::Cas(item.cas))
        };
        self.for_each_server(leases, |server, mut share| {
            // A renewal that was already under way changes the CAS value once more.
            while !share.is_empty() {
                share = Self::change_held(server, share, false, release)?;
            }
            Ok(())
        })
    }

    fn scope(&self) -> String {
        let servers = self.servers.iter().map(Arc::as_ptr);
        format!("{} {:?}", self.generation_name, Vec::from_iter(servers))
    }

    fn listener(&self) -> Option<&dyn Listener> {
        self.listener.as_deref()
    }
}
