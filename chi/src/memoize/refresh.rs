//! Calls whose body can outlive them: `refresh_ahead`, `stale_while_revalidate` and `soft_timeout`.

use std::any::Any;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;

use super::arguments::KeyCheck;
use super::attempt::{Attempt, Detachment, LONGEST_PAUSE, Next};
use super::background::{Refresh, spawn_blocking};
use super::call::{StoredCall, Way};
use super::function::Opened;
use super::isolation::{self, PrivateCaches};
use super::output::{Describe, ValuePlace};
use super::site::Instance;
use super::{Call, Running};
use crate::base::platform::HAS_THREADS;
use crate::base::{Mode, Moment, Promise, Timestamp, block_on, promise};
use crate::entry::Meta;
use crate::flight::{self, Ending, Flights, Joined, Owner, Waited, Waiter};
use crate::inputs::Tracker;
use crate::key::Key;

/// The refreshes that have been asked for and have not ended: one for each key and entry, unless
/// it stalls. They join the key's own flight only once they run, and nobody waits for them there.
pub(super) type Refreshes = Arc<Flights<(Key, Timestamp), ()>>;

/// The most refreshes of one function that may be waiting or running. A call beyond that starts
/// none, and a later call tries again.
const MAX_PENDING: usize = 1024;

/// Turns a result into what can cross threads, and back. `None` if it is not `Send`.
pub(super) type Courier<Out> = Option<(
    fn(Out) -> Box<dyn Any + Send>,
    fn(Box<dyn Any + Send>) -> Option<Out>,
)>;

/// What a call shares with the refresh that it has started.
pub(super) struct Exchange<Body> {
    /// Until the refresh is cleared to run it, the call can take it back.
    body: Option<Body>,
    result: Option<Box<dyn Any + Send>>,
    is_good: bool,
}

pub(super) type SharedExchange<Body> = Arc<Mutex<Exchange<Body>>>;

/// One refresh, from the call that asks for it to its end.
pub(super) struct RefreshJob {
    attempt: Option<Box<Attempt>>,
    /// The key as the arguments made it, before any digest.
    source: (&'static Instance, Key),
    /// The caller's isolation, for the cached functions that the body calls.
    caches: Option<Arc<PrivateCaches>>,
    /// The caller's computation, which may yet be given the result.
    caller: Tracker,
    pending: flight::Run<(Key, Timestamp), ()>,
    /// For the call that started it.
    end: Option<Promise<()>>,
}

impl Drop for RefreshJob {
    fn drop(&mut self) {
        self.end.take().into_iter().for_each(|end| end.keep(()));
    }
}

impl RefreshJob {
    /// The right to compute and the body, unless someone else is at it or has done it.
    async fn clear<Body>(
        &mut self,
        shared: &SharedExchange<Body>,
    ) -> Option<(Box<Attempt>, KeyCheck, Body)> {
        let mut attempt = self.attempt.take()?;
        if !attempt.clear_refresh().await {
            return None;
        }
        let body = shared.lock().body.take()?;
        self.pending.end_with(Ending::Stored);
        let has_changed = Arc::clone(attempt.key_has_changed.insert(Arc::default()));
        Some((
            attempt,
            KeyCheck::new(self.source.clone(), has_changed),
            body,
        ))
    }

    /// The whole refresh of an async function. `start` makes its body's future.
    pub(super) async fn run_async<D: Describe, Body, F: Future<Output = D::Out>>(
        mut self,
        describe: D,
        courier: Courier<D::Out>,
        shared: SharedExchange<Body>,
        start: fn(Body, KeyCheck) -> F,
    ) {
        let Some((attempt, check, body)) = self.clear(&shared).await else {
            return;
        };
        let mut computing = pin!(attempt.run_async(describe, || start(body, check)));
        let out = poll_fn(|context| self.inside(|| computing.as_mut().poll(context))).await;
        deliver(describe, courier, &shared, out);
    }

    fn inside<R>(&self, step: impl FnOnce() -> R) -> R {
        let _entered = self.caches.as_ref().map(PrivateCaches::enter);
        self.caller.run(step)
    }
}

/// A call on the stored way that may start a refresh.
struct Caller {
    function: Opened,
    source: (&'static Instance, Key),
    attempt: Box<Attempt>,
}

impl Caller {
    async fn new(call: StoredCall, caller: Mode, detachment: Detachment) -> Option<Self> {
        let (function, instance, key) = (call.function.clone(), call.instance, call.key.clone());
        let mut attempt = Attempt::new(call.request_or_report(caller).await?);
        attempt.detachment = detachment;
        if let Detachment::Nothing = detachment {
            function.note_lack_of_background();
        }
        let source = (instance, key.ok()?);
        Some(Self {
            function,
            source,
            attempt,
        })
    }

    /// The refresh of the entry `due`, or a waiter for the one that is pending.
    fn job(&mut self, due: Meta, is_awaited: bool) -> Result<RefreshJob, Option<Waiter<()>>> {
        let stays_here = matches!(self.attempt.detachment, Detachment::Nothing);
        let (refreshes, reservation) = (&self.function.refreshes, &mut self.attempt.reservation);
        // Each pending refresh holds the table.
        if stays_here || Arc::strong_count(refreshes) > MAX_PENDING {
            return Err(None);
        }
        let name = (reservation.request.key.clone(), due.created_at);
        let (now, patience) = (
            self.attempt.queue.clock.now(),
            reservation.request.patience_with_refresh(),
        );
        let pending = match refreshes.join(&name, Owner::task(), now, patience) {
            Joined::Wait(waiter) => return Err(Some(waiter)),
            Joined::Lead(run) => run,
            Joined::Overtake(run) => {
                reservation.request.cache.count_overtaking();
                run
            }
        };
        let busy_lock = reservation.held.busy_lock.take();
        let mut attempt = Attempt::for_refresh(Arc::clone(&reservation.request), due, busy_lock);
        attempt.is_awaited = is_awaited;
        Ok(RefreshJob {
            attempt: Some(attempt),
            end: None,
            source: self.source.clone(),
            caches: isolation::current(),
            caller: Tracker::current(),
            pending,
        })
    }

    /// Waits for a refresh until `deadline`, and notes whether to go on waiting.
    async fn await_refresh(&mut self, waiter: Option<Waiter<()>>, deadline: Moment) {
        let (owner, clock) = (self.attempt.queue.owner, self.attempt.queue.clock.clone());
        let waited = match waiter {
            Some(waiter) => waiter.wait(owner, clock.sleep_until(deadline)).await,
            None => Waited::TimedOut,
        };
        // A refresh that did not run has left the key to another caller or process.
        if let Waited::Ended(Ending::Cancelled) = waited {
            clock
                .sleep_until(clock.now().plus(LONGEST_PAUSE).min(deadline))
                .await;
        }
        self.attempt.is_done_waiting =
            !matches!(waited, Waited::Ended(Ending::Cancelled)) || clock.now() >= deadline;
    }

    /// The call's result, or else its body, which it is then cleared to run.
    async fn answer<D: Describe, Body>(
        mut self,
        describe: D,
        courier: Courier<D::Out>,
        own: impl FnOnce() -> Body,
        launch: impl Fn(RefreshJob, SharedExchange<Body>),
    ) -> Result<D::Out, (Box<Attempt>, Body)> {
        let (mut own, mut shared, mut own_refreshes) =
            (Some(own), None::<SharedExchange<Body>>, Vec::new());
        let mut share = |shared: &mut Option<SharedExchange<Body>>| {
            let body = own.take().map(|own| own());
            let exchange = || {
                Arc::new(Mutex::new(Exchange {
                    body,
                    result: None,
                    is_good: false,
                }))
            };
            Arc::clone(shared.get_or_insert_with(exchange))
        };
        let result_of = |shared: &Option<SharedExchange<Body>>, takes_error: bool| {
            let mut exchange = shared.as_ref()?.lock();
            let result = (takes_error || exchange.is_good).then(|| exchange.result.take())??;
            drop(exchange);
            courier?.1(result)
        };
        loop {
            let next = self.attempt.next().await;
            // The call's own refresh may have a value that was not to be stored.
            if !next.is_fresh_offer() {
                if let Some(out) = result_of(&shared, false) {
                    return Ok(out);
                }
            }
            match next {
                Next::Offer(record, origin) => {
                    let mut place = ValuePlace::empty(describe);
                    let Some(copy) = self.attempt.take(record, origin, &mut place) else {
                        continue;
                    };
                    self.attempt.promote(copy, origin).await;
                    let due = self.attempt.due.filter(|_| shared.is_none());
                    let job = due.and_then(|due| self.job(due, false).ok());
                    drop(self);
                    if let Some(job) = job {
                        launch(job, share(&mut shared));
                    }
                    return Ok(place.into_out());
                }
                Next::AwaitRefresh(due, deadline) => {
                    if !self
                        .attempt
                        .has_good_old_value(&mut ValuePlace::empty(describe))
                    {
                        continue;
                    }
                    let waiter = match self.job(due, true) {
                        Ok(mut job) => {
                            let (end, ended) = promise();
                            job.end = Some(end);
                            own_refreshes.push(ended);
                            let waiter = job.pending.waiter(deadline);
                            launch(job, share(&mut shared));
                            waiter
                        }
                        Err(waiter) => waiter.inspect(|_| {
                            let Attempt {
                                queue, reservation, ..
                            } = &mut *self.attempt;
                            queue.count_wait(&reservation.request.cache, &reservation.request.key);
                        }),
                    };
                    self.await_refresh(waiter, deadline).await;
                }
                Next::Compute => break,
            }
        }
        let body = share(&mut shared).lock().body.take();
        if let Some(body) = body {
            return Err((self.attempt, body));
        }
        // The old value has gone, and the body is already running. That is the call's own wait.
        drop(self);
        for ended in own_refreshes {
            ended.await;
        }
        Ok(result_of(&shared, true)
            .expect("the call's computation panicked or was dropped in the background"))
    }
}

/// Leaves a refresh's result for the call that started it.
fn deliver<D: Describe, Body>(
    describe: D,
    courier: Courier<D::Out>,
    shared: &SharedExchange<Body>,
    out: D::Out,
) {
    let (Some((pack, _)), output) = (courier, describe.output()) else {
        return;
    };
    let (is_good, out) = match (output.split)(out) {
        Ok(kept) => ((output.good)(&kept).is_some(), (output.restore)(kept)),
        Err(out) => (false, out),
    };
    let mut exchange = shared.lock();
    (exchange.result, exchange.is_good) = (Some(pack(out)), is_good);
}

fn detachment<Out>(courier: Courier<Out>, can_launch: bool) -> Detachment {
    match courier {
        _ if !can_launch => Detachment::Nothing,
        Some(_) => Detachment::OwnComputation,
        None => Detachment::Refresh,
    }
}

/// A blocking call on the stored way.
pub(super) fn answer_now<D, Body>(
    call: StoredCall,
    describe: D,
    courier: Courier<D::Out>,
    own: impl FnOnce() -> Body,
) -> D::Out
where
    D: Describe<Out: 'static> + Send + 'static,
    Body: FnOnce(KeyCheck) -> D::Out + Send + 'static,
{
    let launch = |mut job: RefreshJob, shared: SharedExchange<Body>| {
        spawn_blocking(Box::new(move || {
            let Some((attempt, check, body)) = block_on(job.clear(&shared)) else {
                return;
            };
            let out = job.inside(|| Running::stored(attempt).run(describe, || body(check)));
            deliver(describe, courier, &shared, out);
        }));
    };
    let Some(caller) = block_on(Caller::new(
        call,
        Mode::Inline,
        detachment(courier, HAS_THREADS),
    )) else {
        return own()(KeyCheck::OFF);
    };
    block_on(Box::pin(caller.answer(describe, courier, own, launch))).unwrap_or_else(
        |(attempt, body)| Running::stored(attempt).run(describe, || body(KeyCheck::OFF)),
    )
}

/// A task's call on the stored way: its result, or else its body and any right to store that one's.
pub(super) async fn answer_later<D: Describe, Body>(
    call: StoredCall,
    describe: D,
    courier: Courier<D::Out>,
    own: impl FnOnce() -> Body,
    (launch, can_launch): (impl Fn(RefreshJob, SharedExchange<Body>), bool),
) -> Result<D::Out, (Option<Box<Attempt>>, Body)> {
    let Some(caller) = Caller::new(call, Mode::Offloaded, detachment(courier, can_launch)).await
    else {
        return Err((None, own()));
    };
    let answer = caller.answer(describe, courier, own, launch).await;
    answer.map_err(|(attempt, body)| (Some(attempt), body))
}

/// `own` copies the borrowed arguments into a body that can outlive the call. It is called only
/// if that body may have to run.
#[allow(missing_docs)]
impl Call {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn run_refreshing<D, Body>(
        &mut self,
        describe: D,
        courier: Courier<D::Out>,
        own: impl FnOnce() -> Body,
    ) -> D::Out
    where
        D: Describe<Out: 'static> + Send + 'static,
        Body: FnOnce(KeyCheck) -> D::Out + Send + 'static,
    {
        match self.find_directly(describe, Owner::thread) {
            Ok(out) => out,
            Err(Way::Marked(running, _)) => running.run(describe, || own()(KeyCheck::OFF)),
            Err(Way::Stored(call)) => answer_now(call, describe, courier, own),
        }
    }

    pub async fn run_refreshing_async<D, Body, F>(
        &mut self,
        describe: D,
        courier: Courier<D::Out>,
        own: impl FnOnce() -> Body,
    ) -> D::Out
    where
        D: Describe<Out: 'static, Kept: Send> + Send + Sync + 'static,
        Body: FnOnce(KeyCheck) -> F + Send + 'static,
        F: Future<Output = D::Out> + Send + 'static,
    {
        let way = match self.find_directly(describe, Owner::task) {
            Ok(out) => return out,
            Err(way) => way,
        };
        let launch = move |job: RefreshJob, shared: SharedExchange<Body>| {
            Refresh::spawn(job.run_async(describe, courier, shared, |body, check| body(check)));
        };
        Box::pin(async move {
            let call = match way {
                Way::Stored(call) => call,
                way => return way.answer_async(describe, || own()(KeyCheck::OFF)).await,
            };
            let launcher = (launch, Refresh::can_spawn());
            let (attempt, body) = match answer_later(call, describe, courier, own, launcher).await {
                Ok(out) => return out,
                Err(cleared) => cleared,
            };
            match attempt {
                Some(attempt) => attempt.run_async(describe, || body(KeyCheck::OFF)).await,
                None => body(KeyCheck::OFF).await,
            }
        })
        .await
    }
}
