//! Threads that take blocking work off async executors and refreshes off callers.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::fork::PerProcess;

type Job = Box<dyn FnOnce() + Send>;

/// For tasks' blocking work that belongs to no one store.
pub(crate) static BLOCKING: Pool = Pool::new("chi-blocking", 512);

/// Locks a mutex whose data no panic can leave half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts threads as work arrives, up to a limit, and lets idle ones end.
pub(crate) struct Pool {
    name: &'static str,
    max_threads: AtomicUsize,
    is_elastic: bool,
    shared: PerProcess<Arc<Shared>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work_arrived: Condvar,
    emptied: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    threads: usize,
    idle: usize,
    /// How many jobs have left the queue.
    taken: u64,
    /// A thread beyond the limit is watching the queue.
    has_spare: bool,
}

impl Pool {
    const KEEP_ALIVE: Duration = Duration::from_secs(10);
    const STANDSTILL: Duration = Duration::from_millis(5);

    pub(crate) const fn new(name: &'static str, max_threads: usize) -> Self {
        Self {
            name,
            max_threads: AtomicUsize::new(max_threads),
            is_elastic: false,
            shared: PerProcess::new(),
        }
    }

    /// For jobs that may stall, and that nobody depends on. The limit holds while the threads keep
    /// up, so that a backend sees no burst. Whenever the queue has stood still for a moment, one more
    /// thread joins them until it is empty. A job for which the system has no thread is dropped.
    pub(crate) const fn elastic(mut self) -> Self {
        self.is_elastic = true;
        self
    }

    pub(crate) fn spawn(&self, job: impl FnOnce() + Send + 'static) {
        let shared = self.shared.get_or_init(Arc::default);
        let mut state = lock(&shared.state);
        state.queue.push_back(Box::new(job));
        if state.queue.len() <= state.idle {
            drop(state);
            return shared.work_arrived.notify_one();
        }
        if self.add_thread(shared, &mut state) {
            return;
        }
        match (self.is_elastic, state.threads) {
            (true, 0) => {
                let unserved = state.queue.pop_back();
                drop((state, unserved));
            }
            (true, _) => shared.add_spare(self.name, &mut state),
            // The system has no thread to give. Blocking the caller beats never answering it.
            (false, 0) => drop(shared.run_queued(state)),
            (false, _) => {}
        }
    }

    /// Allows this many threads from now on, and starts those that queued jobs are waiting for.
    pub(crate) fn raise_limit(&self, max_threads: usize) {
        if self.max_threads.fetch_max(max_threads, Relaxed) < max_threads {
            let shared = self.shared.get_or_init(Arc::default);
            let mut state = lock(&shared.state);
            let waiting = state.queue.len().saturating_sub(state.idle);
            _ = (0..waiting).all(|_| self.add_thread(shared, &mut state));
        }
    }

    fn add_thread(&self, shared: &Arc<Shared>, state: &mut State) -> bool {
        if state.threads >= self.max_threads.load(Relaxed) {
            return false;
        }
        let (thread, worker) = (std::thread::Builder::new(), Arc::clone(shared));
        let spawned = (thread.name(self.name.to_owned())).spawn(move || worker.work());
        state.threads += usize::from(spawned.is_ok());
        spawned.is_ok()
    }

    /// Runs `job` on the pool and waits for it. The job runs to its end even if this future is
    /// dropped, and a panic in it is raised again here.
    pub(crate) async fn run<R: Send + 'static>(
        &self,
        job: impl FnOnce() -> R + Send + 'static,
    ) -> R {
        let (job, outcome) = awaitable(job);
        self.spawn(job);
        outcome.await
    }
}

impl Shared {
    fn work(&self) {
        let mut state = lock(&self.state);
        loop {
            state = self.run_queued(state);
            state.idle += 1;
            let woken = self.work_arrived.wait_timeout(state, Pool::KEEP_ALIVE);
            let wait;
            (state, wait) = woken.unwrap_or_else(PoisonError::into_inner);
            state.idle -= 1;
            if wait.timed_out() && state.queue.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }

    fn add_spare(self: &Arc<Self>, name: &'static str, state: &mut State) {
        if !state.has_spare {
            let (thread, spare) = (std::thread::Builder::new(), Arc::clone(self));
            let spawned = (thread.name(name.to_owned())).spawn(move || spare.stand_by(name));
            state.has_spare = spawned.is_ok();
        }
    }

    fn stand_by(self: Arc<Self>, name: &'static str) {
        let (mut state, mut seen) = (lock(&self.state), None);
        while !state.queue.is_empty() && seen.replace(state.taken) != Some(state.taken) {
            let waited = self.emptied.wait_timeout(state, Pool::STANDSTILL);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        state.has_spare = false;
        if state.queue.len() > 1 {
            self.add_spare(name, &mut state);
        }
        drop(self.run_queued(state));
    }

    fn run_queued<'a>(&'a self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        while let Some(job) = state.queue.pop_front() {
            state.taken += 1;
            if state.has_spare && state.queue.is_empty() {
                self.emptied.notify_one();
            }
            drop(state);
            // The panic hook has already told of a panic; the thread has more work to do.
            _ = catch_unwind(AssertUnwindSafe(job));
            state = lock(&self.state);
        }
        state
    }
}

/// The sending end of one value, for a task on any executor.
pub(crate) struct Promise<T>(Arc<Mutex<(Option<T>, Waker)>>);

/// A promise, and the future that is ready once it is kept.
pub(crate) fn promise<T>() -> (Promise<T>, impl Future<Output = T>) {
    let slot = Arc::new(Mutex::new((None, Waker::noop().clone())));
    let promise = Promise(Arc::clone(&slot));
    let value = poll_fn(move |context| {
        let (value, waker) = &mut *lock(&slot);
        if value.is_none() {
            waker.clone_from(context.waker());
        }
        value.take().map_or(Poll::Pending, Poll::Ready)
    });
    (promise, value)
}

impl<T> Promise<T> {
    pub(crate) fn keep(self, value: T) {
        let kept = (Some(value), Waker::noop().clone());
        let (_, waker) = std::mem::replace(&mut *lock(&self.0), kept);
        waker.wake();
    }
}

/// `job` in a form for another thread, and the future of its result. A panic in the job is raised
/// again in the future.
pub(crate) fn awaitable<R: Send + 'static>(
    job: impl FnOnce() -> R + Send + 'static,
) -> (impl FnOnce() + Send, impl Future<Output = R>) {
    let (promise, outcome) = promise();
    let job = move || promise.keep(catch_unwind(AssertUnwindSafe(job)));
    let result = async { outcome.await.unwrap_or_else(|panic| resume_unwind(panic)) };
    (job, result)
}
