//! How a task reaches a store: through a driver that needs no thread, or else on the store's own.
//!
//! Each store has its own threads, so a slow one delays only its callers. When it falls behind, the
//! calls that it will not reach in time fail, as they would in an outage.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

use super::{BusyLocks, Cache, Lookup, Query, Rules, Search};
use crate::base::background::Work;
use crate::base::fork::PerProcess;
use crate::base::{BLOCKING, Mode, Pool, QueueDeadline, Result, awaitable, lock, shedding};
use crate::driver::{Location, Nonblocking, Settings};
use crate::key::Key;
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
    load: PerProcess<Mutex<Load>>,
}

#[derive(Default)]
struct Load {
    /// The jobs that are queued or running.
    jobs: usize,
    served: u64,
    /// Set while there are more jobs than there can be threads.
    deadline: Option<QueueDeadline>,
}

impl Cache {
    /// Runs `job`, a few calls of this cache's stores, where it cannot hold up an executor. It
    /// runs to its end even if the future is dropped.
    pub(crate) async fn run_blocking<R: Send + 'static>(
        &self,
        caller: Mode,
        job: impl FnOnce() -> R + Send + 'static,
    ) -> R {
        let Some(workers) = self.workers_for(caller) else {
            return job();
        };
        let (job, outcome) = awaitable(job);
        workers.spawn(Box::new(job));
        outcome.await
    }

    /// The same, without waiting for it.
    pub(crate) fn spawn_blocking(&self, caller: Mode, job: impl FnOnce() + Send + 'static) {
        match self.workers_for(caller) {
            Some(workers) => {
                let chore = Work::Chore.begin();
                workers.spawn(Box::new(move || (job(), drop(chore)).0));
            }
            None => job(),
        }
    }

    /// The same, for work that may wait for anything, even for other calls. None of it is turned away.
    pub(crate) async fn run_long<R: Send + 'static>(
        &self,
        caller: Mode,
        job: impl FnOnce() -> R + Send + 'static,
    ) -> R {
        match self.workers_for(caller) {
            Some(_) => BLOCKING.run(job).await,
            None => job(),
        }
    }

    fn workers_for(&self, caller: Mode) -> Option<&Arc<Workers>> {
        (self.tier().workers.as_ref()).filter(|_| caller == Mode::Offloaded)
    }

    /// How this `caller` has to run the cache's calls.
    pub(crate) fn mode_for(&self, caller: Mode) -> Mode {
        self.workers_for(caller).map_or(Mode::Inline, |_| caller)
    }

    /// The cache's own driver, if it is open and serves tasks without a thread.
    pub(crate) fn nonblocking(&self) -> Option<&dyn Nonblocking> {
        self.tier().store.opened()?.nonblocking()
    }

    /// [`look_up`](Self::look_up) through that driver, unless the L1 can block. A thread is taken
    /// only for an entry that has to be written to, or judged by the user's code.
    pub(crate) async fn look_up_nonblocking(
        &self,
        key: &Key,
        query: &Query,
        rules: &Arc<Rules>,
    ) -> Option<Result<Lookup>> {
        let driver = (self.nonblocking()).filter(|_| self.l1_cache().is_none_or(Self::is_local))?;
        let search = Search::new(self, key, query, rules);
        if let Some(hit) = search.in_l1(false) {
            return Some(Ok(hit));
        }
        let seen = self.epoch(key);
        let fetch = driver.fetch(&key.packed().as_ref().to_small_bytes());
        let record = match fetch.await.and_then(|bytes| self.tier().unpack(bytes)) {
            Ok(Some(record)) => record,
            absent_or_fault => return Some(search.settle(absent_or_fault, seen)),
        };
        if !query.has_tests(rules) && search.is_unchanged_hit(&record, true) {
            return Some(Ok(search.unchanged_hit(record, seen)));
        }
        let (cache, key, query, rules) = (self.clone(), key.clone(), query.clone(), rules.clone());
        let found = Ok(Some(record));
        let settle = move || {
            let lookup = Search::new(&cache, &key, &query, &rules).settle(found, seen);
            (BusyLocks::of(&cache, &rules, [(&key, &lookup)]), lookup)
        };
        let (locks, lookup) = self.run_blocking(Mode::Offloaded, settle).await;
        locks.have_owners();
        Some(lookup)
    }
}

impl Load {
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
            let few = (plan.driver.abilities().serves_tasks).then_some(FIRST_THREADS);
            let workers = Arc::new(Self {
                calls: Pool::new("chi-io", few.unwrap_or(MAX_THREADS)),
                turned_away: Pool::new("chi-shed", 2),
                timeout: timeouts.into_iter().max().unwrap_or(LOCAL_TIMEOUT),
                load: PerProcess::new(),
            });
            by_store.retain(|_, workers| workers.strong_count() > 0);
            by_store.insert(places, Arc::downgrade(&workers));
            workers
        })
    }

    fn spawn(self: &Arc<Self>, job: Box<dyn FnOnce() + Send>) {
        let mut load = self.load();
        let is_long = load.jobs >= MAX_QUEUED_WHEN_BEHIND;
        if load.jobs >= MAX_QUEUED || (is_long && load.is_behind()) {
            drop(load);
            return self.turned_away.spawn(|| shedding::during(job));
        }
        load.jobs += 1;
        if load.jobs > MAX_THREADS && load.deadline.is_none() {
            load.deadline = Some(QueueDeadline::new(self.timeout, load.served));
        }
        drop(load);
        let (workers, queued_at) = (Arc::clone(self), Instant::now());
        (self.calls).spawn(move || workers.work(job, queued_at.elapsed()));
    }

    fn work(&self, job: Box<dyn FnOnce() + Send>, waited: Duration) {
        if waited > self.timeout / 2 {
            self.calls.raise_limit(MAX_THREADS);
        }
        let is_late = waited > self.timeout && self.load().is_behind();
        _ = catch_unwind(AssertUnwindSafe(|| match is_late {
            true => shedding::during(job),
            false => job(),
        }));
        let mut load = self.load();
        load.jobs -= 1;
        load.served += u64::from(!is_late);
        if load.jobs <= MAX_THREADS {
            load.deadline = None;
        }
    }

    fn load(&self) -> MutexGuard<'_, Load> {
        lock(self.load.get_or_init(Mutex::default))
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
