//! The `refresh_ahead` option: recomputing a hot value in the background before it expires.

use std::borrow::Borrow;
use std::fmt;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::RwLock;

use super::Kit;
use super::attempt::Attempt;
use super::function::Opened;
use super::isolation::{self, World};
use super::keyed::Keyed;
use super::request::Request;
use crate::base::{Meta, Mode, Pool, block_on};

static REFRESH_POOL: Pool = Pool::new("chi-refresh", 4);

/// The most refreshes of one function that may be waiting or running. A hit beyond that starts
/// none, and a later hit tries again.
const MAX_PENDING: usize = 1024;

type Spawner = Arc<dyn Fn(Refresh) + Send + Sync>;

static SPAWNER: RwLock<Option<Spawner>> = RwLock::new(None);

/// Says how the background refreshes of async functions are started.
///
/// Without a spawner they go to the current tokio runtime if the `tokio` feature is on. Failing
/// that, they run on chi's own refresh threads, which suits any future that needs no runtime.
///
/// ```
/// # mod executor { pub fn spawn(_: impl Future<Output = ()> + Send + 'static) {} }
/// chi::set_spawner(|refresh| executor::spawn(refresh));
/// ```
pub fn set_spawner(spawn: impl Fn(Refresh) + Send + Sync + 'static) {
    *SPAWNER.write() = Some(Arc::new(spawn));
}

/// One background refresh, for a [spawner](set_spawner) to run. Dropping it cancels it.
#[must_use = "a refresh does nothing until it is spawned"]
pub struct Refresh(Pin<Box<dyn Future<Output = ()> + Send>>);

impl Future for Refresh {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(context)
    }
}

impl fmt::Debug for Refresh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh").finish_non_exhaustive()
    }
}

impl Refresh {
    fn spawn(self) {
        let spawner = SPAWNER.read().clone();
        if let Some(spawn) = spawner {
            return spawn(self);
        }
        #[cfg(feature = "tokio")]
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            return drop(runtime.spawn(self));
        }
        REFRESH_POOL.spawn(|| block_on(self));
    }
}

/// A copy of a borrowed argument, which a background refresh lends to the body.
pub struct Loan<T: ?Sized>(Box<dyn Borrow<T> + Send>);

/// What a borrowed argument must be, under `refresh_ahead`.
#[diagnostic::on_unimplemented(
    message = "`refresh_ahead` needs its own copy of each borrowed argument, and `{Self}` cannot be copied",
    label = "needs `Clone + Send`",
    note = "derive `Clone` for it, or take it as an `Arc` or a `&'static`"
)]
pub trait Lendable {
    fn lend(&self) -> Loan<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: ToOwned<Owned: Send + 'static> + ?Sized> Lendable for T {
    fn lend(&self) -> Loan<T> {
        Loan(Box::new(self.to_owned()))
    }
}

#[allow(missing_docs)]
impl<T: ?Sized> Loan<T> {
    pub fn of(argument: &T) -> Self
    where
        T: Lendable,
    {
        argument.lend()
    }

    pub fn get(&self) -> &T {
        (*self.0).borrow()
    }
}

/// The one refresh of a key, from the hit that asks for it to its end.
///
/// It takes the key's seat only once it runs. A caller who waited for a refresh that was still in
/// the queue could otherwise hold up the very threads that work the queue.
struct Pending {
    function: Opened,
    request: Arc<Request>,
    due: Meta,
    /// The caller's isolation, for the cached functions that the body calls.
    world: Option<Arc<World>>,
}

impl Pending {
    fn after_hit(function: Opened, request: &Arc<Request>, due: Meta) -> Option<Self> {
        let is_first = request.is_due_for_refresh(&due) && {
            let mut refreshing = function.refreshing.lock();
            refreshing.len() < MAX_PENDING && refreshing.insert(request.key.clone())
        };
        is_first.then(|| Self {
            function,
            request: Arc::clone(request),
            due,
            world: isolation::current(),
        })
    }

    async fn attempt(&self) -> Option<Attempt> {
        Attempt::for_refresh(Arc::clone(&self.request), self.due).await
    }

    fn inside<R>(&self, step: impl FnOnce() -> R) -> R {
        let _stay = self.world.as_ref().map(World::enter);
        step()
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.function.refreshing.lock().remove(&self.request.key);
    }
}

#[inline(never)]
pub(super) fn run<Out: 'static, Good: 'static, Kept: 'static, Body>(
    call: Keyed,
    kit: Kit<Out, Good, Kept>,
    own: impl FnOnce() -> Body,
) -> Out
where
    Body: FnOnce() -> Out + Send + 'static,
{
    let function = call.function();
    let Some(request) = block_on(call.request_or_report(&function, Mode::Inline)) else {
        return own()();
    };
    let mut attempt = Attempt::new(request);
    let Some((kept, meta)) = block_on(kit.find(&mut attempt)) else {
        return kit.compute(&mut attempt, own());
    };
    let out = (kit.restore)(kept);
    if let Some(pending) = Pending::after_hit(function, &attempt.into_request(), meta) {
        let body = own();
        REFRESH_POOL.spawn(move || {
            if let Some(mut attempt) = block_on(pending.attempt()) {
                pending.inside(|| kit.compute(&mut attempt, body));
            }
        });
    }
    out
}

pub(super) async fn run_async<Out: 'static, Good: 'static, Kept: Send + 'static, Body, F>(
    call: Keyed,
    kit: Kit<Out, Good, Kept>,
    own: impl FnOnce() -> Body,
) -> Out
where
    Body: FnOnce() -> F + Send + 'static,
    F: Future<Output = Out> + Send + 'static,
{
    let function = call.function();
    let Some(request) = call.request_or_report(&function, Mode::Offloaded).await else {
        return own()().await;
    };
    let mut attempt = Attempt::new(request);
    let Some((kept, meta)) = kit.find(&mut attempt).await else {
        return kit.compute_async(&mut attempt, own()).await;
    };
    let out = (kit.restore)(kept);
    if let Some(pending) = Pending::after_hit(function, &attempt.into_request(), meta) {
        let body = own();
        let refresh = async move {
            if let Some(mut attempt) = pending.attempt().await {
                let mut computing = pin!(kit.compute_async(&mut attempt, body));
                poll_fn(|context| pending.inside(|| computing.as_mut().poll(context).map(drop)))
                    .await;
            }
        };
        Refresh(Box::pin(refresh)).spawn();
    }
    out
}
