//! Finding a value, or else winning the right to compute it. Nothing here knows the value's type.
//!
//! A caller looks, takes the key's seat in this process and its lease among processes, and looks
//! again, because whoever had them before may have stored the value meanwhile.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::request::Request;
use crate::base::{Error, Meta, Mode, Result};
use crate::cache::{Boarding, Hit, Landing, Lookup, Miss, Seat, Side, expect_room};
use crate::driver::{Claim, LeaseToken, Stored};
use crate::record::Record;

/// The pauses between asking for a lease that another process has grow from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct Attempt {
    pub(super) request: Arc<Request>,
    /// Boxed, like `stale`, because a recursive function has an attempt at each level.
    held: Box<Held>,
    stage: Stage,
    /// How long this caller will still wait for another process; `None` if it waits for nobody.
    patience: Option<Duration>,
    /// The expired entry that the last look found.
    pub(super) stale: Option<Box<Record>>,
    found_expired: bool,
    /// The stored value could not be read, and will be no better until someone replaces it.
    distrusts_store: bool,
    has_reported: bool,
    /// 1 if the computed value answers a call, and so takes one of its own uses.
    pub(super) uses_taken: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Fresh,
    /// The first look was taken before the attempt began.
    Missed,
    Contending,
    Cleared,
}

/// What a caller holds while it computes.
#[derive(Default)]
struct Held {
    busy_lock: Option<Meta>,
    /// The mutex only makes the guard `Sync`.
    lease: Option<(LeaseToken, Mutex<Box<dyn Send>>)>,
    /// Last, so that the waiters wake to a key that is free everywhere.
    seat: Option<Seat>,
}

impl Attempt {
    pub(super) fn new(request: Arc<Request>) -> Self {
        Self {
            // Where nothing is stored, waiting for another caller would gain nothing.
            patience: request.terms.patience.filter(|_| !request.cache.is_void()),
            request,
            held: Box::default(),
            stage: Stage::Fresh,
            stale: None,
            found_expired: false,
            distrusts_store: false,
            has_reported: false,
            uses_taken: 1,
        }
    }

    /// Goes on from a first look that gave no value.
    pub(super) fn after(request: Arc<Request>, miss: Result<Miss>) -> Self {
        let mut attempt = Self::new(request);
        attempt.stage = Stage::Missed;
        attempt.note(miss);
        attempt
    }

    /// Clears the caller to compute now, whatever is stored or under way.
    pub(super) async fn forced(request: Arc<Request>) -> Self {
        await_release(&request).await;
        request
            .run(|request| request.cache.revoke_computations(&request.key))
            .await;
        let mut attempt = Self::new(request);
        attempt.patience = None;
        attempt.contend().await;
        attempt
    }

    /// Clears a background refresh of the entry `due`, unless someone is at it or has done it.
    pub(super) async fn for_refresh(request: Arc<Request>, due: Meta) -> Option<Self> {
        await_release(&request).await;
        let Boarding::Seated(seat) = request.cache.board(&request.key, true) else {
            return None;
        };
        let mut attempt = Self::new(request);
        (attempt.held.seat, attempt.uses_taken) = (Some(seat), 0);
        let is_done = move |request: &Request| {
            let current = request.cache.peek(&request.key).ok().flatten();
            let is_newer = current.is_some_and(|current| current.meta.created_at > due.created_at);
            if is_newer {
                request.cache.drop_l1_copies(Some(&request.key));
            }
            is_newer
        };
        (attempt.try_lease().await && !attempt.request.run(is_done).await).then_some(attempt)
    }

    /// Whether no caller is waiting for the result.
    pub(super) fn is_background(&self) -> bool {
        self.uses_taken == 0
    }

    /// The next value to try, none older than `longest`. With `None`, the caller is cleared to compute.
    pub(super) async fn next(&mut self, longest: Option<Duration>) -> Option<(Record, Hit)> {
        loop {
            if self.stage == Stage::Missed {
                self.stage = Stage::Contending;
            } else if let Some(found) = self.look(longest).await {
                return Some(found);
            }
            if self.stage != Stage::Cleared {
                if let Some(record) = self.contend().await {
                    return Some((record, Hit::HANDED_OVER));
                }
                // Another look would only find the caller's own busy lock.
                if self.held.busy_lock.is_none() {
                    continue;
                }
            }
            self.request
                .cache
                .count_miss(&self.request.key, self.found_expired);
            return None;
        }
    }

    async fn look(&mut self, longest: Option<Duration>) -> Option<(Record, Hit)> {
        let request = &self.request;
        if self.stage == Stage::Fresh {
            self.stage = Stage::Contending;
            if request.mode == Mode::Offloaded
                && let Some(Lookup::Hit(record, hit)) =
                    request
                        .cache
                        .look_in_memory(&request.key, &request.query, &request.rules)
            {
                return Some((record, hit));
            }
            // Any other caller will wait for the seat in any case.
            if request.query.busy_lock.is_some() || self.patience.is_none() {
                await_release(request).await;
            }
        }
        if self.distrusts_store {
            return None;
        }
        match request.run(move |request| request.look_up(longest)).await {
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
                self.stale = miss.stale.map(Box::new);
                self.held.busy_lock = miss.busy_lock;
                // The busy lock already makes this the one caller that computes.
                self.patience = self.patience.filter(|_| miss.busy_lock.is_none());
            }
            Err(error) => self.reject(error),
        }
    }

    /// Takes one step towards being cleared, waiting if someone else is ahead. Returns that one's
    /// value if it could not be stored.
    async fn contend(&mut self) -> Option<Record> {
        while self.held.seat.is_none() {
            let Request {
                cache, key, query, ..
            } = &*self.request;
            match cache.board(key, self.patience.is_some()) {
                Boarding::Seated(seat) => self.held.seat = Some(seat),
                Boarding::Taken(flight) => match flight.landing().await {
                    Landing::Deadlock => self.patience = None,
                    Landing::Landed(parting) => {
                        self.distrusts_store = false;
                        return parting.filter(|record| query.matches(&record.meta));
                    }
                },
            }
        }
        let is_free = self.try_lease().await;
        match self.patience {
            Some(patience) if !is_free && !patience.is_zero() => self.pause(patience).await,
            _ => self.stage = Stage::Cleared,
        }
        None
    }

    /// Returns false only if another process is computing the key.
    async fn try_lease(&mut self) -> bool {
        if self.request.cache.is_in_memory() {
            return true;
        }
        let token = LeaseToken::random();
        match self
            .request
            .run(move |request| request.cache.lease(&request.key, token))
            .await
        {
            Ok(Claim::Busy) => return false,
            Ok(Claim::Granted(guard)) => self.held.lease = Some((token, Mutex::new(guard))),
            Ok(Claim::Unsupported) => {}
            // The write will meet the same fault, and it is a fault in writing.
            Err(error) => {
                log::debug!(target: "chi", "no lease: {}", self.request.cache.locate(error, None))
            }
        }
        true
    }

    async fn pause(&mut self, patience: Duration) {
        let waited = self
            .request
            .terms
            .patience
            .unwrap_or_default()
            .saturating_sub(patience);
        let (pause, start) = (waited.clamp(FIRST_PAUSE, LONGEST_PAUSE), Instant::now());
        self.request
            .mode
            .run(move || std::thread::sleep(pause))
            .await;
        self.patience = Some(patience.saturating_sub(start.elapsed()));
        self.distrusts_store = false;
    }

    /// Gives up on what is stored. However often a call looks, it reports one fault in reading.
    pub(super) fn reject(&mut self, error: Error) {
        self.distrusts_store = true;
        if !std::mem::replace(&mut self.has_reported, true) {
            self.request.report(Side::Get, error);
        }
    }

    /// Counts a hit, and puts `copy` into the L1s that missed it.
    pub(super) async fn accept(&mut self, hit: Hit, copy: Option<Record>) {
        let Request { cache, key, .. } = &*self.request;
        cache.count_hit(key, hit);
        match (copy, cache.l1_lacking(hit)) {
            (Some(copy), Some(l1)) if l1.is_local() => cache.promote(key, &copy, hit),
            (Some(copy), _) => {
                self.request
                    .run(move |request| request.cache.promote(&request.key, &copy, hit))
                    .await
            }
            (None, _) => {}
        }
    }

    /// Lets go of whatever was taken on the way to a hit.
    pub(super) fn into_request(self) -> Arc<Request> {
        Arc::clone(&self.request)
    }

    /// Runs the function's body.
    pub(super) fn compute<R>(&self, body: impl FnOnce() -> R) -> R {
        let run = Run::start(self);
        run.step(body)
    }

    /// Runs the function's async body.
    pub(super) async fn compute_async<F: Future>(&self, body: impl FnOnce() -> F) -> F::Output {
        let run = Run::start(self);
        let mut body = pin!(run.step(body));
        poll_fn(|context| run.step(|| body.as_mut().poll(context))).await
    }

    /// Stores the computed value, and lets go of the key.
    pub(super) fn commit(&mut self, record: Record) {
        if let Err(error) = self.held.commit(&self.request, record) {
            self.request.report(Side::Set, error);
        }
    }

    /// The async form of [`commit`](Self::commit).
    pub(super) async fn commit_async(&mut self, record: Record) {
        let mut held = std::mem::take(&mut *self.held);
        let commit = move |request: &Request| held.commit(request, record);
        if let Err(error) = self.request.run(commit).await {
            self.request.report(Side::Set, error);
        }
    }
}

/// A task that stores nothing lets go of its key in the background. This waits for that, so that
/// the next call does not take what is left for a sign that someone is computing.
pub(super) async fn await_release(request: &Request) {
    if request.mode == Mode::Inline {
        return;
    }
    let flight = match request.cache.board(&request.key, true) {
        Boarding::Taken(flight) if flight.is_abandoned() => flight,
        _ => return,
    };
    flight.landing().await;
}

impl Held {
    fn commit(&mut self, request: &Request, record: Record) -> Result<bool> {
        let Request {
            cache, key, rules, ..
        } = request;
        let lease = self.lease.as_ref().map(|(token, _)| *token);
        let stored = match &mut self.seat {
            Some(seat) => cache.commit(seat, key, record, lease, rules),
            None => Ok(Stored::Revoked),
        };
        if matches!(stored, Ok(Stored::Done)) {
            self.busy_lock = None;
        }
        self.release(request);
        stored.and_then(expect_room)
    }

    fn release(&mut self, request: &Request) {
        if let Some(busy) = self.busy_lock.take()
            && let Err(error) = request
                .cache
                .release_busy_lock(&request.key, busy, &request.rules)
            && !std::thread::panicking()
        {
            request.report(Side::Set, error);
        }
        self.lease = None;
        self.seat = None;
    }
}

/// After an error, a panic or a cancellation, the next caller takes over.
impl Drop for Attempt {
    fn drop(&mut self) {
        if self.held.busy_lock.is_some() || self.held.lease.is_some() {
            let (mut held, request) = (std::mem::take(&mut *self.held), Arc::clone(&self.request));
            held.seat.iter().for_each(Seat::abandon);
            self.request.mode.detach(move || held.release(&request));
        }
    }
}

/// One computation, which is timed and traced from its start until this is dropped.
struct Run<'a> {
    attempt: &'a Attempt,
    start: Instant,
    #[cfg(feature = "tracing")]
    span: tracing::Span,
}

impl<'a> Run<'a> {
    fn start(attempt: &'a Attempt) -> Self {
        Self {
            attempt,
            start: Instant::now(),
            #[cfg(feature = "tracing")]
            span: tracing::info_span!(
                target: "chi",
                "chi.compute",
                namespace = attempt.request.cache.namespace(),
                label = attempt.request.cache.label(),
            ),
        }
    }

    fn step<R>(&self, step: impl FnOnce() -> R) -> R {
        #[cfg(feature = "tracing")]
        let _entered = self.span.enter();
        match &self.attempt.held.seat {
            Some(seat) => seat.inside(step),
            None => step(),
        }
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.attempt
            .request
            .cache
            .count_computation(self.start.elapsed());
    }
}
