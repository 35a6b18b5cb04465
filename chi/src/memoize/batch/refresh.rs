//! A batch function whose body can outlive its call: the refreshes of many elements go as one run.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use super::run::{Run, Running};
use super::values::Slot;
use super::{Batch, Shape};
use crate::base::{Mode, block_on};
use crate::flight::Runner;
use crate::memoize::attempt::Element;
use crate::memoize::background::REFRESHES;
use crate::memoize::output::Describe;
use crate::memoize::refresh::RefreshJob;
use crate::memoize::{KeyCheck, Refresh};

impl Run {
    /// Keeps the elements, and the `part` of the list, that nobody else is at or has done. Gives their jobs too.
    async fn clear<K>(
        &mut self,
        part: Vec<K>,
        caller: Mode,
    ) -> Option<(Vec<K>, KeyCheck, Vec<RefreshJob>)> {
        // A blocking refresh runs on another thread than the one that asked for it.
        self.runner = Runner::of(caller);
        let mut jobs = std::mem::take(&mut self.refreshes);
        let attempts = jobs
            .iter_mut()
            .filter_map(|it| it.attempt.take())
            .enumerate();
        self.elements
            .0
            .extend(attempts.map(|(at, it)| Element::new(at, it, self.runner)));
        self.elements.clear_refreshes(self.runner).await;
        self.elements.prepare(false).await;
        self.places = Vec::from_iter(0..self.elements.0.len());
        let (mut elements, mut kept) = (
            self.elements.0.iter_mut().peekable(),
            (Vec::new(), Vec::new(), Vec::new()),
        );
        for (at, (item, mut job)) in part.into_iter().zip(jobs).enumerate() {
            if let Some(element) = elements.next_if(|it| it.at == at) {
                element.at = kept.0.len();
                job.note_start();
                kept.extend([(item, Arc::clone(&element.attempt.request), job)]);
            }
        }
        (!kept.0.is_empty()).then_some((kept.0, KeyCheck(kept.1), kept.2))
    }
}

impl<W: Describe, D: Describe, K, N> Shape<W, D, K, N> {
    /// Has the elements of a refresh make their records. The call takes its values from the store.
    fn settle_refresh(&self, running: &mut Running, names: Vec<Option<N>>, out: W::Out) {
        let mut values = self.values(names.len());
        values.slots.resize_with(names.len(), || Slot::Empty);
        running.settle(self, &mut values, (names, out), |_| ());
    }
}

/// `body` owns its arguments. It runs in the background if the run is a refresh.
#[allow(missing_docs)]
impl<W, D, K, N> Batch<W, D, K, N>
where
    W: Describe<Kept: 'static> + Send + Sync + 'static,
    D: Describe<Out: 'static> + Send + Sync + 'static,
    K: Send + 'static,
    N: 'static,
{
    pub fn compute_or_refresh(
        &mut self,
        part: Vec<K>,
        body: impl FnOnce(Vec<K>, KeyCheck) -> W::Out + Send + 'static,
    ) -> Option<W::Out> {
        let (shape, Some(mut run)) = (self.shape, self.take_refresh()) else {
            return self.compute(part, |part| body(part, KeyCheck::OFF));
        };
        REFRESHES.spawn(move || {
            if let Some((part, check, jobs)) = block_on(run.clear(part, Mode::Inline)) {
                let _isolated = jobs[0].isolate();
                let (mut running, names) = (run.start(), shape.names(&part));
                let out = running.step(|| body(part, check));
                shape.settle_refresh(&mut running, names, out);
                block_on(running.end().1.commit(Mode::Inline));
            }
        });
        None
    }

    pub async fn compute_or_refresh_async<F>(
        &mut self,
        part: Vec<K>,
        body: impl FnOnce(Vec<K>, KeyCheck) -> F + Send + 'static,
    ) -> Option<W::Out>
    where
        F: Future<Output = W::Out> + Send + 'static,
        N: Send,
    {
        let (shape, Some(mut run)) = (self.shape, self.take_refresh()) else {
            return self
                .compute_async(part, |part| body(part, KeyCheck::OFF))
                .await;
        };
        let refresh = async move {
            let Some((part, check, jobs)) = run.clear(part, Mode::Offloaded).await else {
                return;
            };
            let (mut running, names) = (run.start(), shape.names(&part));
            {
                let mut body = pin!(running.step(|| body(part, check)));
                let out = poll_fn(|context| {
                    let _isolated = jobs[0].isolate();
                    running.step(|| body.as_mut().poll(context))
                });
                let out = out.await;
                shape.settle_refresh(&mut running, names, out);
            }
            running.end().1.commit(Mode::Offloaded).await;
        };
        Refresh::spawn(refresh, None);
        None
    }

    fn take_refresh(&mut self) -> Option<Box<Run>> {
        self.run.take_if(|run| !run.refreshes.is_empty())
    }
}
