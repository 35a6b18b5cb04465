//! How a task reaches a store: through a driver that needs no thread, or else on the store's own.

use std::sync::Arc;

use super::workers::Workers;
use super::{Cache, Lookup, Query, Rules, Search};
use crate::base::{BLOCKING, Mode, Result, awaitable};
use crate::driver::Nonblocking;
use crate::key::Key;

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
            Some(workers) => workers.spawn(Box::new(job)),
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
        let unpack = |bytes: Option<_>| bytes.map(|it| self.tier().unpack(it)).transpose();
        let record = match fetch.await.and_then(unpack) {
            Ok(Some(record)) => record,
            absent_or_fault => return Some(search.settle(absent_or_fault, seen)),
        };
        if !query.has_tests(rules) && search.is_unchanged_hit(&record, true) {
            return Some(Ok(search.unchanged_hit(record, seen)));
        }
        let (cache, key, query, rules) = (self.clone(), key.clone(), query.clone(), rules.clone());
        let found = Ok(Some(record));
        let settle = move || Search::new(&cache, &key, &query, &rules).settle(found, seen);
        Some(self.run_blocking(Mode::Offloaded, settle).await)
    }
}
