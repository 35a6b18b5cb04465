//! One caller's wait, for a thread or a task alike. Every wait ends.

use std::collections::hash_map::Entry;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, MutexGuard};

use super::{Ending, Runner};
use crate::base::Moment;
use crate::base::fork::PerProcess;

pub(crate) struct Waiter<T> {
    pub(super) notice: Arc<Notice<T>>,
    target: Runner,
    /// When the waiters' patience ends.
    pub(crate) deadline: Moment,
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
    pub(super) fn new(target: Runner, deadline: Moment, wants_value: bool) -> Self {
        let notice = Notice {
            wants_value,
            is_sent: Arc::default(),
            state: Mutex::new((None, None)),
        };
        Self {
            notice: Arc::new(notice),
            target,
            deadline,
        }
    }

    /// Waits as `caller` until a run of the key ends, or `timeout` does.
    pub(crate) async fn wait(
        &self,
        caller: Runner,
        timeout: impl Future<Output = ()>,
    ) -> Waited<T> {
        let Some(_edges) = Edges::add(caller, self.target, &self.notice.is_sent) else {
            return Waited::Deadlock;
        };
        let mut timeout = pin!(timeout);
        poll_fn(|context| {
            // A waker's `clone` and `drop` are the executor's code, so they run unlocked.
            let awake = (None, Some(context.waker().clone()));
            let (ending, _waker) = std::mem::replace(&mut *self.notice.state.lock(), awake);
            match ending {
                Some(ending) => Poll::Ready(Waited::Ended(ending)),
                None => timeout.as_mut().poll(context).map(|()| Waited::TimedOut),
            }
        })
        .await
    }
}

/// The flight may drop the notice under a lock, so the waker goes now: it may own a whole task.
impl<T> Drop for Waiter<T> {
    fn drop(&mut self) {
        let state = std::mem::take(&mut *self.notice.state.lock());
        drop(state);
    }
}

/// Who waits for whom, across all stores.
#[derive(Default)]
struct Graph {
    /// For each runner that is held up, its waits by the address of their flag, each with its target.
    waits: HashMap<Runner, HashMap<usize, (Runner, Arc<AtomicBool>)>>,
    /// How many of those each target has.
    targets: HashMap<Runner, usize>,
}

fn graph() -> MutexGuard<'static, Graph> {
    static GRAPH: PerProcess<Mutex<Graph>> = PerProcess::new();
    GRAPH.get_or_init(Mutex::default).lock()
}

impl Graph {
    /// Whether `target` cannot end before one of `held_up` does.
    fn leads(&self, target: Runner, held_up: &[Runner]) -> bool {
        // Most callers hold up nobody that is waited for, and so need no search.
        if !held_up.iter().any(|it| self.targets.contains_key(it)) {
            return held_up.contains(&target);
        }
        let (mut reached, mut unvisited) = (HashSet::from_iter([target]), vec![target]);
        while let Some(runner) = unvisited.pop() {
            if held_up.contains(&runner) {
                return true;
            }
            let waits = (self.waits.get(&runner).into_iter()).flat_map(HashMap::values);
            let going_on = waits.filter(|(_, is_over)| !is_over.load(Ordering::SeqCst));
            unvisited.extend(going_on.map(|wait| wait.0).filter(|it| reached.insert(*it)));
        }
        false
    }
}

/// One wait's place in the graph.
struct Edges<'a> {
    held_up: Vec<Runner>,
    target: Runner,
    is_over: &'a Arc<AtomicBool>,
}

impl<'a> Edges<'a> {
    /// `None` if the wait would close a circle.
    fn add(caller: Runner, target: Runner, is_over: &'a Arc<AtomicBool>) -> Option<Self> {
        let mut held_up = caller.held_up(target);
        if !held_up.is_empty() {
            let mut graph = graph();
            if graph.leads(target, &held_up) {
                // The run may have ended, and its runner gone on to wait for this caller.
                is_over.load(Ordering::SeqCst).then(|| held_up.clear())?;
            }
            for &runner in &held_up {
                let waits = graph.waits.entry(runner).or_default();
                waits.insert(Arc::as_ptr(is_over).addr(), (target, Arc::clone(is_over)));
                *graph.targets.entry(target).or_default() += 1;
            }
        }
        Some(Self {
            held_up,
            target,
            is_over,
        })
    }
}

impl Drop for Edges<'_> {
    fn drop(&mut self) {
        for &runner in &self.held_up {
            let Graph { waits, targets } = &mut *graph();
            if let Entry::Occupied(mut own) = waits.entry(runner) {
                own.get_mut().remove(&Arc::as_ptr(self.is_over).addr());
                own.get().is_empty().then(|| own.remove());
            }
            if let Entry::Occupied(mut count) = targets.entry(self.target) {
                *count.get_mut() -= 1;
                (*count.get() == 0).then(|| count.remove());
            }
        }
    }
}
