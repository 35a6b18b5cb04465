//! The way on from the table: finding a value, or else winning the right to compute it.
//!
//! A caller looks, takes the key's run in this process and its lease among processes, and looks
//! again, because whoever had them before may have stored the value meanwhile.

mod foreground;
mod looking;
mod old_value;
mod storing;
mod switched;

use std::sync::Arc;

use self::looking::Seen;
use super::namespaces;
use super::output::Typed;
use super::request::Request;
use crate::base::{Mode, Moment, block_on};
use crate::cache::{Caller, Claimed, Goal, Hit, Lookup, Version};
use crate::driver::ledger::Stamp;
use crate::entry::{Meta, Record};
use crate::flight::{ComputationId, Ending, Role};

pub(super) struct Attempt {
    pub(super) request: Arc<Request>,
    pub(super) caller: Caller,
    pub(super) id: ComputationId,
    stage: Stage,
    seen: Seen,
    pub(super) refresh: Refreshing,
    /// The counter of the store's tags, from before the body.
    reading: Option<Stamp>,
    /// The old value, if the next try is to be put off unless this one stores a new one.
    pub(super) backs_off: Option<Meta>,
    /// The old value, if it could still be served once the body has given a new one.
    replaced: Option<Meta>,
    /// What has yet to be written.
    unstored: Option<storing::Outcome>,
    /// The hit that the body's result is to be compared with.
    verified: Option<Box<(Record, Hit)>>,
    /// Its value outdates those of other versions too.
    drops_others: bool,
}

/// An attempt's part in replacing an old value.
#[derive(Default)]
pub(super) struct Refreshing {
    /// When the caller stops waiting for a new value, and takes the old one.
    soft_deadline: Option<Moment>,
    pub(super) is_done_waiting: bool,
    pub(super) detachment: Detachment,
    /// The entry that is due for a refresh: the one just served, or the one being refreshed.
    pub(super) due: Option<Meta>,
    is_background: bool,
    /// The call that started this refresh is waiting for its result.
    is_awaited: bool,
    /// This refresh has not come to an end of its own, so far.
    pub(super) is_lost: bool,
    /// The caller computes to find out whether the background's errors are its own.
    is_trial: bool,
    /// The entry that is no longer to say that a refresh of it has begun.
    unmarked: Option<Meta>,
}

/// What the caller can leave to the background.
#[derive(Clone, Copy, Default)]
pub(super) enum Detachment {
    #[default]
    Nothing,
    Refresh,
    /// Also a computation whose result it may yet need.
    OwnComputation,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Fresh,
    /// The first look was taken before the attempt began.
    Missed,
    Contending,
    Cleared,
}

pub(super) enum Next {
    /// A value to try.
    Offer(Record, Provenance),
    /// The caller is to wait until then for a refresh of this entry.
    AwaitRefresh(Record, Moment),
    Compute,
}

#[derive(Clone, Copy)]
pub(super) enum Provenance {
    Fresh(Hit),
    Adopted,
    Old { wants_refresh: bool },
}

impl Request {
    fn detaches(&self) -> bool {
        self.function.as_ref().is_some_and(|it| it.detaches)
    }

    /// The caller's version, if the key keeps that beside others.
    fn kept_version(&self) -> Option<&Version> {
        (self.query.version.as_ref()).filter(|_| self.cache.keeps_versions(&self.rules))
    }
}

impl Attempt {
    pub(super) fn new(request: Arc<Request>) -> Box<Self> {
        let (id, goal) = (ComputationId::new(request.caller), Goal::RunAndLease);
        let clock = request.rules.clock.monotonic();
        let mut caller = Caller::new(id.runner(), goal, request.mode, request.patience(), clock);
        caller.version = request.kept_version().map(Version::mark);
        Box::new(Self {
            caller,
            drops_others: request.is_forced,
            verified: None,
            request,
            id,
            stage: Stage::Fresh,
            seen: Seen::default(),
            refresh: Refreshing::default(),
            reading: None,
            backs_off: None,
            replaced: None,
            unstored: None,
        })
    }

    /// Takes the first look on the spot if the caller may, since a hit then needs no attempt.
    #[inline]
    pub(super) fn unless_hit(request: Request, place: &mut dyn Typed) -> Option<Box<Self>> {
        let verifies = request.switches().is_some_and(|it| it.verifier.is_some());
        if request.mode == Mode::Offloaded
            || !request.watches.is_empty()
            || request.detaches()
            || verifies
        {
            return Some(Self::new(Arc::new(request)));
        }
        let after_look = |request| {
            let mut attempt = Self::new(Arc::new(request));
            attempt.stage = Stage::Missed;
            attempt
        };
        let miss = match request.look_up() {
            Ok(Lookup::Hit(record @ Record { meta, .. }, hit)) => {
                match request.serve(record, hit, place) {
                    Ok(copy) => {
                        copy.inspect(|copy| request.cache.promote(&request.key, copy, hit));
                        return None;
                    }
                    Err(error) => {
                        let mut attempt = after_look(request);
                        attempt.note_unreadable(meta, error);
                        return Some(attempt);
                    }
                }
            }
            Ok(Lookup::Miss(miss)) => Ok(miss),
            Err(error) => Err(error),
        };
        let mut attempt = after_look(request);
        attempt.note(miss);
        Some(attempt)
    }

    /// Whether it is of a call that may start a refresh, and has yet to look.
    #[inline]
    pub(super) fn detaches(&self) -> bool {
        self.stage == Stage::Fresh && self.request.detaches()
    }

    /// Fills `place`, or else clears a blocking caller to compute and returns false.
    pub(super) fn find_now(&mut self, place: &mut dyn Typed) -> bool {
        block_on(async {
            while let Next::Offer(record, origin) = self.next().await {
                if let Some(copy) = self.take(record, origin, place) {
                    self.promote(copy, origin).await;
                    return true;
                }
            }
            false
        })
    }

    /// Clears the caller to compute now, whatever is stored or under way.
    pub(super) async fn forced(mut request: Request) -> Box<Self> {
        request.is_forced = true;
        let mut attempt = Self::new(Arc::new(request));
        attempt.await_release().await;
        let revoke = |request: &Request| request.cache.flights().revoke(&request.key);
        attempt.request.run(revoke).await;
        attempt.caller.patience = None;
        attempt.contend(None).await;
        attempt
    }

    /// A second attempt, for a refresh of the entry `due` in the background.
    pub(super) fn for_refresh(&mut self, due: Meta, is_awaited: bool) -> Box<Self> {
        let mut second = Self::new(Arc::clone(&self.request));
        (second.refresh.due, second.seen.miss.busy_lock) =
            (Some(due), self.seen.miss.busy_lock.take());
        (second.refresh.is_background, second.refresh.is_awaited) = (true, is_awaited);
        (second.refresh.is_lost, second.caller.goal) = (true, Goal::Refresh);
        second
    }

    /// Clears a refresh to compute, unless someone else is at it or has done it.
    pub(super) async fn clear_refresh(&mut self) -> bool {
        let (request, due) = (Arc::clone(&self.request), self.refresh.due);
        let Request { cache, key, .. } = &*request;
        // A blocking refresh runs on another thread than the one that asked for it.
        self.id = ComputationId::new(request.caller);
        self.caller.runner = self.id.runner();
        self.await_release().await;
        let run = (cache.flights()).start(key, Role::Background, self.caller.runner);
        // What else is under way may have stalled, but then it has the lease too.
        let is_alone = self.caller.ticket.run.insert(run).is_alone();
        if matches!(self.caller.try_lease(cache, key).await, Ok(false)) && is_alone {
            return false;
        }
        self.prepare().await;
        !self.is_replaced(due).await
    }

    pub(super) async fn next(&mut self) -> Next {
        loop {
            let is_first = self.stage == Stage::Fresh;
            if self.stage == Stage::Missed {
                self.stage = Stage::Contending;
            } else if let Some(found) = self.look().await {
                return match is_first && self.begins_to_verify(&found).await {
                    true => Next::Compute,
                    false => Next::Offer(found.0, Provenance::Fresh(found.1)),
                };
            }
            if self.stage != Stage::Cleared {
                let limit = match self.consider_old() {
                    Ok(next) => return next,
                    Err(limit) => limit,
                };
                if let Some(record) = self.contend(limit).await {
                    return Next::Offer(record, Provenance::Fresh(Hit::HERE));
                }
                // A busy lock does not keep a refresh that was under way from storing its value.
                let busy = self.seen.miss.busy_lock.filter(|_| self.request.detaches());
                if busy.is_some() && self.is_replaced(busy).await {
                    self.seen.miss.busy_lock = None;
                }
                // Another look would only find the caller's own busy lock.
                if self.seen.miss.busy_lock.is_none() {
                    let is_past = |limit| self.caller.clock.now() >= limit;
                    self.refresh.is_done_waiting |= limit.is_some_and(is_past);
                    continue;
                }
            }
            if self.begins_to_adopt() {
                match self.adoptable().await {
                    Some(record) => return Next::Offer(record, Provenance::Adopted),
                    // A caller that did not wait for this one may have adopted it first.
                    None => continue,
                }
            }
            if let Some(error) = self.seen.misfit.take() {
                self.report_once(error);
            }
            self.count_miss();
            return Next::Compute;
        }
    }

    pub(super) async fn await_release(&self) {
        let Request { cache, key, .. } = &*self.request;
        self.caller.await_release(cache, key).await;
    }

    /// Clears the caller, or waits, until `limit` at most, for whoever is ahead. Returns that one's
    /// value if it could not be stored.
    async fn contend(&mut self, limit: Option<Moment>) -> Option<Record> {
        let request = Arc::clone(&self.request);
        match self.caller.claim(&request.cache, &request.key, limit).await {
            Ok(Claimed::Value(it)) if request.accepts_handed_over(&it).await => return Some(it),
            Ok(Claimed::Value(_) | Claimed::LookAgain) => {
                self.seen.distrusts_store = false;
                self.seen.unreadable.clear();
            }
            Ok(Claimed::Cleared) | Err(_) => {
                self.stage = Stage::Cleared;
                self.prepare().await;
            }
        }
        None
    }

    /// Notes how the store stands before the body, so that any invalidation during the body shows.
    async fn prepare(&mut self) {
        let request = &self.request;
        let has_controls =
            (request.function.as_ref()).is_some_and(|it| it.instance.site.declaration.has_controls);
        self.caller
            .take_witness(&request.cache, &request.key, has_controls)
            .await;
        if request.cache.wants_reading(&request.query) {
            (request.run(|request| request.cache.read_counter(&request.query))).await;
        }
        self.reading = request.cache.last_reading();
        // A ledger can date a value that is primed only if it has been read before the computation.
        let function = request.function.iter().filter(|it| !it.cache.is_void());
        for site in function.flat_map(|it| &it.primed) {
            if let Ok(cache) = namespaces::with_current(|it| it.open_for(site)) {
                let (own, query) = (cache.clone(), request.query.clone());
                (cache.run_blocking(request.caller, move || own.read_counter(&query))).await;
            }
        }
    }

    fn count_miss(&self) {
        self.request.count_miss(&self.seen.miss);
    }

    fn end_with(&mut self, ending: Ending<Record>) {
        if let Some(run) = &mut self.caller.ticket.run {
            run.end_with(ending);
        }
    }
}
