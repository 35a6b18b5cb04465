//! Calls that only a configuration can send to the background: their arguments are plain data.
//!
//! Most never go there, so they start as any other call does. What they add is compiled once for
//! each type of result, and not for each function.

use std::any::Any;
use std::pin::Pin;

use super::attempt::Attempt;
use super::background::spawn_on_thread;
use super::call::{StoredCall, Way};
use super::refresh::{Courier, RefreshJob, answer_later, answer_now};
use super::{Begun, Call, Describe, KeyCheck, Output, Running};
use crate::base::platform::HAS_THREADS;
use crate::flight::Owner;

/// A [`Describe`] that is the same type for every function with one result.
type Described<Out, Good, Kept> = fn() -> Output<Out, Good, Kept>;

/// What a call needs only for the background.
type Spare<D> = (
    Described<<D as Describe>::Out, <D as Describe>::Good, <D as Describe>::Kept>,
    fn() -> Courier<<D as Describe>::Out>,
);

#[allow(missing_docs)]
impl<Out: 'static> Begun<Out> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn or_detach<D: Describe<Out = Out, Good: 'static, Kept: 'static>>(
        self,
        describe: D,
        (described, courier): Spare<D>,
        body: impl FnOnce() -> Out + Send + 'static,
    ) -> Out {
        match self {
            Self::Found(out) => out,
            Self::Compute(running) if running.is_detachable() => {
                detach(running, described, courier, Box::new(|_| body()))
            }
            Self::Compute(mut running) => {
                let out = body();
                running.finish(describe, out)
            }
        }
    }
}

#[inline(never)]
fn detach<Out: 'static, Good: 'static, Kept: 'static>(
    running: Running,
    described: Described<Out, Good, Kept>,
    courier: fn() -> Courier<Out>,
    body: Box<dyn FnOnce(KeyCheck) -> Out + Send>,
) -> Out {
    match running.into_detachable() {
        Some(call) => answer_now(call, described, courier(), || body),
        None => body(KeyCheck::OFF),
    }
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
        (described, courier): Spare<D>,
        body: Body,
    ) -> D::Out
    where
        D: Describe<Out: 'static, Good: 'static, Kept: 'static>,
        Body: FnOnce() -> F + Send + 'static,
        F: Future<Output = D::Out> + 'static,
    {
        let way = match self.find_directly(describe, Owner::task) {
            Ok(out) => return out,
            Err(way) => way,
        };
        let call = match way {
            Way::Stored(call) if call.function.detaches => call,
            way => return Box::pin(way.answer_async(describe, body)).await,
        };
        Box::pin(async move {
            let (attempt, body) =
                match detach_async(call, described, courier(), Box::new(body)).await {
                    Ok(out) => return out,
                    Err(cleared) => cleared,
                };
            let body = *(body.downcast::<Body>()).expect("it is the body that was given");
            match attempt {
                Some(attempt) => attempt.run_async(describe, body).await,
                None => body().await,
            }
        })
        .await
    }
}

async fn detach_async<Out: 'static, Good: 'static, Kept: 'static>(
    call: StoredCall,
    described: Described<Out, Good, Kept>,
    courier: Courier<Out>,
    body: Box<dyn AsyncBody<Out>>,
) -> Result<Out, (Option<Box<Attempt>>, Box<dyn Any + Send>)> {
    let launch = move |job: RefreshJob, shared| {
        let start = |body: Box<dyn AsyncBody<Out>>, _| body.start();
        spawn_on_thread(move || job.run_async(described, courier, shared, start));
    };
    let answer = answer_later(call, described, courier, || body, (launch, HAS_THREADS)).await;
    answer.map_err(|(attempt, body)| (attempt, body.into_any()))
}
