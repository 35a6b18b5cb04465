//! Where refreshes run: on the program's executor, or on threads of chi's own.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::RwLock;

use crate::base::platform::HAS_THREADS;
use crate::base::{Pool, block_on};

type Spawner = Arc<dyn Fn(Refresh) + Send + Sync>;

pub(super) static REFRESHES: Pool = Pool::new("chi-refresh", 4).elastic();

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
    pub(super) fn can_spawn() -> bool {
        #[cfg(feature = "tokio")]
        if !HAS_THREADS && tokio::runtime::Handle::try_current().is_ok() {
            return true;
        }
        HAS_THREADS || SPAWNER.read().is_some()
    }

    pub(super) fn spawn(refresh: impl Future<Output = ()> + Send + 'static) {
        let (refresh, spawner) = (Self(Box::pin(refresh)), SPAWNER.read().clone());
        if let Some(spawn) = spawner {
            return spawn(refresh);
        }
        #[cfg(feature = "tokio")]
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            return drop(runtime.spawn(refresh));
        }
        REFRESHES.spawn(|| block_on(refresh));
    }
}

/// Makes a future that need not be `Send` on a refresh thread, and drives it there. With the
/// `tokio` feature it can use the caller's runtime.
pub(super) fn spawn_on_thread<F: Future<Output = ()>>(make: impl FnOnce() -> F + Send + 'static) {
    #[cfg(feature = "tokio")]
    let runtime = tokio::runtime::Handle::try_current();
    REFRESHES.spawn(move || {
        #[cfg(feature = "tokio")]
        let _entered = runtime.as_ref().map(tokio::runtime::Handle::enter);
        block_on(make());
    });
}
