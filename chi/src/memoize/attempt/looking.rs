//! An attempt's looks at the store, and what it makes of what it finds.

use std::sync::Arc;

use super::{Attempt, Provenance, Stage};
use crate::base::{Error, ErrorKind, Mode, Result};
use crate::cache::{Counter, Fetch, Heard, Hit, Lookup, Miss, Side};
use crate::entry::{Meta, Record};
use crate::flight::Ending;
use crate::inputs::MissReason;
use crate::memoize::output::Typed;
use crate::memoize::request::Request;

/// What an attempt's looks have found.
#[derive(Default)]
pub(super) struct Seen {
    /// The last miss. Its old value is taken away if that is of no use.
    pub(super) miss: Miss,
    /// The stored value could not be read, and will be no better until someone replaces it.
    pub(super) distrusts_store: bool,
    /// The old value is an error, which stands in for nothing.
    pub(super) distrusts_old: bool,
    /// Entries whose results have another shape. They are other versions', and this one's may lie behind them.
    pub(super) unreadable: Vec<Meta>,
    /// Why the first of them could not be read, which is a fault only if the caller has to compute.
    pub(super) misfit: Option<Error>,
    /// The ledger's word on the old value, if it has been asked about a whole batch.
    pub(super) heard_of_old: Option<Arc<Heard>>,
    pub(super) has_reported: bool,
    pub(super) has_adopted: bool,
}

impl Seen {
    pub(super) fn old(&self) -> Option<&Record> {
        self.miss.stale.as_ref()
    }
}

impl Attempt {
    pub(super) async fn look(&mut self) -> Option<(Record, Hit)> {
        if self.stage == Stage::Fresh {
            if let Some(request) = Arc::get_mut(&mut self.request) {
                request.read_watches().await;
            }
            let it = &*self.request;
            let in_memory = || it.cache.look_in_memory(&it.key, &it.query, &it.rules);
            if let Some(Some(Lookup::Hit(record, hit))) =
                (it.mode == Mode::Offloaded).then(in_memory)
            {
                return Some((record, hit));
            }
            if it.minds_leftovers() {
                self.await_release().await;
            }
        }
        if self.seen.distrusts_store {
            return None;
        }
        let lookup = self.request.look_up_anywhere(&self.seen.unreadable).await;
        self.take_in(lookup)
    }

    pub(super) fn take_in(&mut self, lookup: Result<Lookup>) -> Option<(Record, Hit)> {
        match lookup {
            Ok(Lookup::Hit(record, hit)) => return Some((record, hit)),
            Ok(Lookup::Miss(miss)) => self.note(Ok(miss)),
            Err(error) => self.note(Err(error)),
        }
        None
    }

    /// Whether the store has a later value than the `old` one. The key is read, unless it has just been.
    pub(super) async fn is_replaced(&self, old: Option<Meta>, fetch: Option<Fetch>) -> bool {
        let is_replaced = move |it @ Request { cache, key, .. }: &Request| {
            let current = cache.own_in(key, &it.query, fetch).ok().flatten().zip(old);
            let newer = current.filter(|(it, old)| it.meta.created_at > old.created_at);
            newer.inspect(|_| cache.drop_l1_copies(Some(key))).is_some()
        };
        self.request.run(is_replaced).await
    }

    /// Takes in what a look found in place of a value.
    pub(super) fn note(&mut self, miss: Result<Miss>) {
        let Ok(mut miss) = miss.map_err(|error| self.reject(error)) else {
            let it = &*self.request;
            if !it.rules.stale.is_off() && !self.seen.distrusts_old {
                self.seen.miss.stale = it.cache.old_value_in_l1(&it.key, &it.query, &it.rules);
            }
            return;
        };
        miss.is_expired |= self.seen.miss.is_expired;
        miss.stale.take_if(|_| self.seen.distrusts_old);
        // The busy lock already makes this the one caller that computes.
        self.caller.patience.take_if(|_| miss.busy_lock.is_some());
        // Whoever is listed may still be at work, though the key's own lease is free by now.
        let others = self.caller.version.zip(miss.others.as_ref());
        let is_listed = others
            .is_some_and(|(mark, all)| all.pending().any(|it| it.fingerprint == u64::from(mark)));
        self.caller.is_beside |= is_listed && self.stage != Stage::Cleared;
        self.seen.miss = miss;
    }

    /// Gives up on what is stored.
    fn reject(&mut self, error: Error) {
        (self.seen.distrusts_store, self.seen.miss.stale) = (true, None);
        self.seen.miss.reason = Some(Box::new(MissReason::Unreadable(error.kind())));
        self.report_once(error);
    }

    /// However often a call looks, it reports one fault in reading.
    pub(super) fn report_once(&mut self, error: Error) {
        if !std::mem::replace(&mut self.seen.has_reported, true) {
            self.request.report(Side::Get, error);
        }
    }

    /// A result of another shape is another version's, so later looks pass over it.
    pub(super) fn note_unreadable(&mut self, entry: Meta, error: Error) {
        if error.kind() != ErrorKind::Decode || self.caller.version.is_none() {
            return self.reject(error);
        }
        self.seen.unreadable.push(entry);
        self.seen.misfit.get_or_insert(error);
        if self.stage == Stage::Missed {
            self.stage = Stage::Contending;
        }
    }

    /// Fills `place` from an offer, and counts it. `Some` if that worked, with any copy for an L1.
    pub(in crate::memoize) fn take(
        &mut self,
        record: Record,
        origin: Provenance,
        place: &mut dyn Typed,
    ) -> Option<Option<Record>> {
        let (Request { cache, key, .. }, meta) = (&*self.request, record.meta);
        let rules = &self.request.rules;
        let taken = match origin {
            Provenance::Fresh(hit) => self.request.serve(record, hit, place).map(Some),
            Provenance::Adopted => {
                self.request.read(record.clone(), true, place).ok()?;
                self.request.count_hit(Hit::HERE, meta.receipt);
                Ok(Some(Some(record)))
            }
            Provenance::Old { .. } => {
                (self.request.read(record, false, place)).map(|it| it.then_some(None))
            }
        };
        let Ok(Some(copy)) = taken else {
            (self.seen.distrusts_old, self.seen.miss.stale) = (true, None);
            if let Err(error) = taken {
                self.note_unreadable(meta, error);
            }
            return None;
        };
        let is_due = match origin {
            Provenance::Adopted => false,
            Provenance::Fresh(_) => {
                !rules.clock.is_before(rules.refresh_at(&meta))
                    && !(cache.failures()).is_backing_off(key, &meta, self.caller.clock.now())
            }
            Provenance::Old { wants_refresh } => {
                self.count_miss();
                cache.count(Counter::StaleHits);
                wants_refresh
            }
        };
        self.refresh.due = is_due.then_some(meta);
        self.end_with(Ending::FewUses);
        Some(copy)
    }

    /// Puts the `copy` of a value that has been taken into the L1s that missed it, or stores an adopted one.
    pub(in crate::memoize) async fn promote(&mut self, copy: Option<Record>, origin: Provenance) {
        let (request, copy, hit) = match (copy, origin) {
            (Some(copy), Provenance::Fresh(hit)) => (&self.request, copy, hit),
            (Some(copy), Provenance::Adopted) => return self.store_adopted(copy).await,
            _ => return,
        };
        let promote = move |request: &Request| request.cache.promote(&request.key, &copy, hit);
        match request.cache.l1_lacking(hit) {
            Some(l1) if l1.is_local() => promote(request),
            _ => request.run(promote).await,
        }
    }
}
