//! Having one key to oneself, among threads and processes.
//!
//! A flight is not enough for work that changes something outside the cache: `clear` revokes it,
//! and a second caller then starts while the first is still at work.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use foldhash::fast::FixedState;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Boarding, Cache, Rules, Seat};
use crate::base::{Error, ErrorKind, Result};
use crate::driver::{Claim, LeaseToken, Stored};
use crate::key::Key;
use crate::record::Record;

/// The pauses between asking for a lease that another process has grow from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// A store's address, and a key.
type Name = (usize, Key);

static HOLDERS: Mutex<HashMap<Name, ThreadId, FixedState>> =
    Mutex::new(HashMap::with_hasher(FixedState::with_seed(0)));
static RELEASED: Condvar = Condvar::new();

/// The sole right to work on a key, until it is dropped.
pub(crate) struct Turn {
    seat: Option<Seat>,
    lease: Option<(LeaseToken, Box<dyn Send>)>,
    /// Last, so that the waiters wake to a key that is free everywhere.
    lock: Lock,
}

impl Cache {
    /// Waits at most `patience` for the key's turn.
    pub(crate) fn take_turn(&self, key: &Key, patience: Duration) -> Result<Turn> {
        let deadline = Instant::now() + patience;
        let store = Arc::as_ptr(&self.tier().flights).addr();
        let log_wait = |holder| self.log("turn", key, format_args!("waits for {holder}"));
        let lock = Lock::acquire((store, key.clone()), deadline, || {
            log_wait("another thread")
        })?;
        let mut pause = FIRST_PAUSE;
        let lease = loop {
            let token = LeaseToken::random();
            match self.lease(key, token)? {
                Claim::Granted(guard) => break Some((token, guard)),
                // A mapped file has leases, and is only short of them for now.
                Claim::Unsupported if self.geometry()?.is_none() => break None,
                _ if Instant::now() >= deadline => return Err(taken("another process")),
                _ if pause == FIRST_PAUSE => log_wait("another process"),
                _ => {}
            }
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        };
        let seat = match self.board(key, false) {
            Boarding::Seated(seat) => Some(seat),
            Boarding::Taken(_) => None,
        };
        Ok(Turn { seat, lease, lock })
    }

    /// Stores `record`, unless the key has been removed or cleared since the turn began.
    pub(crate) fn store_in_turn(
        &self,
        turn: &mut Turn,
        record: Record,
        rules: &Rules,
    ) -> Result<Stored> {
        let token = turn.lease.as_ref().map(|(token, _)| *token);
        match &mut turn.seat {
            Some(seat) => self.commit(seat, &turn.lock.0.1, record, token, rules),
            None => Ok(Stored::Revoked),
        }
    }
}

impl Turn {
    pub(crate) fn key(&self) -> &Key {
        &self.lock.0.1
    }
}

/// A place in [`HOLDERS`].
struct Lock(Name);

impl Lock {
    fn acquire(name: Name, deadline: Instant, before_waiting: impl FnOnce()) -> Result<Self> {
        let mut before_waiting = Some(before_waiting);
        let this_thread = thread::current().id();
        let mut holders = HOLDERS.lock();
        while let Some(&holder) = holders.get(&name) {
            if holder == this_thread {
                return Err(taken("an outer call on this thread"));
            }
            if Instant::now() >= deadline {
                return Err(taken("another thread"));
            }
            match before_waiting.take() {
                Some(tell) => MutexGuard::unlocked(&mut holders, tell),
                None => _ = RELEASED.wait_until(&mut holders, deadline),
            }
        }
        holders.insert(name.clone(), this_thread);
        Ok(Self(name))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        HOLDERS.lock().remove(&self.0);
        RELEASED.notify_all();
    }
}

fn taken(holder: &str) -> Error {
    Error::new(
        ErrorKind::Store,
        format!("{holder} is still at work on the key"),
    )
}
