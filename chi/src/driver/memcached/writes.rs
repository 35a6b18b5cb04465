//! Storing entries: a look at each item, and then a write with CAS.

use std::time::Instant;

use super::Memcached;
use super::generation::GenerationStamp;
use super::leases::held_by;
use super::pipeline::{Expect, Outcome};
use super::place::{Place, lease_bytes};
use super::server::Server;
use crate::base::Result;
use crate::driver::server::{Afterwards, Backoff, Leases, Written, pages};
use crate::driver::{Change, Over, Stored, Write};

/// What a look at a key has shown. If it was for a leased write, the lease stood after the item was read.
pub(super) struct Sight {
    pub(super) stamp: GenerationStamp,
    pub(super) expect: Expect,
    pub(super) found: Over,
}

/// One write, until it has its answer.
struct Draft<'a> {
    place: &'a Place<'a>,
    write: &'a Write<'a>,
    /// `None` while the key has yet to be looked at.
    sight: Option<Sight>,
    /// The CAS value of its lease, just after the write.
    lease_cas: Option<u64>,
    answer: Option<Written>,
}

impl Sight {
    fn admits(&self, write: &Write) -> bool {
        [&Over::Anything, &self.found].contains(&write.over)
    }
}

impl Draft<'_> {
    fn compares(&self) -> bool {
        self.write.hints.lease.is_some() || *self.write.over != Over::Anything
    }
}

impl Memcached {
    pub(super) fn put_all(&self, writes: &[Write], afterwards: Afterwards) -> Vec<Written> {
        let pages = pages(writes, |it| it.key.len() + it.value.len());
        Vec::from_iter(pages.flat_map(|page| self.put_page(page, afterwards)))
    }

    fn put_page(&self, writes: &[Write], afterwards: Afterwards) -> Vec<Written> {
        self.ask_servers(writes.iter().map(|it| (it.key, it)), |server, share| {
            let mut drafts = Vec::from_iter(share.iter().map(|(place, write)| Draft {
                sight: self.sight_from_lease(place, write),
                lease_cas: None,
                answer: None,
                place,
                write,
            }));
            let settled = self.settle(server, &mut drafts);
            if afterwards == Afterwards::LeaseEnds {
                self.end_leases(server, &drafts, settled.is_ok());
            }
            let answer = |it: Draft| it.answer.unwrap_or_else(|| settled.clone().map(|()| None));
            Ok(drafts.into_iter().map(answer).collect())
        })
    }

    /// What was read with the write's lease saves it a look, for as long as the lease cannot have lapsed.
    fn sight_from_lease(&self, place: &Place, write: &Write) -> Option<Sight> {
        let (sight, until) = self
            .notes()
            .sights
            .remove(&(place.id, write.hints.lease?))?;
        (Instant::now() < until && sight.admits(write)).then_some(sight)
    }

    /// Each conflict is another writer's success, so the loop needs no limit.
    fn settle(&self, server: &Server, drafts: &mut [Draft]) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            self.look(
                server,
                open(drafts).filter(|it| it.sight.is_none()).collect(),
            )?;
            let sighted = open(drafts).filter_map(|it| Some((it.sight.take()?, it)));
            self.set(server, sighted.collect())?;
            if open(drafts).next().is_none() {
                return Ok(());
            }
            backoff.pause();
        }
    }

    /// Gives each draft a sight that admits it, or else its answer.
    fn look(&self, server: &Server, drafts: Vec<&mut Draft>) -> Result<()> {
        if drafts.is_empty() {
            return Ok(());
        }
        let (mut replies, generation) = self.read_to_write(server, |pipeline, _| {
            for Draft { place, write, .. } in
                drafts.iter().filter(|it| it.compares()).map(|it| &**it)
            {
                write.hints.lease.inspect(|_| place.reserve(pipeline));
                pipeline.get(&place.entry);
                write.hints.lease.inspect(|_| pipeline.get(&place.lease));
            }
        })?;
        for draft in drafts {
            let (Draft { place, write, .. }, compares) = (&*draft, draft.compares());
            let (stamp, token) = (place.stamp(&generation), write.hints.lease);
            let reserved = token.map(|_| replies.outcome()).transpose();
            let item = if compares { replies.item()? } else { None };
            let lease = token.map(|_| replies.item()).transpose()?.flatten();
            let value = place.value(stamp, item.as_ref());
            let sight = Sight {
                stamp,
                expect: if compares {
                    Expect::item(item.as_ref())
                } else {
                    Expect::Anything
                },
                found: Over::entry(value),
            };
            if token.map(|it| lease_bytes(stamp, it)).as_ref() != lease.as_ref().map(|it| &it.bytes)
            {
                draft.answer = Some(Ok(Some(Stored::Revoked)));
            } else if token.is_some() && item.is_none() {
                draft.answer = reserved.err().map(Err);
            } else if sight.admits(write) {
                draft.sight = Some(sight);
            } else {
                // A write that was repeated, after its reply was lost, finds its own value.
                draft.answer = Some(Ok((value == Some(write.value)).then_some(Stored::Done)));
                draft.lease_cas = lease.map(|it| it.cas);
            }
        }
        Ok(())
    }

    /// Gives each draft its answer, unless its item has changed since the sight.
    fn set(&self, server: &Server, drafts: Vec<(Sight, &mut Draft)>) -> Result<()> {
        if drafts.is_empty() {
            return Ok(());
        }
        let (mut replies, generation) = self.read(server, |pipeline| {
            for (sight, Draft { place, write, .. }) in &drafts {
                let bytes = [&place.header(sight.stamp), write.value].concat();
                pipeline.set(
                    &place.entry,
                    bytes,
                    write.hints.time_to_live(),
                    sight.expect,
                );
                write.hints.lease.inspect(|_| pipeline.get(&place.lease));
            }
        })?;
        let mut too_large = Vec::new();
        for (sight, draft) in drafts {
            let (outcome, token) = (replies.outcome(), draft.write.hints.lease);
            let lease = token.map(|it| replies.item().map(|item| held_by(it, item)));
            draft.lease_cas = lease.transpose()?.flatten().map(|it| it.cas);
            // An item with the stamp from before a clear does not count.
            let is_cleared =
                generation.as_ref().map(|it| draft.place.stamp(it)) != Some(sight.stamp);
            match outcome {
                Ok(Outcome::Conflict) => {}
                Ok(_) if token.is_some() && is_cleared => {
                    draft.answer = Some(Ok(Some(Stored::Revoked)))
                }
                Ok(Outcome::TooLarge) => too_large.push((sight, draft)),
                done => draft.answer = Some(done.map(|_| Some(Stored::Done))),
            }
        }
        if !too_large.is_empty() {
            let mut replies = server.send(|pipeline| {
                (too_large.iter())
                    .for_each(|(sight, it)| pipeline.delete(&it.place.entry, sight.expect));
            })?;
            for (_, draft) in too_large {
                draft.answer = Some(replies.outcome().map(|_| Some(Stored::TooLarge)));
            }
        }
        Ok(())
    }

    /// No command can depend on the outcome of another, so this takes a round trip of its own.
    /// A lease that is not released lapses by itself.
    fn end_leases(&self, server: &Server, drafts: &[Draft], is_up: bool) {
        let done = drafts
            .iter()
            .filter(|it| matches!(it.answer, Some(Ok(Some(Stored::Done)))));
        let spent =
            Vec::from_iter(done.filter_map(|it| Some((it, (it.write.key, it.write.hints.lease?)))));
        server.renewer.forget(self, spent.iter().map(|it| it.1));
        let held = Vec::from_iter(
            spent
                .iter()
                .filter_map(|(it, lease)| Some((it.place, it.lease_cas?, *lease))),
        );
        if held.is_empty() || !is_up {
            return;
        }
        let replies = server.send(|pipeline| {
            (held.iter())
                .for_each(|(place, cas, _)| pipeline.delete(&place.lease, Expect::Cas(*cas)));
        });
        if let Ok(mut replies) = replies {
            let renewed = held
                .iter()
                .filter(|_| matches!(replies.outcome(), Ok(Outcome::Conflict)));
            _ = self.release(&Vec::from_iter(renewed.map(|it| it.2)));
        }
    }

    /// One try at an update. `None` says that another writer came between.
    pub(super) fn try_update(
        &self,
        place: &Place,
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Written {
        let (mut replies, generation) = self.read_to_write(place.server, |pipeline, _| {
            pipeline.get(&place.entry);
            pipeline.get(&place.lease);
        })?;
        let (stamp, item, lease) = (place.stamp(&generation), replies.item()?, replies.item()?);
        let expect = Expect::item(item.as_ref());
        let put = match decide(place.value(stamp, item.as_ref())) {
            Change::Keep => return Ok(Some(Stored::Done)),
            Change::Remove => None,
            Change::Put(value, hints) => Some(([place.header(stamp), value].concat(), hints)),
        };
        if let Some(token) = put.as_ref().and_then(|(_, hints)| hints.lease) {
            if lease.is_none_or(|lease| lease.bytes != lease_bytes(stamp, token)) {
                return Ok(Some(Stored::Revoked));
            }
            if item.is_none() {
                return place
                    .server
                    .send(|pipeline| place.reserve(pipeline))?
                    .check()
                    .map(|()| None);
            }
        }
        let mut replies = place.server.send(|pipeline| {
            pipeline.is_unrepeatable = true;
            match put {
                Some((bytes, hints)) => {
                    pipeline.set(&place.entry, bytes, hints.time_to_live(), expect)
                }
                None => pipeline.delete(&place.entry, expect),
            }
        })?;
        Ok(match replies.outcome()? {
            Outcome::Done => Some(Stored::Done),
            Outcome::Conflict => None,
            Outcome::TooLarge => {
                place
                    .server
                    .send(|pipeline| pipeline.delete(&place.entry, Expect::Anything))?
                    .check()?;
                Some(Stored::TooLarge)
            }
        })
    }
}

fn open<'a, 'b>(drafts: &'a mut [Draft<'b>]) -> impl Iterator<Item = &'a mut Draft<'b>> {
    drafts.iter_mut().filter(|it| it.answer.is_none())
}
