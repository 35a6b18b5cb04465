//! Threads that take blocking work off async executors and refreshes off callers.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::fork::PerProcess;

type Job = Box<dyn FnOnce() + Send>;

/// Does the disk and network calls of async callers. It is large, so that calls to a stalled
/// store do not hold up those to a healthy one.
pub(crate) static IO_POOL: Pool = Pool::new("chi-io", 512);

/// Starts threads as work arrives, up to a limit, and lets idle ones end.
pub(crate) struct Pool {
    name: &'static str,
    max_threads: usize,
    shared: PerProcess<(Mutex<State>, Condvar)>,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

impl Pool {
    const KEEP_ALIVE: Duration = Duration::from_secs(10);

    pub(crate) const fn new(name: &'static str, max_threads: usize) -> Self {
        Self {
            name,
            max_threads,
            shared: PerProcess::new(),
        }
    }

    pub(crate) fn spawn(&'static self, job: impl FnOnce() + Send + 'static) {
        let (state, work_arrived) = self.shared.get_or_init(Default::default);
        let mut state = state.lock();
        state.queue.push_back(Box::new(job));
        work_arrived.notify_one();
        if state.queue.len() <= state.idle || state.threads == self.max_threads {
            return;
        }
        let thread = std::thread::Builder::new().name(self.name.to_owned());
        if thread.spawn(|| self.work()).is_ok() {
            state.threads += 1;
        } else if state.threads == 0 {
            // The system has no thread to give. Blocking the caller beats never answering it.
            run_queued(&mut state);
        }
    }

    /// Runs `job` on the pool and waits for it. The job runs to its end even if this future is
    /// dropped, and a panic in it is raised again here.
    pub(crate) async fn run<R: Send + 'static>(
        &'static self,
        job: impl FnOnce() -> R + Send + 'static,
    ) -> R {
        let slot = Arc::new(Mutex::new((None, Waker::noop().clone())));
        let filled = Arc::clone(&slot);
        self.spawn(move || {
            let outcome = catch_unwind(AssertUnwindSafe(job));
            let (_, waker) =
                std::mem::replace(&mut *filled.lock(), (Some(outcome), Waker::noop().clone()));
            waker.wake();
        });
        let outcome = poll_fn(|context| {
            let (outcome, waker) = &mut *slot.lock();
            waker.clone_from(context.waker());
            outcome.take().map_or(Poll::Pending, Poll::Ready)
        });
        outcome.await.unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn work(&self) {
        let (state, work_arrived) = self.shared.get_or_init(Default::default);
        let mut state = state.lock();
        loop {
            run_queued(&mut state);
            state.idle += 1;
            let timed_out = work_arrived
                .wait_for(&mut state, Self::KEEP_ALIVE)
                .timed_out();
            state.idle -= 1;
            if timed_out && state.queue.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}

fn run_queued(state: &mut MutexGuard<'_, State>) {
    while let Some(job) = state.queue.pop_front() {
        // The panic hook has already told of a panic; the thread has more work to do.
        let _ = MutexGuard::unlocked(state, || catch_unwind(AssertUnwindSafe(job)));
    }
}
