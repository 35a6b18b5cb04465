//! An attempt's calls of the store, made for all the elements of a batch at once.
//!
//! Each attempt is given the answer that its own call would have got.

use std::sync::Arc;

use super::holdings::{Holdings, Outage, Outcome, report};
use super::{Attempt, Step};
use crate::base::{Mode, Moment, Result};
use crate::cache::{BusyLocks, Caller, Claimed, Fetch, Lookup, PAGE, Wait, Wanted};
use crate::flight::{ComputationId, Role, Runner};
use crate::key::Key;
use crate::memoize::output::Typed;
use crate::memoize::request::Request;

/// The attempt for one element of a list.
pub(in crate::memoize) struct Element {
    /// Its first place in the list.
    pub(in crate::memoize) at: usize,
    pub(in crate::memoize) attempt: Box<Attempt>,
    /// What its key had once the lease had been asked for.
    fetch: Option<Fetch>,
    /// How long it may wait for others.
    pub(in crate::memoize) limit: Option<Moment>,
}

/// Elements that let go of their keys together.
#[derive(Default)]
pub(in crate::memoize) struct Elements(pub(in crate::memoize) Vec<Element>);

impl Drop for Elements {
    fn drop(&mut self) {
        Holdings::let_go(self.0.iter_mut().map(|it| it.attempt.give_up()).collect());
    }
}

/// An element that has yet to take its first look.
pub(in crate::memoize) struct Unseen {
    pub(in crate::memoize) at: usize,
    pub(in crate::memoize) key: Key,
    /// Its own request, if it watches paths. Those of the others differ only in their keys.
    pub(in crate::memoize) watching: Option<Box<Request>>,
}

impl Unseen {
    pub(in crate::memoize) async fn read_watches(all: &mut [Self]) {
        let mut read = &[][..];
        for request in all.iter_mut().filter_map(|it| it.watching.as_mut()) {
            request.read_watches_after(read).await;
            read = &request.watches;
        }
    }
}

/// What the looks of a page have found.
pub(in crate::memoize) struct Looks {
    pub(in crate::memoize) lookups: Vec<Result<Lookup>>,
    pub(in crate::memoize) have_read_ledger: bool,
    /// Until each lookup is in its attempt's hands.
    pub(in crate::memoize) locks: BusyLocks,
}

impl Request {
    /// Looks up the `keys`, with what is `wanted` of each.
    fn looks<'a>(
        &self,
        keys: impl Iterator<Item = &'a Key>,
        wanted: impl Iterator<Item = Wanted<'a>>,
    ) -> Looks {
        let (lookups, have_read_ledger) = self.cache.look_up_all(wanted, &self.rules);
        Looks {
            locks: BusyLocks::of(&self.cache, &self.rules, keys.zip(&lookups)),
            lookups,
            have_read_ledger,
        }
    }

    /// The first look for each element of a `page`, for which this request stands. It gives both back.
    pub(in crate::memoize) async fn look_up_all(
        self: Box<Self>,
        page: Vec<Unseen>,
    ) -> (Box<Self>, Vec<Unseen>, Looks) {
        if self.mode == Mode::Offloaded && self.minds_leftovers() {
            let caller = self.caller_as(Runner::of(self.caller));
            for element in &page {
                caller.await_release(&self.cache, &element.key).await;
            }
        }
        let (cache, mode) = (self.cache.clone(), self.mode);
        let look = move || {
            let wanted = page
                .iter()
                .map(|it| (&it.key, &it.watching.as_ref().unwrap_or(&self).query, None));
            let found = self.looks(page.iter().map(|it| &it.key), wanted);
            (self, page, found)
        };
        cache.run_blocking(mode, look).await
    }
}

impl Element {
    pub(in crate::memoize) fn new(at: usize, attempt: Box<Attempt>) -> Self {
        Self {
            at,
            attempt,
            fetch: None,
            limit: None,
        }
    }

    /// A value may have come between that fetch and a witness, which would let the attempt store over it unseen.
    fn keep_fetch(&mut self, fetch: Option<Fetch>) {
        self.fetch = fetch.filter(|_| self.attempt.caller.ticket.witness.is_none());
    }

    /// Takes in a look.
    pub(in crate::memoize) async fn after(
        &mut self,
        lookup: Result<Lookup>,
        outage: &mut Outage,
    ) -> Step {
        self.attempt.seen.has_reported |= lookup.as_ref().is_err_and(|it| outage.is_known(it));
        let found = self.attempt.take_in(lookup);
        self.attempt.after_look(found).await
    }

    /// Waits for whoever is ahead.
    pub(in crate::memoize) async fn sit_out(&mut self, wait: Wait) -> Step {
        let (
            Attempt {
                request, caller, ..
            },
            limit,
        ) = (&mut *self.attempt, self.limit);
        match caller
            .sit_out(&request.cache, &request.key, wait, limit)
            .await
        {
            Ok(Some(claimed)) => self.attempt.after_claim(claimed, limit).await,
            _ => Step::Contend(limit),
        }
    }

    /// The old value, or the hit that was to be verified, in place of one that will not be computed since a run
    /// before has failed.
    pub(in crate::memoize) fn stand_in(&mut self, place: &mut dyn Typed) -> bool {
        let attempt = &mut self.attempt;
        if attempt.upholds_hit(place, false) {
            return true;
        }
        attempt.backs_off = attempt.seen.old().map(|it| it.meta);
        (attempt.fall_back(place))
            .then(|| attempt.count_miss())
            .is_some()
    }

    pub(in crate::memoize) fn has_old_value(&self) -> bool {
        self.attempt.verified.is_some() || self.attempt.old_value().is_some()
    }

    pub(in crate::memoize) fn forget_old_value(&mut self) {
        self.attempt.seen.miss.stale = None;
    }

    /// Asks the ledger about all their old values, which are about to be needed.
    pub(in crate::memoize) fn hear_of_old_values(all: &mut [&mut Self]) {
        let mut all = Vec::from_iter(all.iter_mut().map(|it| &mut it.attempt));
        for page in all.chunks_mut(PAGE) {
            let old = page
                .iter()
                .map(|it| Some((it.old_value()?, &it.request.query)));
            for (at, heard) in page[0].request.cache.hear_of(old) {
                page[at].seen.heard_of_old = Some(heard);
            }
        }
    }
}

impl Elements {
    fn request(&self) -> Option<Arc<Request>> {
        Some(Arc::clone(&self.0.first()?.attempt.request))
    }

    pub(in crate::memoize) fn take(&mut self) -> Vec<Element> {
        std::mem::take(&mut self.0)
    }

    /// Has each look again. Also gives whether that has read the ledger.
    pub(in crate::memoize) async fn look(&mut self) -> (Vec<Step>, bool) {
        let Some(request) = self.request() else {
            return (Vec::new(), false);
        };
        let trusts = |it: &Attempt| !it.seen.distrusts_store;
        let (mut asked, mut fetches) = (Vec::new(), Vec::new());
        for element in self.0.iter_mut().filter(|it| trusts(&it.attempt)) {
            let Attempt { request, seen, .. } = &*element.attempt;
            asked.push((request.key.clone(), request.query_without(&seen.unreadable)));
            fetches.push(element.fetch.take());
        }
        let look = move |it: &Request| {
            let wanted =
                (asked.iter().zip(fetches)).map(|((key, query), fetch)| (key, query, fetch));
            it.looks(asked.iter().map(|it| &it.0), wanted)
        };
        let looks = request.run(look).await;
        let (mut found, mut steps, mut outage) =
            (looks.lookups.into_iter(), Vec::new(), Outage::default());
        for element in &mut self.0 {
            steps.push(
                match trusts(&element.attempt).then(|| found.next()).flatten() {
                    Some(lookup) => element.after(lookup, &mut outage).await,
                    None => element.attempt.after_look(None).await,
                },
            );
        }
        looks.locks.have_owners();
        (steps, looks.have_read_ledger)
    }

    /// Clears those whose keys are free. Each of the others is told what to wait for.
    pub(in crate::memoize) async fn claim(&mut self) -> Vec<Result<Step, Wait>> {
        let Some(request) = self.request() else {
            return Vec::new();
        };
        // Otherwise a call that follows a failed one would compute that one's keys in a run apart.
        for element in &self.0 {
            element.attempt.await_release().await;
        }
        let claims = Caller::claim_free(&request.cache, &mut self.callers()).await;
        let go_ahead = Vec::from_iter(claims.iter().map(Result::is_ok));
        self.take_witnesses(&request, &go_ahead).await;
        let mut steps = Vec::with_capacity(claims.len());
        for (element, claim) in self.0.iter_mut().zip(claims) {
            steps.push(match claim {
                Ok(fetch) => {
                    element.keep_fetch(fetch);
                    Ok(element
                        .attempt
                        .after_claim(Claimed::Cleared, element.limit)
                        .await)
                }
                Err(wait) => Err(wait),
            });
        }
        steps
    }

    /// For those that `go_ahead`.
    async fn take_witnesses(&mut self, request: &Request, go_ahead: &[bool]) {
        let mut callers = self.callers();
        let mut go_ahead = go_ahead.iter();
        callers.retain(|_| go_ahead.next() == Some(&true));
        Caller::take_witnesses(&request.cache, &mut callers, request.has_controls()).await;
    }

    fn callers(&mut self) -> Vec<(&mut Caller, &Key)> {
        let attempts = self.0.iter_mut().map(|it| &mut *it.attempt);
        attempts
            .map(|it| (&mut it.caller, &it.request.key))
            .collect()
    }

    /// Clears the refreshes that nobody else is at or has done. Each is at its number among the `attempts`.
    pub(in crate::memoize) async fn of_refreshes(
        attempts: impl IntoIterator<Item = Box<Attempt>>,
    ) -> Self {
        let mut all = Self(Vec::from_iter(
            attempts
                .into_iter()
                .enumerate()
                .map(|(at, it)| Element::new(at, it)),
        ));
        let Some(request) = all.request() else {
            return all;
        };
        // A blocking refresh runs on another thread than the one that asked for it.
        let (id, mut are_alone) = (ComputationId::new(request.caller), Vec::new());
        for Element { attempt, .. } in &mut all.0 {
            (attempt.id, attempt.caller.runner) = (id, id.runner());
            attempt.await_release().await;
            let run = (request.cache.flights()).start(
                &attempt.request.key,
                Role::Background,
                id.runner(),
            );
            are_alone.push(attempt.caller.ticket.run.insert(run).is_alone());
        }
        let leases = Caller::try_leases(&request.cache, &mut all.callers()).await;
        // What else is under way here may have stalled, but then it has the lease too.
        let go_ahead = Vec::from_iter(
            leases
                .iter()
                .zip(are_alone)
                .map(|((is_free, _), is_alone)| *is_free || !is_alone),
        );
        all.take_witnesses(&request, &go_ahead).await;
        for ((element, goes_ahead), (_, fetch)) in all.0.iter_mut().zip(go_ahead).zip(leases) {
            element.keep_fetch(fetch);
            let Element { attempt, fetch, .. } = element;
            attempt.refresh.is_lost =
                goes_ahead && !attempt.is_replaced(attempt.refresh.due, fetch.take()).await;
        }
        let (needed, needless) = all
            .take()
            .into_iter()
            .partition(|it| it.attempt.refresh.is_lost);
        all.0 = needed;
        drop(Self(needless));
        all.prepare(false).await;
        all
    }

    /// Notes how the store stands before the body. It need not be asked if a look `has_just_asked`.
    pub(in crate::memoize) async fn prepare(&mut self, has_just_asked: bool) {
        let Some(request) = self.request() else {
            return;
        };
        let reading = request.read_counters(has_just_asked).await;
        (self.0.iter_mut()).for_each(|it| it.attempt.reading = reading);
    }

    /// Writes what is left to write: on this thread, if the `caller` can be held up.
    pub(in crate::memoize) async fn commit(mut self, caller: Mode) {
        let Some(request) = self.request() else {
            return;
        };
        let outcomes = self.take_outcomes();
        let write = move || Holdings::commit_all(outcomes);
        report(match caller {
            Mode::Inline => write(),
            Mode::Offloaded => request.run_write(write).await,
        });
    }

    /// Those with nothing to write are among them, so that all leases have ended by the time that the call does.
    fn take_outcomes(&mut self) -> Vec<(Holdings, Option<Outcome>)> {
        self.0
            .iter_mut()
            .map(|it| it.attempt.take_outcome())
            .collect()
    }
}
