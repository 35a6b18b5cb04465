//! Where refreshes run: on the program's executor, or on threads of chi's own.

use std::collections::VecDeque;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::RwLock;

use crate::base::block_on;
use crate::base::fork::PerProcess;
use crate::base::platform::HAS_THREADS;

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
        spawn_blocking(Box::new(|| block_on(refresh)));
    }
}

/// Makes a future that need not be `Send` on a refresh thread, and drives it there. With the
/// `tokio` feature it can use the caller's runtime.
pub(super) fn spawn_on_thread<F: Future<Output = ()>>(make: impl FnOnce() -> F + Send + 'static) {
    #[cfg(feature = "tokio")]
    let runtime = tokio::runtime::Handle::try_current();
    spawn_blocking(Box::new(move || {
        #[cfg(feature = "tokio")]
        let _entered = runtime.as_ref().map(tokio::runtime::Handle::enter);
        block_on(make());
    }));
}

type Job = Box<dyn FnOnce() + Send>;

/// A few threads do all the work while they keep up, so that a backend sees no burst. Whenever
/// the queue has stood still for a moment, a spare thread joins them, so that a stalled refresh
/// holds up no other. A thread ends once the queue is empty.
#[derive(Default)]
struct RefreshThreads {
    state: Mutex<JobQueue>,
    emptied: Condvar,
}

#[derive(Default)]
struct JobQueue {
    jobs: VecDeque<Job>,
    /// How many jobs have been taken.
    taken: u64,
    workers: usize,
    has_spare: bool,
}

pub(super) fn spawn_blocking(job: Job) {
    static WORKERS: PerProcess<RefreshThreads> = PerProcess::new();
    let workers = WORKERS.get_or_init(RefreshThreads::default);
    let mut queue = workers.lock();
    queue.jobs.push_back(job);
    workers.add_thread(&mut queue);
    // The system has no thread to give. A later call will try again.
    let unserved = (queue.workers == 0 && !queue.has_spare).then(|| queue.jobs.pop_back());
    drop((queue, unserved));
}

impl RefreshThreads {
    const USUAL: usize = 4;
    const STANDSTILL: Duration = Duration::from_millis(5);

    fn lock(&self) -> MutexGuard<'_, JobQueue> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add_thread(&'static self, queue: &mut JobQueue) {
        let thread = || std::thread::Builder::new().name("chi-refresh".to_owned());
        if queue.workers < Self::USUAL {
            queue.workers += usize::from(thread().spawn(|| self.work(self.lock())).is_ok());
        } else if !queue.has_spare {
            queue.has_spare = thread().spawn(|| self.stand_by()).is_ok();
        }
    }

    fn work(&'static self, mut queue: MutexGuard<'static, JobQueue>) {
        while let Some(job) = queue.jobs.pop_front() {
            queue.taken += 1;
            match queue.jobs.is_empty() {
                true => self.emptied.notify_all(),
                false => self.add_thread(&mut queue),
            }
            drop(queue);
            // The panic hook has already told of a panic; the thread has more work to do.
            let _ = catch_unwind(AssertUnwindSafe(job));
            queue = self.lock();
        }
        queue.workers -= 1;
    }

    fn stand_by(&'static self) {
        let (mut queue, mut seen) = (self.lock(), None);
        while !queue.jobs.is_empty() && seen.replace(queue.taken) != Some(queue.taken) {
            let waited = self.emptied.wait_timeout(queue, Self::STANDSTILL);
            queue = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        queue.has_spare = false;
        queue.workers += 1;
        self.work(queue);
    }
}
