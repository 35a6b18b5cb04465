//! Writing what attempts have computed, and letting go of their keys.

use std::sync::Arc;

use crate::base::{Error, ErrorKind, Result};
use crate::cache::{AmongVersions, PAGE, Side, Ticket, expect_room};
use crate::driver::Stored;
use crate::entry::{Meta, Record};
use crate::memoize::request::Request;
use crate::memoize::watch::Watch;

/// All that an attempt has to let go of, which may take calls of the store on another thread.
pub(super) struct Holdings {
    pub(super) request: Arc<Request>,
    pub(super) busy_lock: Option<Meta>,
    pub(super) backs_off: Option<Meta>,
    pub(super) replaced: Option<Meta>,
    pub(super) unmarked: Option<Meta>,
    pub(super) among: Option<AmongVersions>,
    pub(super) drops_others: bool,
    pub(super) ticket: Ticket,
}

/// What a body has left to store: a record, nothing, or the fault in making one.
pub(super) type Outcome = Result<Option<Record>>;

type Fault = (Arc<Request>, Error);

/// A store that is down or refuses writes is one fault, however many elements of a batch meet it.
#[derive(Default)]
pub(in crate::memoize) struct Outage(bool);

impl Outage {
    pub(super) fn is_known(&mut self, fault: &Error) -> bool {
        matches!(fault.kind(), ErrorKind::Unavailable | ErrorKind::Store)
            && std::mem::replace(&mut self.0, true)
    }
}

pub(super) fn report(faults: Vec<Fault>) {
    let mut outage = Outage::default();
    for (request, error) in faults.into_iter().filter(|it| !outage.is_known(&it.1)) {
        request.report(Side::Set, error);
    }
}

impl Holdings {
    /// Writes the outcomes of attempts of one function, and lets go of their keys. Gives the faults.
    pub(super) fn commit_all(mut all: Vec<(Self, Option<Outcome>)>) -> Vec<Fault> {
        let mut faults = Vec::new();
        let mut unchanged = Vec::new();
        for (it, outcome) in &mut all {
            if let Some(Ok(record)) = outcome {
                record.take_if(|_| it.has_seen_change(&mut unchanged));
            }
        }
        (all.chunks_mut(PAGE)).for_each(|page| Self::commit_page(page, &mut faults));
        Self::release_all(all.into_iter().map(|it| it.0).collect());
        faults
    }

    fn commit_page(page: &mut [(Self, Option<Outcome>)], faults: &mut Vec<Fault>) {
        let request = Arc::clone(&page[0].0.request);
        let mut conclude = |it: &mut Self, stored| {
            faults.extend(
                it.conclude(stored)
                    .err()
                    .map(|error| (Arc::clone(&it.request), error)),
            );
        };
        let (mut writers, mut records) = (Vec::new(), Vec::new());
        for (it, outcome) in page {
            match outcome.take() {
                Some(Ok(Some(record))) => {
                    writers.push(it);
                    records.push(record);
                }
                Some(unwritten) => conclude(it, unwritten.map(|_| false)),
                None => {}
            }
        }
        let commits = writers.iter_mut().zip(records);
        let commits = commits.map(|(it, record)| (&mut it.ticket, record, it.among.as_ref()));
        let answers = Ticket::commit_all(&request.cache, commits.collect(), &request.rules);
        let mut sole_keys = Vec::new();
        for (it, stored) in writers.into_iter().zip(answers) {
            sole_keys.extend((it.drops_others && stored.is_ok()).then(|| it.request.key.clone()));
            let stored = stored.and_then(|stored| it.note_written(stored));
            conclude(it, stored);
        }
        request.cache.free_old_versions(&sole_keys);
    }

    /// If so, the body may have seen something else than the fingerprint says. The paths that the element before has
    /// just found `unchanged` are not read again.
    fn has_seen_change(&self, unchanged: &mut Vec<Watch>) -> bool {
        let Request {
            cache,
            key,
            watches,
            ..
        } = &*self.request;
        let changed = watches
            .iter()
            .find(|it| !unchanged.contains(it) && it.has_changed());
        match changed {
            Some(changed) => cache.note_changed_meanwhile(key, &changed.path),
            None => unchanged.clone_from(watches),
        }
        changed.is_some()
    }

    /// An old value that the outcome was to replace goes, even if nothing has been `stored` in its place.
    fn conclude(&mut self, stored: Result<bool>) -> Result<()> {
        let Request {
            cache,
            key,
            is_forced,
            ..
        } = &*self.request;
        let replaces = *is_forced || self.replaced.is_some();
        match (&stored, self.ticket.run.as_ref().filter(|_| replaces)) {
            (Ok(true), _) => (self.busy_lock, self.backs_off, self.unmarked) = (None, None, None),
            (_, None) => {}
            // To ask again would take as long. An expired value is still of use while the store is down.
            (Err(error), _) if error.kind() == ErrorKind::Unavailable => {
                is_forced.then(|| cache.owe_removal_of(key));
            }
            (_, Some(run)) => {
                let old = self.replaced.filter(|_| !self.drops_others);
                match cache.drop_unless_superseded(run, old) {
                    Err(error) if stored.is_ok() => cache.handle(Side::Set, error),
                    _ => {}
                }
            }
        }
        stored.map(drop)
    }

    fn note_written(&mut self, stored: Stored) -> Result<bool> {
        // Whoever has revoked it has seen to the old value, or has only given up the lease.
        self.replaced.take_if(|_| stored == Stored::Revoked);
        let is_stored = expect_room(stored)?;
        let table = self
            .request
            .function
            .as_ref()
            .and_then(|it| it.table.as_ref());
        table
            .filter(|_| is_stored)
            .inspect(|it| it.resume_marking());
        Ok(is_stored)
    }

    /// Whether letting go of it takes calls of the store.
    pub(super) fn is_in_store(&self) -> bool {
        self.busy_lock.or(self.unmarked).is_some() || self.ticket.is_in_store()
    }

    /// Lets go of the keys without holding up an executor.
    pub(super) fn let_go(mut all: Vec<Self>) {
        all.retain(Self::is_in_store);
        let runs = all.iter().flat_map(|it| &it.ticket.run);
        runs.for_each(|run| run.abandon());
        if let Some(request) = all.first().map(|it| Arc::clone(&it.request)) {
            (request.cache).spawn_blocking(request.mode, || Self::release_all(all));
        }
    }

    fn release_all(mut all: Vec<Self>) {
        // Each lets go of its own as it is dropped. This only saves round trips where there are several.
        let [first, _, ..] = &all[..] else { return };
        let request = Arc::clone(&first.request);
        // What has to be undone in an entry is undone under its lease.
        all.iter_mut().for_each(Self::back_off);
        let marked = all
            .iter_mut()
            .filter_map(|it| Some((it.request.key.clone(), it.unmarked.take()?)));
        request
            .cache
            .mark_refreshes(&Vec::from_iter(marked), false, &request.rules);
        let unlocked = all.iter().filter(|it| it.busy_lock.is_none());
        Ticket::end_leases(&request.cache, unlocked.map(|it| &it.ticket));
    }

    pub(super) fn back_off(&mut self) {
        let Request {
            cache, key, rules, ..
        } = &*self.request;
        if let Some(old) = self.backs_off.take() {
            cache.note_failure(key, &old, rules.stale.retry_after);
        }
    }
}

impl Drop for Holdings {
    fn drop(&mut self) {
        self.back_off();
        let it = &*self.request;
        (self.unmarked).inspect(|&old| {
            it.cache
                .mark_refreshes(&[(it.key.clone(), old)], false, &it.rules)
        });
        let released =
            (self.busy_lock).map(|busy| it.cache.release_busy_lock(&it.key, busy, &it.rules));
        self.ticket.release(&it.cache, &it.key);
        if let Some(Err(error)) = released.filter(|_| !std::thread::panicking()) {
            it.report(Side::Set, error);
        }
    }
}
