//! Having one key to oneself, among threads and processes.
//!
//! A computation's run is not enough for work that changes something outside the cache: `clear`
//! revokes it, and a second caller then starts while the first is still at work.

use std::time::Duration;

use super::{Cache, Rules, Run};
use crate::base::platform::HAS_THREADS;
use crate::base::{Error, ErrorKind, Mode, Result};
use crate::driver::{Claim, LeaseToken, Stored};
use crate::entry::Record;
use crate::flight::{Owner, Role, Waited};
use crate::key::Key;

/// The pauses between asking for a lease that another process has grow from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// The sole right to work on a key, until it is dropped.
pub(crate) struct Turn {
    lease: Option<(LeaseToken, Box<dyn Send>)>,
    /// Last, so that the waiters wake to a key that is free everywhere.
    run: Run,
}

impl Cache {
    /// Waits at most `patience` for the key's turn.
    pub(crate) async fn take_turn(
        &self,
        key: &Key,
        owner: Owner,
        mode: Mode,
        patience: Duration,
    ) -> Result<Turn> {
        let clock = self.rules().clock.monotonic();
        let deadline = clock.now().plus(patience);
        let run = loop {
            let waiter = match self.flights().start_alone(key, Role::Turn, owner, deadline) {
                Ok(run) => break run,
                Err(waiter) => waiter,
            };
            self.log_wait(key, "another thread");
            match waiter.wait(owner, clock.sleep_until(deadline)).await {
                Waited::Ended(_) => {}
                Waited::TimedOut => return Err(taken("another thread")),
                Waited::Deadlock => {
                    return Err(taken(
                        "an outer call on this thread, or one that waits for it,",
                    ));
                }
            }
        };
        let mut pause = FIRST_PAUSE;
        let lease = loop {
            let token = LeaseToken::random();
            let (cache, leased) = (self.clone(), key.clone());
            let claim = move || match cache.lease(&leased, token)? {
                // A mapped file has leases, and is only short of them for now.
                Claim::Unsupported if cache.geometry()?.is_some() => Ok(Claim::Busy),
                claim => Ok::<_, Error>(claim),
            };
            match self.run_blocking(mode, claim).await? {
                Claim::Granted(guard) => break Some((token, guard)),
                Claim::Unsupported => break None,
                _ if !HAS_THREADS || clock.now() >= deadline => {
                    return Err(taken("another process"));
                }
                _ if pause == FIRST_PAUSE => self.log_wait(key, "another process"),
                _ => {}
            }
            self.run_long(mode, move || std::thread::sleep(pause)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        };
        Ok(Turn { lease, run })
    }

    /// Stores `record`, unless the key has been removed or cleared since the turn began.
    pub(crate) fn store_in_turn(
        &self,
        turn: &mut Turn,
        record: Record,
        rules: &Rules,
    ) -> Result<Stored> {
        let token = turn.lease.as_ref().map(|(token, _)| *token);
        self.commit(&mut turn.run, record, token, rules)
    }

    pub(crate) fn log_wait(&self, key: &Key, holder: &str) {
        self.log("turn", key, format_args!("waits for {holder}"));
    }
}

fn taken(holder: &str) -> Error {
    Error::new(
        ErrorKind::Store,
        format!("{holder} is still at work on the key"),
    )
}
