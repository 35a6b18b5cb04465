//! What a caller on the stored way holds while it computes, and how it lets go.

use std::sync::Arc;

use parking_lot::Mutex;

use super::request::Request;
use super::watch;
use crate::base::{Mode, Moment, Result};
use crate::cache::{Run, Side, expect_room};
use crate::driver::{LeaseToken, Pending, Stored};
use crate::entry::{Meta, Record};
use crate::flight;
use crate::inputs::frames;

pub(super) struct Reservation {
    pub(super) request: Arc<Request>,
    pub(super) held: Held,
    /// Ends once the lease is released, if dropping its guard does not wait for that.
    pub(super) lease_release: Option<Mutex<Pending<()>>>,
    stopwatch: Option<Stopwatch>,
    /// The value that an async caller has yet to store.
    pending: Option<Record>,
}

#[derive(Default)]
pub(super) struct Held {
    pub(super) busy_lock: Option<Meta>,
    /// The mutex only makes the guard `Sync`.
    pub(super) lease: Option<(LeaseToken, Mutex<Box<dyn Send>>)>,
    /// The old value, if the next try is to be put off unless this one stores a new one.
    pub(super) backs_off: Option<Meta>,
    /// Last, so that the waiters wake to a key that is free everywhere.
    pub(super) run: Option<Run>,
}

/// Times and traces the body.
struct Stopwatch {
    start: Moment,
    overtakings: u32,
    /// For a blocking body: how many this thread had begun, itself included.
    begun: Option<u32>,
    #[cfg(feature = "tracing")]
    span: tracing::Span,
}

impl Reservation {
    pub(super) fn new(request: Arc<Request>) -> Self {
        Self {
            request,
            held: Held::default(),
            lease_release: None,
            stopwatch: None,
            pending: None,
        }
    }

    pub(super) fn start_stopwatch(&mut self) {
        let cache = &self.request.cache;
        cache.patience().note_start();
        self.stopwatch = Some(Stopwatch {
            start: self.request.rules.clock.monotonic().now(),
            overtakings: cache.patience().overtakings(),
            begun: None,
            #[cfg(feature = "tracing")]
            span: tracing::info_span!(
                target: "chi",
                "chi.compute",
                namespace = cache.namespace(),
                label = cache.label(),
            ),
        });
    }

    /// Notes that a blocking body is about to run on this thread.
    pub(super) fn enter(&mut self) {
        if let Some(stopwatch) = &mut self.stopwatch {
            flight::enter_body();
            if self.request.query.needs_calls {
                frames::track_body();
            }
            stopwatch.begun = Some(flight::computations_begun());
            #[cfg(feature = "tracing")]
            stopwatch
                .span
                .with_subscriber(|(id, subscriber)| subscriber.enter(id));
        }
    }

    #[cfg(feature = "tracing")]
    pub(super) fn span(&self) -> tracing::Span {
        (self.stopwatch.as_ref()).map_or(tracing::Span::none(), |it| it.span.clone())
    }

    /// Counts the body's run, and learns from it if it `has_finished`.
    pub(super) fn stop_stopwatch(&mut self, has_finished: bool) {
        let Some(stopwatch) = self.stopwatch.take() else {
            return;
        };
        let (cache, mut nested) = (&self.request.cache, 0);
        if let Some(begun) = stopwatch.begun {
            flight::leave_body();
            nested = flight::computations_begun().wrapping_sub(begun);
            #[cfg(feature = "tracing")]
            stopwatch
                .span
                .with_subscriber(|(id, subscriber)| subscriber.exit(id));
        }
        let took = self
            .request
            .rules
            .clock
            .monotonic()
            .now()
            .since(stopwatch.start);
        cache.count_computation(Some(took));
        cache.patience().note_cost(took / nested.saturating_add(1));
        if has_finished {
            cache.patience().note_finish(took, stopwatch.overtakings);
        }
    }

    /// Stores the computed value and lets go of the key, or leaves that to
    /// [`commit_async`](Self::commit_async) if it would hold up an executor.
    pub(super) fn commit(&mut self, record: Record) {
        let request = &self.request;
        let may_block = request.mode == Mode::Offloaded || !request.watches.is_empty();
        if may_block && request.caller == Mode::Offloaded {
            self.pending = Some(record);
        } else if let Err(error) = self.held.commit(request, record) {
            self.request.report(Side::Set, error);
        }
    }

    pub(super) async fn commit_async(&mut self) {
        if let Some(record) = self.pending.take() {
            let mut held = std::mem::take(&mut self.held);
            let request = Arc::clone(&self.request);
            let commit = move || held.commit(&request, record);
            let Request { cache, mode, .. } = &*self.request;
            let committed = match mode {
                Mode::Offloaded => cache.run_blocking(*mode, commit).await,
                // Only the look at the watched paths can block.
                Mode::Inline => watch::READERS.run(commit).await,
            };
            if let Err(error) = committed {
                self.request.report(Side::Set, error);
            }
            // The program may end with this call. If the release fails, the lease lapses.
            if let Some(release) = self.lease_release.take() {
                _ = release.into_inner().await;
            }
        }
    }
}

impl Held {
    fn commit(&mut self, request: &Request, record: Record) -> Result<bool> {
        let lease = self.lease.as_ref().map(|(token, _)| *token);
        let stored = match &mut self.run {
            Some(run) if !request.is_outdated() => {
                request.cache.commit(run, record, lease, &request.rules)
            }
            _ => Ok(Stored::Revoked),
        };
        if matches!(stored, Ok(Stored::Done)) {
            (self.busy_lock, self.backs_off) = (None, None);
        }
        self.back_off(request);
        self.release(request);
        stored.and_then(expect_room)
    }

    fn back_off(
        &mut self,
        Request {
            cache, key, rules, ..
        }: &Request,
    ) {
        if let Some(old) = self.backs_off.take() {
            let now = rules.clock.monotonic().now();
            cache
                .failures()
                .note(key, &old, rules.stale.retry_after, now);
        }
    }

    fn release(&mut self, request: &Request) {
        let (cache, busy) = (&request.cache, self.busy_lock.take());
        let released = busy.map(|busy| cache.release_busy_lock(&request.key, busy, &request.rules));
        (self.lease, self.run) = (None, None);
        if let Some(Err(error)) = released.filter(|_| !std::thread::panicking()) {
            request.report(Side::Set, error);
        }
    }
}

/// After an error, a panic or a cancellation, the next caller takes over.
impl Drop for Reservation {
    fn drop(&mut self) {
        let was_cancelled = self.stopwatch.is_some() && !std::thread::panicking();
        self.stop_stopwatch(false);
        if !was_cancelled {
            self.held.back_off(&self.request);
        }
        if self.held.busy_lock.is_some() || self.held.lease.is_some() {
            let (mut held, request) = (std::mem::take(&mut self.held), Arc::clone(&self.request));
            held.run.iter().for_each(Run::abandon);
            let Request { cache, mode, .. } = &*self.request;
            cache.spawn_blocking(*mode, move || held.release(&request));
        }
    }
}
