//! The threads that make tasks' blocking calls.
//!
//! Each store has its own, so a slow one delays only its own callers. When it falls behind, the
//! calls that it will not reach in time fail, as they would in an outage.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

use crate::base::fork::PerProcess;
use crate::base::{Pool, QueueDeadline, lock, shedding};
use crate::driver::{Location, Settings};
use crate::options::Plan;

/// Enough for a store that is near and reads with no thread. There are more once calls have had to wait.
const FIRST_THREADS: usize = 6;
const MAX_THREADS: usize = 64;
const MAX_QUEUED: usize = 65_536;
/// The same, while the store is not getting through its queue.
const MAX_QUEUED_WHEN_BEHIND: usize = 1024;
/// For a store that has no `timeout`.
const LOCAL_TIMEOUT: Duration = Duration::from_secs(10);

static BY_STORE: PerProcess<Mutex<HashMap<String, Weak<Workers>>>> = PerProcess::new();

pub(super) struct Workers {
    calls: Pool,
    /// For the jobs that find the queue full. They fail fast, but may wait for a lock.
    turned_away: Pool,
    timeout: Duration,
    backlog: PerProcess<Mutex<Backlog>>,
}

#[derive(Default)]
struct Backlog {
    /// The jobs that are queued or running.
    jobs: usize,
    served: u64,
    /// Set while there are more jobs than there can be threads.
    deadline: Option<QueueDeadline>,
}

impl Backlog {
    fn is_behind(&mut self) -> bool {
        let deadline = self.deadline.as_mut();
        deadline.is_some_and(|deadline| deadline.left(self.served, MAX_THREADS).is_none())
    }
}

impl Workers {
    /// The workers of all the caches that keep their entries in the same places as `plan`.
    pub(super) fn of(plan: &Plan) -> Arc<Self> {
        let (mut places, mut timeouts) = (String::new(), Vec::new());
        describe(plan, &mut places, &mut timeouts);
        let mut by_store = lock(BY_STORE.get_or_init(Mutex::default));
        (by_store.get(&places).and_then(Weak::upgrade)).unwrap_or_else(|| {
            let threads = match plan.driver.abilities().serves_tasks {
                true => FIRST_THREADS,
                false => MAX_THREADS,
            };
            let workers = Arc::new(Self {
                calls: Pool::new("chi-io", threads),
                turned_away: Pool::new("chi-shed", 2),
                timeout: timeouts.into_iter().max().unwrap_or(LOCAL_TIMEOUT),
                backlog: PerProcess::new(),
            });
            by_store.retain(|_, workers| workers.strong_count() > 0);
            by_store.insert(places, Arc::downgrade(&workers));
            workers
        })
    }

    pub(super) fn spawn(self: &Arc<Self>, job: Box<dyn FnOnce() + Send>) {
        let mut backlog = self.backlog();
        let is_full = backlog.jobs >= MAX_QUEUED
            || (backlog.jobs >= MAX_QUEUED_WHEN_BEHIND && backlog.is_behind());
        if is_full {
            drop(backlog);
            return self.turned_away.spawn(|| shedding::during(job));
        }
        backlog.jobs += 1;
        if backlog.jobs > MAX_THREADS && backlog.deadline.is_none() {
            backlog.deadline = Some(QueueDeadline::new(self.timeout, backlog.served));
        }
        drop(backlog);
        let (workers, queued_at) = (Arc::clone(self), Instant::now());
        (self.calls).spawn(move || workers.work(job, queued_at.elapsed()));
    }

    fn work(&self, job: Box<dyn FnOnce() + Send>, waited: Duration) {
        if waited > self.timeout / 2 {
            self.calls.raise_limit(MAX_THREADS);
        }
        let is_late = waited > self.timeout && self.backlog().is_behind();
        _ = catch_unwind(AssertUnwindSafe(|| match is_late {
            true => shedding::during(job),
            false => job(),
        }));
        let mut backlog = self.backlog();
        backlog.jobs -= 1;
        backlog.served += u64::from(!is_late);
        if backlog.jobs <= MAX_THREADS {
            backlog.deadline = None;
        }
    }

    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        lock(self.backlog.get_or_init(Mutex::default))
    }
}

/// Names each of the plan's stores that can block, and lists how long each may take.
fn describe(plan: &Plan, places: &mut String, timeouts: &mut Vec<Duration>) {
    let (driver, options) = (plan.driver.name(), &plan.options);
    let location = plan.driver.abilities().location;
    if location != Location::Memory {
        let timeout = options.duration("timeout");
        let local = (driver, options.path("root_dir"), options.params("params"));
        let remote = (options.text("url"), options.list("servers"), timeout);
        places.push_str(&format!("{local:?}{remote:?}"));
        let default = match location {
            Location::Server => Settings::DEFAULT_TIMEOUT,
            _ => LOCAL_TIMEOUT,
        };
        timeouts.push(timeout.unwrap_or(default).min(Settings::MAX_TIMEOUT));
    }
    (plan.subplans()).for_each(|plan| describe(plan, places, timeouts));
}
