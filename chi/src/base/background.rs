//! A count of the work that goes on behind the program's back, so that the program can wait for it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Mutex, MutexGuard};
use std::task::{Poll, Waker};

use super::fork::{PerProcess, Process};
use super::{Moment, Monotonic, lock};

#[derive(Clone, Copy)]
pub(crate) enum Work {
    Refresh,
    /// A store's backlog of invalidations.
    Retry,
    /// A call of a store that nobody waits for, such as the release of a lease.
    Chore,
}

#[derive(Default)]
struct State {
    counts: [usize; 3],
    waiters: Vec<Waker>,
    /// How many callers are in [`wait_for`].
    waiting: usize,
}

fn state() -> MutexGuard<'static, State> {
    static STATE: PerProcess<Mutex<State>> = PerProcess::new();
    lock(STATE.get_or_init(Mutex::default))
}

/// The work counts until this is dropped.
pub(crate) struct UnderWay(Work, Process);

impl Work {
    pub(crate) fn begin(self) -> UnderWay {
        state().counts[self as usize] += 1;
        UnderWay(self, Process::current())
    }

    pub(crate) fn count(self) -> usize {
        state().counts[self as usize]
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        if self.1.is_current() {
            let mut state = state();
            state.counts[self.0 as usize] -= 1;
            let waiters = std::mem::take(&mut state.waiters);
            drop(state);
            waiters.into_iter().for_each(Waker::wake);
        }
    }
}

/// Whether someone is waiting for the work to end.
pub(crate) fn is_awaited() -> bool {
    state().waiting > 0
}

/// Waits until none of these `kinds` of work is under way. Returns false at the `deadline`.
pub(crate) async fn wait_for(kinds: &[Work], deadline: Moment) -> bool {
    let clock = Monotonic::default();
    let mut timeout = pin!(clock.sleep_until(deadline));
    state().waiting += 1;
    scopeguard::defer!(state().waiting -= 1);
    poll_fn(|context| {
        let mut state = state();
        if kinds.iter().all(|&kind| state.counts[kind as usize] == 0) {
            return Poll::Ready(true);
        }
        if !state.waiters.iter().any(|it| it.will_wake(context.waker())) {
            state.waiters.push(context.waker().clone());
        }
        drop(state);
        match clock.can_wake() {
            true => timeout.as_mut().poll(context).map(|()| false),
            false => Poll::Ready(false),
        }
    })
    .await
}
