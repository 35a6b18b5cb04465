//! One caller's wait, for a thread or a task alike. Every wait ends.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use parking_lot::{Mutex, MutexGuard};

use super::{Ending, Owner};
use crate::base::Moment;
use crate::base::fork::PerProcess;

pub(crate) struct Waiter<T> {
    signal: Arc<Notice<T>>,
    target: Owner,
    deadline: Moment,
}

/// How a wait ended.
pub(crate) enum Waited<T> {
    Ended(Ending<T>),
    TimedOut,
    /// The run is itself waiting for the caller, so there was no wait.
    Deadlock,
}

pub(super) struct Notice<T> {
    /// The caller waits for a computation, and not for the key to be free.
    pub(super) wants_value: bool,
    is_sent: Arc<AtomicBool>,
    state: Mutex<(Option<Ending<T>>, Option<Waker>)>,
}

impl<T> Notice<T> {
    pub(super) fn send(&self, ending: Ending<T>) {
        self.is_sent.store(true, Ordering::SeqCst);
        let (_, waker) = std::mem::replace(&mut *self.state.lock(), (Some(ending), None));
        waker.into_iter().for_each(Waker::wake);
    }
}

impl<T> Waiter<T> {
    pub(super) fn new(target: Owner, deadline: Moment, wants_value: bool) -> Self {
        let signal = Notice {
            wants_value,
            is_sent: Arc::default(),
            state: Mutex::new((None, None)),
        };
        Self {
            signal: Arc::new(signal),
            target,
            deadline,
        }
    }

    pub(super) fn signal(&self) -> Arc<Notice<T>> {
        Arc::clone(&self.signal)
    }

    /// When the waiters' patience ends.
    pub(crate) fn deadline(&self) -> Moment {
        self.deadline
    }

    /// Waits as `caller` until a run of the key ends, or `timeout` does.
    pub(crate) async fn wait(&self, caller: Owner, timeout: impl Future<Output = ()>) -> Waited<T> {
        let Some(_edges) = Edges::add(caller, self.target, &self.signal.is_sent) else {
            return Waited::Deadlock;
        };
        let mut timeout = pin!(timeout);
        poll_fn(|context| {
            // A waker's `clone` and `drop` are the executor's code, so they run unlocked.
            let awake = (None, Some(context.waker().clone()));
            let (ending, _waker) = std::mem::replace(&mut *self.signal.state.lock(), awake);
            match ending {
                Some(ending) => Poll::Ready(Waited::Ended(ending)),
                None => timeout.as_mut().poll(context).map(|()| Waited::TimedOut),
            }
        })
        .await
    }
}

/// How often a caller has waited in vain. Once a second computation has given it nothing, the
/// callers no longer take turns, and each goes its own way.
#[derive(Default)]
pub(crate) struct Strikes(u32);

impl Strikes {
    /// Cancellations count for little, but must not starve a caller either.
    const FAILURE: u32 = 4;

    pub(crate) fn count<T>(&mut self, ending: &Ending<T>) {
        self.0 += match ending {
            Ending::Rationed => 0,
            Ending::Cancelled => 1,
            _ => Self::FAILURE,
        };
    }

    pub(crate) fn are_out(&self) -> bool {
        self.0 >= 2 * Self::FAILURE
    }
}

/// `held_up` cannot end before `target` does, until the wait `is_over`.
struct Edge {
    held_up: Owner,
    target: Owner,
    is_over: Arc<AtomicBool>,
}

/// Who waits for whom, across all stores.
fn graph() -> MutexGuard<'static, Vec<Edge>> {
    static GRAPH: PerProcess<Mutex<Vec<Edge>>> = PerProcess::new();
    GRAPH.get_or_init(Mutex::default).lock()
}

/// One wait's edges in the graph.
struct Edges<'a>(Option<&'a Arc<AtomicBool>>);

impl<'a> Edges<'a> {
    /// `None` if the wait would close a circle.
    fn add(caller: Owner, target: Owner, is_over: &'a Arc<AtomicBool>) -> Option<Self> {
        let held_up = caller.held_up(target);
        if held_up.is_empty() {
            return Some(Self(None));
        }
        let mut graph = graph();
        let (mut reached, mut visited) = (vec![target], 0);
        while let Some(&owner) = reached.get(visited) {
            if held_up.contains(&owner) {
                // The run may have ended, and its owner gone on to wait for this caller.
                return is_over.load(Ordering::SeqCst).then_some(Self(None));
            }
            for edge in graph.iter().filter(|edge| edge.held_up == owner) {
                if !edge.is_over.load(Ordering::SeqCst) && !reached.contains(&edge.target) {
                    reached.push(edge.target);
                }
            }
            visited += 1;
        }
        graph.extend(held_up.into_iter().map(|held_up| Edge {
            held_up,
            target,
            is_over: Arc::clone(is_over),
        }));
        Some(Self(Some(is_over)))
    }
}

impl Drop for Edges<'_> {
    fn drop(&mut self) {
        if let Some(own) = self.0 {
            graph().retain(|edge| !Arc::ptr_eq(&edge.is_over, own));
        }
    }
}
