//! Calls that only a configuration can send to the background: their arguments are of standard types.
//!
//! Most never go there, so they start as any other call does. What they add is compiled once for
//! each type of result, and not for each function.

use std::any::Any;
use std::pin::Pin;

use super::attempt::Attempt;
use super::background::spawn_on_thread;
use super::refresh::{AsSend, RefreshJob, answer_now};
use super::{Call, Computation, Describe, KeyCheck, Output};
use crate::base::Mode;
use crate::base::platform::HAS_THREADS;

/// A [`Describe`] that is the same type for every function with one result.
type Described<Out, Good, Kept> = fn() -> Output<Out, Good, Kept>;

/// What a call needs only for the background.
type Spare<D> = (
    Described<<D as Describe>::Out, <D as Describe>::Good, <D as Describe>::Kept>,
    fn() -> AsSend<<D as Describe>::Out>,
);

#[allow(missing_docs)]
impl Computation {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn compute_or_detach<D: Describe<Out: 'static, Good: 'static, Kept: 'static>>(
        &mut self,
        describe: D,
        (described, as_send): Spare<D>,
        body: impl FnOnce() -> D::Out + Send + 'static,
    ) -> D::Out {
        match self.take_detaching() {
            Some(attempt) => detach(attempt, described, as_send, Box::new(|_| body())),
            None => self.finish(describe, body()),
        }
    }
}

#[inline(never)]
fn detach<Out: 'static, Good: 'static, Kept: 'static>(
    attempt: Box<Attempt>,
    described: Described<Out, Good, Kept>,
    as_send: fn() -> AsSend<Out>,
    body: Box<dyn FnOnce(KeyCheck) -> Out + Send>,
) -> Out {
    let _relay = attempt.request.relay().enter();
    answer_now(attempt, described, as_send(), || body)
}

/// An async body whose future may not be `Send`. Its own call can downcast it, so that that call's
/// future is `Send` if the body's is.
trait AsyncBody<Out>: Send {
    fn start(self: Box<Self>) -> Pin<Box<dyn Future<Output = Out>>>;

    fn into_any(self: Box<Self>) -> Box<dyn Any + Send>;
}

impl<Body: FnOnce() -> F + Send + 'static, F: Future + 'static> AsyncBody<F::Output> for Body {
    fn start(self: Box<Self>) -> Pin<Box<dyn Future<Output = F::Output>>> {
        Box::pin(self())
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any + Send> {
        self
    }
}

#[allow(missing_docs)]
impl Call {
    pub async fn run_or_detach_async<D, Body, F>(
        &mut self,
        describe: D,
        (described, as_send): Spare<D>,
        body: Body,
    ) -> D::Out
    where
        D: Describe<Out: 'static, Good: 'static, Kept: 'static>,
        Body: FnOnce() -> F + Send + 'static,
        F: Future<Output = D::Out> + 'static,
    {
        let mut computation = Computation::NONE;
        if let Some(out) = self.look(describe, Mode::Offloaded, &mut computation) {
            return out;
        }
        let rest = async move {
            let Some(attempt) = computation.take_detaching() else {
                return computation.answer_async(describe, body).await;
            };
            let (attempt, body) =
                match detach_async(attempt, described, as_send(), Box::new(body)).await {
                    Ok(out) => return out,
                    Err(cleared) => cleared,
                };
            let body = *(body.downcast::<Body>()).expect("it is the body that was given");
            Computation::of(attempt).run_async(describe, body).await
        };
        Box::pin(self.relay().wrap(rest)).await
    }
}

async fn detach_async<Out: 'static, Good: 'static, Kept: 'static>(
    attempt: Box<Attempt>,
    described: Described<Out, Good, Kept>,
    as_send: AsSend<Out>,
    body: Box<dyn AsyncBody<Out>>,
) -> Result<Out, (Box<Attempt>, Box<dyn Any + Send>)> {
    let launch = move |job: RefreshJob, shared| {
        let start = |body: Box<dyn AsyncBody<Out>>, _| body.start();
        spawn_on_thread(move || job.run_async(described, as_send, shared, start));
    };
    let answer = attempt.answer(described, as_send, || body, (launch, HAS_THREADS));
    (answer.await).map_err(|(attempt, body)| (attempt, body.into_any()))
}
