//! The way on from the table: finding a value, or else winning the right to compute it.
//!
//! A caller looks, takes the key's run in this process and its lease among processes, and looks
//! again, because whoever had them before may have stored the value meanwhile.

mod foreground;
mod old_value;
mod storing;

use std::sync::Arc;

use super::namespaces;
use super::output::Typed;
use super::request::Request;
use crate::base::{Error, Mode, Moment, Result, block_on};
use crate::cache::{Cache, Caller, Claimed, Counter, Goal, Hit, Lookup, Miss, Side};
use crate::driver::ledger::Stamp;
use crate::entry::{Meta, Record};
use crate::flight::{ComputationId, Ending, Role};
use crate::inputs::MissReason;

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
}

/// What an attempt's looks have found.
#[derive(Default)]
struct Seen {
    /// The last miss. Its old value is taken away if that is of no use.
    miss: Miss,
    /// The stored value could not be read, and will be no better until someone replaces it.
    distrusts_store: bool,
    /// The old value is an error, which stands in for nothing.
    distrusts_old: bool,
    has_reported: bool,
}

impl Seen {
    fn old(&self) -> Option<&Record> {
        self.miss.stale.as_ref()
    }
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
    Old { wants_refresh: bool },
}

impl Request {
    fn detaches(&self) -> bool {
        self.function.as_ref().is_some_and(|it| it.detaches)
    }
}

impl Attempt {
    pub(super) fn new(request: Arc<Request>) -> Box<Self> {
        let (id, goal) = (ComputationId::new(request.caller), Goal::RunAndLease);
        let clock = request.rules.clock.monotonic();
        Box::new(Self {
            caller: Caller::new(id.runner(), goal, request.mode, request.patience(), clock),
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
        if request.mode == Mode::Offloaded || !request.watches.is_empty() || request.detaches() {
            return Some(Self::new(Arc::new(request)));
        }
        let miss = match request.look_up() {
            Ok(Lookup::Hit(record, hit)) => match request.serve(record, hit, place) {
                Ok(copy) => {
                    copy.inspect(|copy| request.cache.promote(&request.key, copy, hit));
                    return None;
                }
                Err(error) => Err(error),
            },
            Ok(Lookup::Miss(miss)) => Ok(miss),
            Err(error) => Err(error),
        };
        let mut attempt = Self::new(Arc::new(request));
        attempt.stage = Stage::Missed;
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

    /// Whether the store has a later value than the `old` one.
    async fn is_replaced(&self, old: Option<Meta>) -> bool {
        let is_replaced = move |Request { cache, key, .. }: &Request| {
            let current = cache.peek(key).ok().flatten().zip(old);
            let newer = current.filter(|(it, old)| it.meta.created_at > old.created_at);
            newer.inspect(|_| cache.drop_l1_copies(Some(key))).is_some()
        };
        self.request.run(is_replaced).await
    }

    pub(super) async fn next(&mut self) -> Next {
        loop {
            if self.stage == Stage::Missed {
                self.stage = Stage::Contending;
            } else if let Some((record, hit)) = self.look().await {
                return Next::Offer(record, Provenance::Fresh(hit));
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
            self.count_miss();
            return Next::Compute;
        }
    }

    async fn look(&mut self) -> Option<(Record, Hit)> {
        if self.stage == Stage::Fresh {
            self.stage = Stage::Contending;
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
            // Any other caller will wait for the run in any case.
            if it.query.busy_lock.is_some() || self.caller.patience.is_none() {
                self.await_release().await;
            }
        }
        if !self.seen.distrusts_store {
            match self.request.look_up_anywhere().await {
                Ok(Lookup::Hit(record, hit)) => return Some((record, hit)),
                Ok(Lookup::Miss(miss)) => self.note(Ok(miss)),
                Err(error) => self.note(Err(error)),
            }
        }
        None
    }

    pub(super) async fn await_release(&self) {
        let Request { cache, key, .. } = &*self.request;
        self.caller.await_release(cache, key).await;
    }

    /// Takes in what a look found in place of a value.
    fn note(&mut self, miss: Result<Miss>) {
        let Ok(mut miss) = miss.map_err(|error| self.reject(error)) else {
            let Request {
                cache,
                key,
                query,
                rules,
                ..
            } = &*self.request;
            if !rules.stale.is_off() && !self.seen.distrusts_old {
                self.seen.miss.stale = cache.old_value_in_l1(key, query, rules);
            }
            return;
        };
        miss.is_expired |= self.seen.miss.is_expired;
        miss.stale.take_if(|_| self.seen.distrusts_old);
        // The busy lock already makes this the one caller that computes.
        self.caller.patience.take_if(|_| miss.busy_lock.is_some());
        self.seen.miss = miss;
    }

    /// Clears the caller, or waits, until `limit` at most, for whoever is ahead. Returns that one's
    /// value if it could not be stored.
    async fn contend(&mut self, limit: Option<Moment>) -> Option<Record> {
        let request = Arc::clone(&self.request);
        match self.caller.claim(&request.cache, &request.key, limit).await {
            Ok(Claimed::Value(it)) if request.accepts_handed_over(&it).await => return Some(it),
            Ok(Claimed::Value(_) | Claimed::LookAgain) => self.seen.distrusts_store = false,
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

    /// Gives up on what is stored. However often a call looks, it reports one fault in reading.
    fn reject(&mut self, error: Error) {
        (self.seen.distrusts_store, self.seen.miss.stale) = (true, None);
        self.seen.miss.reason = Some(Box::new(MissReason::Unreadable(error.kind())));
        if !std::mem::replace(&mut self.seen.has_reported, true) {
            self.request.report(Side::Get, error);
        }
    }

    /// Fills `place` from an offer, and counts it. `Some` if that worked, with any copy for an L1.
    pub(super) fn take(
        &mut self,
        record: Record,
        origin: Provenance,
        place: &mut dyn Typed,
    ) -> Option<Option<Record>> {
        let (Request { cache, key, .. }, meta) = (&*self.request, record.meta);
        let rules = &self.request.rules;
        let taken = match origin {
            Provenance::Fresh(hit) => self.request.serve(record, hit, place).map(Some),
            Provenance::Old { .. } => {
                (self.request.read(record, false, place)).map(|it| it.then_some(None))
            }
        };
        let Ok(Some(copy)) = taken else {
            (self.seen.distrusts_old, self.seen.miss.stale) = (true, None);
            taken.err().into_iter().for_each(|error| self.reject(error));
            return None;
        };
        let is_due = match origin {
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

    /// Puts a hit's `copy` into the L1s that missed it.
    pub(super) async fn promote(&self, copy: Option<Record>, origin: Provenance) {
        let (request, Some(copy), Provenance::Fresh(hit)) = (&self.request, copy, origin) else {
            return;
        };
        let promote = move |request: &Request| request.cache.promote(&request.key, &copy, hit);
        match request.cache.l1_lacking(hit) {
            Some(l1) if l1.is_local() => promote(request),
            _ => request.run(promote).await,
        }
    }

    fn count_miss(&self) {
        let (Request { cache, key, .. }, miss) = (&*self.request, &self.seen.miss);
        let named = match miss.reason.as_deref() {
            Some(&MissReason::Watched(made)) if Cache::is_logging() => {
                Some(self.request.changed_file(made))
            }
            _ => None,
        };
        cache.count_miss(
            key,
            miss.is_expired,
            named.as_ref().or(miss.reason.as_deref()),
        );
    }

    fn end_with(&mut self, ending: Ending<Record>) {
        if let Some(run) = &mut self.caller.ticket.run {
            run.end_with(ending);
        }
    }
}
