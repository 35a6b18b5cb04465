//! How a task reaches a store: through a driver that needs no thread, or else on the store's own.

use std::sync::Arc;

use super::workers::Workers;
use super::{Cache, Lookup, Miss, Query, Rules};
use crate::base::{BLOCKING, Mode, Result};
use crate::driver::Nonblocking;
use crate::key::Key;

impl Cache {
    /// Runs `job`, a few calls of this cache's stores, where it cannot hold up an executor.
    pub(crate) async fn run_blocking<R: Send + 'static>(
        &self,
        caller: Mode,
        job: impl FnOnce() -> R + Send + 'static,
    ) -> R {
        match self.workers_for(caller) {
            Some(workers) => workers.run(job).await,
            None => job(),
        }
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
        if let Some(hit) = self.look_in_l1(key, query, rules, false) {
            return Some(Ok(hit));
        }
        let seen = self.epoch(key);
        let fetch = driver.fetch(&key.packed().as_ref().to_small_bytes());
        let unpack = |bytes: Option<_>| bytes.map(|it| self.tier().unpack(it)).transpose();
        let record = match fetch.await.and_then(unpack) {
            Ok(Some(record)) => record,
            Ok(None) => return Some(Ok(Lookup::Miss(Miss::default()))),
            Err(error) => return Some(Err(error)),
        };
        if !query.has_tests(rules) && self.is_unchanged_hit(key, &record, query, rules, true) {
            return Some(Ok(self.unchanged_hit(record, seen, query, rules)));
        }
        let (cache, key, query, rules) =
            (self.clone(), key.clone(), query.clone(), Arc::clone(rules));
        let settle = move || cache.settle(&key, Ok(Some(record)), seen, &query, &rules);
        Some(self.run_blocking(Mode::Offloaded, settle).await)
    }
}
