//! A computation, from the moment that its body may run until its value is stored.

use std::future::poll_fn;
use std::mem::ManuallyDrop;
use std::pin::pin;
use std::task::Context;

use super::attempt::{Attempt, Next};
use super::function::Function;
use super::output::{Describe, Typed, ValuePlace, nothing_was_read};
use super::record::Making;
use super::request::Request;
use crate::base::{Mode, Moment};
use crate::cache::Cache;
use crate::driver::memory::{Incoming, Mark};
use crate::flight::ComputationId;
use crate::inputs::frames::{self, Frame};

/// All that stays on the stack while a body runs. Dropping it gives up the key.
pub struct Computation {
    /// It is dropped by hand, so that a function's own code has only one test to make.
    work: ManuallyDrop<Work>,
    /// When the body began, if it is timed.
    started: Option<Moment>,
    #[cfg(feature = "tracing")]
    span: Option<Box<tracing::Span>>,
}

enum Work {
    /// The table had nothing, and memory is the whole cache.
    Marked(Marked),
    /// `None` if there is no cache to store in, or nothing more to do.
    Attempt(Option<Box<Attempt>>),
}

/// Takes its mark away when it is dropped.
struct Marked(&'static Function, Mark);

impl Drop for Marked {
    fn drop(&mut self) {
        self.0.table.as_ref().and_then(|table| table.unmark(self.1));
    }
}

#[allow(missing_docs)]
impl Computation {
    pub const NONE: Self = Self {
        work: ManuallyDrop::new(Work::Attempt(None)),
        started: None,
        #[cfg(feature = "tracing")]
        span: None,
    };

    /// What has been `found`, or else the result of the blocking `body`, which is stored.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn or_compute<D: Describe>(
        &mut self,
        found: Option<D::Out>,
        describe: D,
        body: impl FnOnce() -> D::Out,
    ) -> D::Out {
        match found {
            Some(out) => out,
            None => self.finish(describe, body()),
        }
    }

    /// For an attempt that has been cleared to compute.
    pub(super) fn of(attempt: Box<Attempt>) -> Self {
        let mut computation = Self::NONE;
        computation.start_attempt(attempt);
        computation
    }

    #[inline]
    pub(super) fn start_marked(&mut self, function: &'static Function, mark: Mark) {
        self.work = ManuallyDrop::new(Work::Marked(Marked(function, mark)));
        let id = ComputationId(mark.id);
        self.start_body(
            &function.cache,
            id,
            function.cache.patience().wants_timing() || id.is_sampled(),
        );
    }

    fn start_attempt(&mut self, mut attempt: Box<Attempt>) {
        let (id, request) = (
            attempt.start_computing(),
            std::sync::Arc::clone(&attempt.request),
        );
        self.work = ManuallyDrop::new(Work::Attempt(Some(attempt)));
        self.start_body(&request.cache, id, true);
        if request.caller == Mode::Inline && request.query.needs_calls {
            frames::track_body();
        }
    }

    #[inline]
    pub(super) fn is_marked(&self) -> bool {
        matches!(*self.work, Work::Marked(_))
    }

    /// The way on from the table. Fills `place`, or else starts the computation. For a task, or a
    /// call that may start a refresh, it may only leave an attempt that has yet to be cleared.
    #[inline]
    pub(super) fn look_further(&mut self, request: Option<Request>, place: &mut dyn Typed) {
        let Some(mut attempt) = request.and_then(|request| Attempt::unless_hit(request, place))
        else {
            return;
        };
        if attempt.request.caller == Mode::Offloaded || attempt.detaches() {
            self.work = ManuallyDrop::new(Work::Attempt(Some(attempt)));
        } else if !attempt.find_now(place) {
            self.start_attempt(attempt);
        }
    }

    /// The attempt of a call that may start a refresh.
    #[inline]
    pub(super) fn take_detaching(&mut self) -> Option<Box<Attempt>> {
        self.attempt()?.take_if(|attempt| attempt.detaches())
    }

    #[inline]
    fn attempt(&mut self) -> Option<&mut Option<Box<Attempt>>> {
        match &mut *self.work {
            Work::Attempt(attempt) => Some(attempt),
            Work::Marked(_) => None,
        }
    }

    /// Stores a blocking body's result, and returns what the call is to.
    #[inline(never)]
    pub(super) fn finish<D: Describe>(&mut self, describe: D, out: D::Out) -> D::Out {
        match self.settle(describe, out) {
            Ok(place) => place.into_out(),
            Err(out) => out,
        }
    }

    /// The rest of a task's call.
    pub(super) async fn answer_async<D: Describe, F: Future<Output = D::Out>>(
        mut self,
        describe: D,
        body: impl FnOnce() -> F,
    ) -> D::Out {
        if let Some(mut attempt) = self.attempt().and_then(Option::take) {
            while let Next::Offer(record, origin) = attempt.next().await {
                let mut place = ValuePlace::empty(describe);
                if let Some(copy) = attempt.take(record, origin, &mut place) {
                    attempt.promote(copy, origin).await;
                    return place.into_out();
                }
            }
            self.start_attempt(attempt);
        }
        self.run_async(describe, body).await
    }

    /// Runs an async body and stores its result. An error that is not stored is never held across an
    /// await, so the future is `Send` even if the error is not.
    pub(super) async fn run_async<D: Describe, F: Future<Output = D::Out>>(
        mut self,
        describe: D,
        body: impl FnOnce() -> F,
    ) -> D::Out {
        let (runner, needs_calls) = match &*self.work {
            Work::Marked(marked) => (ComputationId(marked.1.id).runner(), false),
            Work::Attempt(Some(it)) => (it.caller.runner, it.request.query.needs_calls),
            Work::Attempt(None) => return body().await,
        };
        let place = {
            let mut frame = Frame::new(needs_calls);
            let mut body = pin!(frame.on_top(body));
            let step = |context: &mut Context<'_>| {
                #[cfg(feature = "tracing")]
                let _entered = self.span.as_deref().map(tracing::Span::enter);
                frame.on_top(|| runner.polling(|| body.as_mut().poll(context)))
            };
            let out = poll_fn(step).await;
            let settled = frame.on_top(|| self.settle(describe, out));
            frame.pass_to_caller();
            match settled {
                Ok(place) => place,
                Err(out) => return out,
            }
        };
        if let Some(Some(attempt)) = self.attempt() {
            attempt.commit_async().await;
        }
        place.into_out()
    }

    /// The place with the value to return, or else the error.
    #[inline(always)]
    fn settle<D: Describe>(&mut self, describe: D, out: D::Out) -> Result<ValuePlace<D>, D::Out> {
        let (mut place, mut failure) = (ValuePlace::empty(describe), None);
        match (describe.output().split)(out) {
            Ok(kept) => place.kept = Some(kept),
            Err(out) => failure = Some(out),
        }
        self.store(&mut place);
        match (&place.kept, failure) {
            (Some(_), _) => Ok(place),
            (None, Some(out)) => Err(out),
            (None, None) => nothing_was_read(),
        }
    }

    /// Stores the value in `place`, or after a failure may put an old one there. A write that
    /// would hold up an executor is left for [`run_async`](Self::run_async).
    #[inline(never)]
    fn store(&mut self, place: &mut dyn Typed) {
        let (inputs, was_timed) = (frames::conclude(), self.started.is_some());
        let marked = match self.end_body(true) {
            Work::Marked(marked) => marked,
            Work::Attempt(mut attempt) => {
                attempt
                    .iter_mut()
                    .for_each(|it| it.store(place, inputs.clone()));
                return self.work = ManuallyDrop::new(Work::Attempt(attempt));
            }
        };
        let (Marked(function, mark), (kind, bits)) = (&marked, place.inspect());
        let Some(table) = &function.table else { return };
        let value = || {
            bits.map(Incoming::Bits)
                .or_else(|| place.as_it_is().map(Incoming::Boxed))
        };
        let is_default = matches!(inputs, Ok(None)) && function.record_rules.singles_out_none(kind);
        if !(is_default && table.store_as_default(*mark, value)) {
            let (cache, rules) = (&function.cache, function.cache.lend_rules());
            let record = inputs.and_then(|inputs| {
                let making = Making {
                    fingerprint: function.fingerprint,
                    inputs,
                    uses_taken: 1,
                };
                function.record_rules.build(place, making, (cache, &rules))
            });
            table.store(*mark, record, was_timed, &rules);
        }
        std::mem::forget(marked);
    }

    /// Notes that the body is about to run: on this thread, unless it is async.
    #[inline]
    fn start_body(&mut self, cache: &Cache, id: ComputationId, is_timed: bool) {
        if id.caller() == Mode::Inline {
            frames::enter_body();
        }
        if is_timed {
            self.started = Some(cache.now_for_waits());
        }
        #[cfg(feature = "tracing")]
        if tracing::span_enabled!(target: "chi", tracing::Level::INFO) {
            let (namespace, label) = (cache.namespace(), cache.label());
            let span = tracing::info_span!(target: "chi", "chi.compute", namespace, label);
            if id.caller() == Mode::Inline {
                span.with_subscriber(|(id, subscriber)| subscriber.enter(id));
            }
            self.span = Some(Box::new(span));
        }
    }

    /// Counts the body's run, if there was one, and learns from it if it `has_finished`.
    #[inline]
    fn end_body(&mut self, has_finished: bool) -> Work {
        let mut work = std::mem::replace(&mut *self.work, Work::Attempt(None));
        let (id, cache) = match &mut work {
            Work::Marked(Marked(function, mark)) => (Some(ComputationId(mark.id)), &function.cache),
            Work::Attempt(Some(it)) => (it.stop_computing(has_finished), &*it.request.cache),
            Work::Attempt(None) => return work,
        };
        let Some(id) = id else { return work };
        if id.caller() == Mode::Inline {
            frames::leave_body();
        }
        #[cfg(feature = "tracing")]
        if let Some(span) = self.span.take().filter(|_| id.caller() == Mode::Inline) {
            span.with_subscriber(|(id, subscriber)| subscriber.exit(id));
        }
        cache.count_computation();
        if let Some(start) = self.started.take() {
            let took = cache.count_time(start, has_finished);
            cache.patience().note_cost(took / id.with_nested());
        }
        work
    }

    #[inline(never)]
    fn give_up(&mut self) {
        drop(self.end_body(false));
    }
}

impl Drop for Computation {
    #[inline]
    fn drop(&mut self) {
        if !matches!(*self.work, Work::Attempt(None)) {
            self.give_up();
        }
    }
}
