//! One caller's dealings with the cache about one key, for a thread or a task alike.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::{Error, ErrorKind, Mode, Result};
use crate::cache::{Cache, Caller, Goal, Revision, Rules, Side, Ticket};
use crate::driver::Stored;
use crate::entry::{Meta, Record};
use crate::flight::Runner;
use crate::key::Key;

#[derive(Clone)]
pub(super) struct Access {
    pub(super) cache: Cache,
    pub(super) key: Key,
    pub(super) rules: Arc<Rules>,
    pub(super) runner: Runner,
    /// How the cache's calls are made.
    pub(super) mode: Mode,
    /// Each job on another thread shares it, so none outlasts the turn of a caller who has gone.
    turn: Option<Arc<Held>>,
}

/// To give up a turn may take a call to the store.
struct Held(Mutex<Option<Ticket>>, Cache, Mode);

impl Drop for Held {
    fn drop(&mut self) {
        let turn = self.0.get_mut().take();
        self.1.spawn_blocking(self.2, || drop(turn));
    }
}

impl Access {
    pub(super) fn new(cache: &Cache, key: Key, caller: Mode) -> Self {
        Self {
            cache: cache.clone(),
            key,
            rules: cache.rules(),
            runner: Runner::of(caller),
            mode: cache.mode_for(caller),
            turn: None,
        }
    }

    /// The same caller's access to another key.
    pub(super) fn beside(&self, key: Key) -> Self {
        Self {
            key,
            turn: None,
            ..self.clone()
        }
    }

    /// Runs `job`, which may block.
    pub(super) async fn run<R: Send + 'static>(
        &self,
        job: impl FnOnce(&Self) -> R + Send + 'static,
    ) -> R {
        if self.mode == Mode::Inline {
            return job(self);
        }
        let access = self.clone();
        self.cache
            .run_blocking(self.mode, move || job(&access))
            .await
    }

    /// Awaits a call of the source. If that comes back to this key, it will not wait for itself.
    pub(super) async fn ask<T>(
        &self,
        call: impl Future<Output = Result<T, super::SourceError>>,
        failure: &str,
    ) -> Result<T> {
        let mut call = pin!(call);
        let answer = poll_fn(|context| self.runner.polling(|| call.as_mut().poll(context))).await;
        answer.map_err(|cause| {
            let error = Error::new(ErrorKind::Source, failure).with_cause(cause);
            self.cache.locate(error, Some(&self.key))
        })
    }

    pub(super) async fn take_turn(&mut self, patience: Duration) -> Result<()> {
        let (clock, endless) = (self.rules.clock.monotonic(), Some(Duration::MAX));
        let limit = Some(clock.now().plus(patience));
        let mut caller = Caller::new(self.runner, Goal::Turn, self.mode, endless, clock);
        caller.claim(&self.cache, &self.key, limit).await?;
        self.turn = Some(Arc::new(Held(
            Mutex::new(Some(caller.ticket)),
            self.cache.clone(),
            self.mode,
        )));
        Ok(())
    }

    pub(super) fn has_turn(&self) -> bool {
        self.turn.is_some()
    }

    pub(super) fn end_turn(&mut self) {
        self.turn = None;
    }

    pub(super) async fn peek(&self) -> Result<Option<Record>> {
        self.run(|at| at.cache.peek(&at.key)).await
    }

    /// Stores `record`, if the caller has the turn and the key has not been removed since.
    pub(super) async fn store(&self, record: Record) -> Result<Stored> {
        let store = |at: &Self| match at.turn.as_ref().map(|held| held.0.lock()).as_deref_mut() {
            Some(Some(turn)) => turn.commit(&at.cache, record, &at.rules),
            _ => Ok(Stored::Revoked),
        };
        self.run(store).await
    }

    /// Removes the entry, dirty or not, without ending anyone's turn.
    pub(super) async fn discard(&self) -> Result<()> {
        let remove = |at: &Self| {
            at.cache
                .modify(&at.key, &at.rules, |_| Ok(Revision::Remove))
        };
        self.run(remove).await.map(drop)
    }

    /// Applies `revise` to the entry, unless it is absent or dirty.
    pub(super) async fn revise_clean(
        &self,
        revise: impl Fn(Meta) -> Revision + Send + 'static,
    ) -> Result<()> {
        let decide = move |current: Option<&Record>| match current {
            Some(Record { meta, .. }) if !meta.dirty => Ok(revise(*meta)),
            _ => Ok(Revision::Keep),
        };
        self.run(|at| at.cache.modify(&at.key, &at.rules, decide))
            .await
            .map(drop)
    }

    pub(super) async fn drop_l1_copies(&self) {
        self.run(|at| at.cache.drop_l1_copies(Some(&at.key))).await;
    }

    /// Reports a fault that the call can do without.
    pub(super) fn tolerate<T>(&self, side: Side, outcome: Result<T>) -> Option<T> {
        self.cache.tolerate(side, &self.key, outcome)
    }
}
