//! A computation, from the moment that its body may run until its value is stored.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Context;

use super::attempt::Attempt;
use super::call::StoredCall;
use super::function::Function;
use super::output::{Describe, Inspection, Typed, ValuePlace, nothing_was_read};
use crate::base::Result;
use crate::cache::{Direct, Rules, Run, Side, expect_room};
use crate::driver::memory::{Incoming, Mark};
use crate::entry::{Meta, Record};
use crate::flight::{self, Ending, Owner};
use crate::inputs::Inputs;
use crate::inputs::frames::{self, Frame};

/// All that stays on the stack while a body runs: two words. Dropping it gives up the key.
pub struct Running(Progress);

enum Progress {
    Marked {
        function: &'static Function,
        mark: Mark,
        is_entered: bool,
    },
    Stored(Box<Attempt>),
    /// It has yet to look in the store, because its body may have to go to the background.
    Detachable(Box<StoredCall>),
    /// It has ended, or there is no cache to store in.
    Idle,
}

impl Running {
    #[inline]
    pub(super) fn marked(function: &'static Function, mark: Mark) -> Self {
        let is_entered = false;
        Self(Progress::Marked {
            function,
            mark,
            is_entered,
        })
    }

    /// For a blocking body whose start has been noted.
    #[inline(always)]
    pub(super) fn entered(function: &'static Function, mark: Mark) -> Self {
        let is_entered = true;
        Self(Progress::Marked {
            function,
            mark,
            is_entered,
        })
    }

    pub(super) fn stored(mut attempt: Box<Attempt>) -> Self {
        attempt.start_computing();
        Self(Progress::Stored(attempt))
    }

    pub(super) fn detachable(call: StoredCall) -> Self {
        Self(Progress::Detachable(Box::new(call)))
    }

    #[inline(always)]
    pub(super) fn is_detachable(&self) -> bool {
        matches!(self.0, Progress::Detachable(_))
    }

    pub(super) fn into_detachable(mut self) -> Option<StoredCall> {
        match std::mem::replace(&mut self.0, Progress::Idle) {
            Progress::Detachable(call) => Some(*call),
            _ => None,
        }
    }

    pub(super) fn uncached() -> Self {
        Self(Progress::Idle)
    }

    /// Notes that a blocking body is about to run on this thread.
    #[inline]
    pub(super) fn enter(&mut self) {
        match &mut self.0 {
            Progress::Marked { is_entered, .. } => {
                *is_entered = true;
                flight::enter_body();
            }
            Progress::Stored(attempt) => attempt.reservation.enter(),
            Progress::Detachable(_) | Progress::Idle => {}
        }
    }

    /// Runs a blocking body and stores its result.
    pub(super) fn run<D: Describe>(mut self, describe: D, body: impl FnOnce() -> D::Out) -> D::Out {
        self.enter();
        self.finish(describe, body())
    }

    /// Stores a blocking body's result, and returns what the call is to.
    #[inline(never)]
    pub(super) fn finish<D: Describe>(&mut self, describe: D, out: D::Out) -> D::Out {
        match self.settle(describe, out) {
            Ok(place) => place.into_out(),
            Err(out) => out,
        }
    }

    /// The async form of [`run`](Self::run). An error that is not stored is never held across an
    /// await, so the future is `Send` even if the error is not.
    pub(super) async fn run_async<D: Describe, F: Future<Output = D::Out>>(
        mut self,
        owner: Owner,
        describe: D,
        body: impl FnOnce() -> F,
    ) -> D::Out {
        let place = {
            let mut frame = Frame::new(
                matches!(&self.0, Progress::Stored(it) if it.reservation.request.query.needs_calls),
            );
            let mut body = pin!(frame.on_top(body));
            let step = |context: &mut Context<'_>| {
                frame.on_top(|| owner.polling(|| self.in_span(|| body.as_mut().poll(context))))
            };
            let out = poll_fn(step).await;
            let settled = frame.on_top(|| self.settle(describe, out));
            frame.pass_to_caller();
            match settled {
                Ok(place) => place,
                Err(out) => return out,
            }
        };
        if let Progress::Stored(attempt) = &mut self.0 {
            attempt.reservation.commit_async().await;
        }
        place.into_out()
    }

    fn in_span<R>(&self, step: impl FnOnce() -> R) -> R {
        #[cfg(feature = "tracing")]
        if let Progress::Stored(attempt) = &self.0 {
            return attempt.reservation.span().in_scope(step);
        }
        step()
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
        let (function, mark) = match &mut self.0 {
            Progress::Marked { function, mark, .. } => (*function, *mark),
            Progress::Stored(attempt) => return attempt.store(place),
            Progress::Detachable(_) | Progress::Idle => return,
        };
        let Some(direct) = &function.direct else {
            return;
        };
        // Until the mark is filled, a panic in the user's code leaves it to `drop`.
        let Inspection { kind, native } = place.inspect();
        let native = native.filter(|_| direct.is_inline());
        let is_common = || function.call_rules.is_ordinary(kind) && !frames::has_inputs();
        if let Some(row) = direct.common_row().filter(|_| is_common()) {
            let value = match native {
                Some(native) => Some(Incoming::Native(native)),
                None => place.as_it_is().map(Incoming::Boxed),
            };
            if let Some(value) = value {
                let Some(value) = direct.fill_common(mark, value, || self.end_marked()) else {
                    return;
                };
                if direct.fill(mark, row, value, || self.end_marked()) {
                    return;
                }
            }
        }
        self.store_by_the_rules(function, direct, mark, place);
    }

    #[inline(never)]
    fn store_by_the_rules(
        &mut self,
        function: &Function,
        direct: &Direct,
        mark: Mark,
        place: &dyn Typed,
    ) {
        let rules = function.cache.lend_rules();
        let unstored = match self.fill(function, direct, mark, place, &rules) {
            Ok(None) => return,
            Ok(Some(unstored)) => unstored,
            Err(error) => {
                (function.cache).report(Side::Set, direct.key(mark).as_ref(), error);
                Unstored::Unwanted
            }
        };
        if let Some(run) = self.unmark() {
            share(function, run, unstored, place, &rules);
        }
    }

    /// Ends the computation by filling its mark, if that is all that it takes.
    #[inline]
    fn fill(
        &mut self,
        function: &Function,
        direct: &Direct,
        mark: Mark,
        place: &dyn Typed,
        rules: &Rules,
    ) -> Result<Option<Unstored>> {
        let (cache, Inspection { kind, native }) = (&function.cache, place.inspect());
        let Some((lifetime, weight)) = function.call_rules.judge(place, kind)? else {
            return Ok(Some(Unstored::Unwanted));
        };
        let meta = Meta {
            fingerprint: function.fingerprint,
            ..rules.start_at(cache.time_of_creation(rules, &lifetime), lifetime, 1)
        };
        let inputs = frames::conclude()?;
        let inline = native
            .filter(|_| direct.is_inline() && inputs.is_none())
            .and_then(|native| {
                Some((
                    direct.unweighed_row(&meta, weight, size_of_val(native), rules)?,
                    Incoming::Native(native),
                ))
            });
        let (row, value) = match inline {
            Some(inline) => inline,
            None => {
                let payload = place
                    .to_payload(true, &rules.encoding)?
                    .made_from(inputs.clone());
                let record = Record {
                    meta,
                    payload,
                    weight,
                };
                (
                    direct.weighed_row(&record, rules)?,
                    Incoming::Boxed(record.payload),
                )
            }
        };
        let is_filled = direct.fill(mark, &row, value, || self.end_marked());
        Ok((!is_filled).then_some(Unstored::Wanted(meta, weight, inputs)))
    }

    /// Forgets a mark that is no longer this computation's.
    #[inline(always)]
    fn end_marked(&mut self) {
        if let Progress::Marked {
            function,
            is_entered,
            ..
        } = self.0
        {
            // A mark has nothing to drop.
            std::mem::forget(std::mem::replace(&mut self.0, Progress::Idle));
            if is_entered {
                flight::leave_body();
            }
            function.cache.count_computation(None);
        }
    }

    /// Gives up the mark, for the run that a second caller may have made of it.
    #[cold]
    fn unmark(&mut self) -> Option<Run> {
        let Progress::Marked { function, mark, .. } = self.0 else {
            return None;
        };
        self.end_marked();
        function.direct.as_ref()?.unmark(mark)
    }

    #[inline(never)]
    fn give_up(&mut self) {
        drop(self.unmark());
    }
}

enum Unstored {
    Unwanted,
    /// With this lifespan, weight and inputs.
    Wanted(Meta, Option<u64>, Option<Arc<Inputs>>),
}

/// Ends a marked computation that has been waited for, as the stored way would.
#[cold]
fn share(function: &Function, mut run: Run, unstored: Unstored, place: &dyn Typed, rules: &Rules) {
    let cache = &function.cache;
    if let Some(since) = run.awaited_since() {
        cache
            .patience()
            .note_finish(rules.clock.monotonic().now().since(since), 0);
    }
    run.end_with(Ending::Nothing);
    if let Unstored::Wanted(meta, weight, inputs) = unstored {
        let stored = (place.to_payload(true, &rules.encoding)).and_then(|payload| {
            cache.commit(
                &mut run,
                Record {
                    meta,
                    payload: payload.made_from(inputs),
                    weight,
                },
                None,
                rules,
            )
        });
        let key = run.key().clone();
        drop(run);
        if let Err(error) = stored.and_then(expect_room) {
            cache.report(Side::Set, Some(&key), error);
        }
    }
}

impl Drop for Running {
    #[inline]
    fn drop(&mut self) {
        if matches!(self.0, Progress::Marked { .. }) {
            self.give_up();
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_computation_takes_two_words_of_its_frame() {
        assert_eq!(size_of::<super::Running>(), 16);
    }
}
