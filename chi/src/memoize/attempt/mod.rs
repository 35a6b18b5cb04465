//! The stored way: finding a value, or else winning the right to compute it.
//!
//! A caller looks, takes the key's run in this process and its lease among processes, and looks
//! again, because whoever had them before may have stored the value meanwhile.

mod old_value;
mod storing;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::Running;
use super::output::{Describe, Question, Typed, ValuePlace};
use super::request::Request;
use super::reservation::Reservation;
use crate::base::platform::HAS_THREADS;
use crate::base::{Error, Mode, Moment, Result, block_on};
use crate::cache::{Hit, Lookup, Miss, Queue, QueueStep, Run, Side};
use crate::driver::{self, LeaseToken};
use crate::entry::{Meta, Record};
use crate::flight::{Ending, Owner, Role};
use crate::inputs::ledger::Stamp;
use crate::inputs::{Cause, frames};

/// The pauses between asking for a lease that another process has grow from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct Attempt {
    pub(super) reservation: Reservation,
    pub(super) queue: Queue,
    stage: Stage,
    /// The expired entry that the last look found.
    old: Option<Record>,
    found_expired: bool,
    cause: Option<Box<Cause>>,
    /// The counter of the store's tags, from before the computation.
    reading: Option<Stamp>,
    /// The stored value could not be read, and will be no better until someone replaces it.
    distrusts_store: bool,
    /// The old value is an error, which stands in for nothing.
    distrusts_old: bool,
    has_reported: bool,
    /// Since when another process's lease has been in the way.
    lease_busy_since: Option<Moment>,
    /// When the caller stops waiting for a new value, and takes the old one.
    soft_deadline: Option<Moment>,
    pub(super) is_done_waiting: bool,
    pub(super) detachment: Detachment,
    /// The entry that is due for a refresh: the one just served, or the one being refreshed.
    pub(super) due: Option<Meta>,
    is_background: bool,
    /// The call that started this refresh is waiting for its result.
    pub(super) is_awaited: bool,
    /// A refresh's arguments no longer make its key.
    pub(super) key_has_changed: Option<Arc<AtomicBool>>,
}

/// What the caller can leave to the background.
#[derive(Clone, Copy)]
pub(super) enum Detachment {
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
    AwaitRefresh(Meta, Moment),
    Compute,
}

impl Next {
    pub(super) fn is_fresh_offer(&self) -> bool {
        matches!(self, Self::Offer(_, Provenance::Fresh(_)))
    }
}

#[derive(Clone, Copy)]
pub(super) enum Provenance {
    Fresh(Hit),
    Old { wants_refresh: bool },
}

impl Attempt {
    pub(super) fn new(request: impl Into<Arc<Request>>) -> Box<Self> {
        let request = request.into();
        let owner = match request.caller {
            Mode::Inline => Owner::thread(),
            Mode::Offloaded => Owner::task(),
        };
        Box::new(Self {
            queue: Queue::new(owner, request.patience(), request.rules.clock.monotonic()),
            reservation: Reservation::new(request),
            stage: Stage::Fresh,
            old: None,
            found_expired: false,
            cause: None,
            reading: None,
            distrusts_store: false,
            distrusts_old: false,
            has_reported: false,
            lease_busy_since: None,
            soft_deadline: None,
            is_done_waiting: false,
            detachment: Detachment::Nothing,
            due: None,
            is_background: false,
            is_awaited: false,
            key_has_changed: None,
        })
    }

    /// Fills `place`, or else clears a blocking caller to compute. Most hits need no attempt.
    pub(super) fn find_now(request: Request, place: &mut dyn Typed) -> Option<Box<Self>> {
        // A hit behind an L1 has a copy to make.
        let first_look = match request
            .cache
            .l1_cache()
            .is_none()
            .then(|| request.look_up())
        {
            Some(Ok(Lookup::Hit(record, hit))) => {
                frames::inherit(record.payload.inputs(), record.meta.stale_at());
                match place.read(record.payload, &request.rules.encoding, true) {
                    Ok(_) => {
                        request.cache.count_hit(&request.key, hit);
                        return None;
                    }
                    Err(error) => Some(Err(error)),
                }
            }
            Some(Ok(Lookup::Miss(miss))) => Some(Ok(miss)),
            Some(Err(error)) => Some(Err(error)),
            None => None,
        };
        let mut attempt = Self::new(request);
        if let Some(miss) = first_look {
            attempt.stage = Stage::Missed;
            attempt.note(miss);
        }
        let find = async {
            while let Next::Offer(record, origin) = attempt.next().await {
                if let Some(copy) = attempt.take(record, origin, place) {
                    attempt.promote(copy, origin).await;
                    return true;
                }
            }
            false
        };
        let is_found = block_on(find);
        (!is_found).then_some(attempt)
    }

    /// A whole async call.
    pub(super) async fn answer_async<D: Describe, F: Future<Output = D::Out>>(
        mut self: Box<Self>,
        describe: D,
        body: impl FnOnce() -> F,
    ) -> D::Out {
        while let Next::Offer(record, origin) = self.next().await {
            let mut place = ValuePlace::empty(describe);
            if let Some(copy) = self.take(record, origin, &mut place) {
                self.promote(copy, origin).await;
                return place.into_out();
            }
        }
        self.run_async(describe, body).await
    }

    /// Computes, once the caller has been cleared to.
    pub(super) fn run_async<D: Describe, F: Future<Output = D::Out>>(
        self: Box<Self>,
        describe: D,
        body: impl FnOnce() -> F,
    ) -> impl Future<Output = D::Out> {
        let owner = self.queue.owner;
        Running::stored(self).run_async(owner, describe, body)
    }

    /// Clears the caller to compute now, whatever is stored or under way.
    pub(super) async fn forced(request: Request) -> Box<Self> {
        let mut attempt = Self::new(request);
        let request = Arc::clone(&attempt.reservation.request);
        request.await_release().await;
        request
            .run(|request| request.cache.revoke_computations(&request.key))
            .await;
        attempt.queue.patience = None;
        attempt.contend(None).await;
        attempt
    }

    /// For a background refresh of the entry `due`.
    pub(super) fn for_refresh(
        request: Arc<Request>,
        due: Meta,
        busy_lock: Option<Meta>,
    ) -> Box<Self> {
        let mut attempt = Self::new(request);
        (attempt.due, attempt.is_background) = (Some(due), true);
        attempt.reservation.held.busy_lock = busy_lock;
        attempt
    }

    /// Clears a refresh to compute, unless someone else is at it or has done it.
    pub(super) async fn clear_refresh(&mut self) -> bool {
        let (request, due) = (Arc::clone(&self.reservation.request), self.due);
        request.await_release().await;
        let run = (request.cache.flights()).start(&request.key, Role::Background, self.queue.owner);
        // What else is under way may have stalled, but then it has the lease too.
        let is_alone = self.reservation.held.run.insert(run).is_alone();
        let is_outdated = move |request: &Request| {
            let current = request.cache.peek(&request.key).ok().flatten();
            let is_newer =
                |(current, due): (Record, Meta)| current.meta.created_at > due.created_at;
            let is_newer = current.zip(due).is_some_and(is_newer);
            if is_newer {
                request.cache.drop_l1_copies(Some(&request.key));
            }
            is_newer
        };
        self.read_counter().await;
        (self.try_lease().await || !is_alone) && !request.run(is_outdated).await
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
                    return Next::Offer(record, Provenance::Fresh(Hit::HANDED_OVER));
                }
                // Another look would only find the caller's own busy lock.
                if self.reservation.held.busy_lock.is_none() {
                    self.is_done_waiting |=
                        limit.is_some_and(|limit| self.queue.clock.now() >= limit);
                    continue;
                }
            }
            self.count_miss();
            return Next::Compute;
        }
    }

    async fn look(&mut self) -> Option<(Record, Hit)> {
        let request = &self.reservation.request;
        if self.stage == Stage::Fresh {
            self.stage = Stage::Contending;
            if request.mode == Mode::Offloaded {
                if let Some(Lookup::Hit(record, hit)) =
                    (request.cache).look_in_memory(&request.key, &request.query, &request.rules)
                {
                    return Some((record, hit));
                }
            }
            // Any other caller will wait for the run in any case.
            if request.query.busy_lock.is_some() || self.queue.patience.is_none() {
                request.await_release().await;
            }
        }
        if self.distrusts_store {
            return None;
        }
        match request.look_up_anywhere().await {
            Ok(Lookup::Hit(record, hit)) => return Some((record, hit)),
            Ok(Lookup::Miss(miss)) => self.note(Ok(miss)),
            Err(error) => self.note(Err(error)),
        }
        None
    }

    /// Takes in what a look found in place of a value.
    #[inline]
    fn note(&mut self, miss: Result<Miss>) {
        match miss {
            Ok(miss) => {
                self.found_expired |= miss.is_expired;
                self.cause = miss.cause;
                self.old = miss.stale.filter(|_| !self.distrusts_old);
                self.reservation.held.busy_lock = miss.busy_lock;
                // The busy lock already makes this the one caller that computes.
                self.queue.patience = self.queue.patience.filter(|_| miss.busy_lock.is_none());
            }
            Err(error) => self.reject(error),
        }
    }

    /// Takes one step towards being cleared, and waits, until `limit` at most, if someone else is
    /// ahead. Returns that one's value if it could not be stored.
    async fn contend(&mut self, limit: Option<Moment>) -> Option<Record> {
        let request = Arc::clone(&self.reservation.request);
        if self.reservation.held.run.is_none() {
            match self.queue.step(&request.cache, &request.key, limit).await {
                QueueStep::Run(run) => self.reservation.held.run = Some(run),
                QueueStep::Value(record) if request.accepts_handed_over(&record).await => {
                    return Some(record);
                }
                _ => {
                    self.distrusts_store = false;
                    return None;
                }
            }
        }
        let is_alone = self
            .reservation
            .held
            .run
            .as_ref()
            .is_some_and(Run::is_alone);
        // A lease that this process may hold itself is not waited for.
        let is_busy = !self.try_lease().await && is_alone;
        if let Some(patience) = self.queue.patience.filter(|_| is_busy && HAS_THREADS) {
            let now = self.queue.clock.now();
            let since = *self.lease_busy_since.get_or_insert(now);
            let deadline = limit.map_or(since.plus(patience), |limit| {
                limit.min(since.plus(patience))
            });
            if now < deadline {
                self.queue.count_wait(&request.cache, &request.key);
            }
            if now < since.plus(patience) {
                self.reservation.held.run.iter().for_each(Run::restart);
                let pause = now.since(since).clamp(FIRST_PAUSE, LONGEST_PAUSE);
                self.queue
                    .clock
                    .sleep_until(now.plus(pause).min(deadline))
                    .await;
                self.distrusts_store = false;
                return None;
            }
            request.cache.count_overtaking();
        }
        self.stage = Stage::Cleared;
        self.read_counter().await;
        None
    }

    async fn read_counter(&mut self) {
        let request = &self.reservation.request;
        if request.cache.wants_reading(&request.query) {
            request
                .run(|request| request.cache.read_counter(&request.query))
                .await;
        }
        self.reading = request.cache.last_reading();
    }

    /// Returns false only if someone else has the key's lease.
    async fn try_lease(&mut self) -> bool {
        let request = &self.reservation.request;
        if request.cache.is_in_memory() {
            return true;
        }
        let token = LeaseToken::random();
        let claim = match request.nonblocking() {
            Some(driver) => {
                let leased = driver.lease(&request.key.to_bytes(), token).await;
                leased.map(|(claim, release)| {
                    self.reservation.lease_release = Some(Mutex::new(release));
                    claim
                })
            }
            None => (request.run(move |request| request.cache.lease(&request.key, token))).await,
        };
        match claim {
            Ok(driver::Claim::Busy) => return false,
            Ok(driver::Claim::Granted(guard)) => {
                self.reservation.held.lease = Some((token, Mutex::new(guard)))
            }
            Ok(driver::Claim::Unsupported) => {}
            // The write will meet the same fault, and it is a fault in writing.
            Err(error) => {
                log::debug!(target: "chi", "no lease: {}", request.cache.locate(error, None))
            }
        }
        true
    }

    /// Gives up on what is stored. However often a call looks, it reports one fault in reading.
    fn reject(&mut self, error: Error) {
        (self.distrusts_store, self.old) = (true, None);
        if !std::mem::replace(&mut self.has_reported, true) {
            self.reservation.request.report(Side::Get, error);
        }
    }

    /// Fills `place` from an offer, and counts it. `Some` if that worked, with any copy for an L1.
    pub(super) fn take(
        &mut self,
        record: Record,
        origin: Provenance,
        place: &mut dyn Typed,
    ) -> Option<Option<Record>> {
        let request = Arc::clone(&self.reservation.request);
        let Request {
            cache, key, rules, ..
        } = &*request;
        let (meta, l1) = match origin {
            Provenance::Fresh(hit) => (record.meta, cache.l1_lacking(hit)),
            Provenance::Old { .. } => (record.meta, None),
        };
        let (as_found, inputs) = (
            l1.map(|_| record.payload.clone()),
            record.payload.inputs().cloned(),
        );
        match place.read(
            record.payload,
            &rules.encoding,
            matches!(origin, Provenance::Fresh(_)),
        ) {
            Ok(true) => {}
            Ok(false) => (self.distrusts_old, self.old) = (true, None),
            Err(error) => {
                self.distrusts_old = true;
                self.reject(error);
                return None;
            }
        }
        let is_due = match origin {
            Provenance::Fresh(hit) => {
                cache.count_hit(key, hit);
                rules.is_due_for_refresh(&meta, &rules.clock)
                    && !cache
                        .failures()
                        .is_backing_off(key, &meta, self.queue.clock.now())
            }
            Provenance::Old { .. } if self.distrusts_old => return None,
            Provenance::Old { wants_refresh } => {
                self.count_miss();
                cache.count_stale_hit();
                wants_refresh
            }
        };
        self.due = is_due.then_some(meta);
        frames::inherit(inputs.as_ref(), meta.stale_at());
        self.end_with(Ending::Rationed);
        Some(l1.zip(as_found).map(|(l1, found)| {
            let as_it_is = l1.has_memory_tier().then(|| place.as_it_is());
            let as_it_is = as_it_is.flatten().map(|it| it.in_place_of(&found));
            let mut copy = Record::new(meta, as_it_is.unwrap_or(found));
            place.ask(Question::Weight(&mut copy.weight));
            copy
        }))
    }

    /// Puts a hit's `copy` into the L1s that missed it.
    pub(super) async fn promote(&self, copy: Option<Record>, origin: Provenance) {
        let (request, Some(copy), Provenance::Fresh(hit)) =
            (&self.reservation.request, copy, origin)
        else {
            return;
        };
        let promote = move |request: &Request| request.cache.promote(&request.key, &copy, hit);
        match request.cache.l1_lacking(hit) {
            Some(l1) if l1.is_local() => promote(request),
            _ => request.run(promote).await,
        }
    }

    pub(super) fn count_miss(&self) {
        let request = &self.reservation.request;
        request
            .cache
            .count_miss(&request.key, self.found_expired, self.cause.as_deref());
    }

    fn end_with(&mut self, ending: Ending<Record>) {
        if let Some(run) = &mut self.reservation.held.run {
            run.end_with(ending);
        }
    }
}
