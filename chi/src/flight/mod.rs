//! The one place where a caller waits for another in this process. It knows no cache.
//!
//! A key's *flight* is the work under way on it: one [`Run`] as a rule, and more when callers
//! would not or could not wait. When a run ends, each [`Waiter`] that it concerns hears how.

mod owner;
mod patience;
mod run;
mod waiter;

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use crate::base::Moment;
use crate::base::fork::PerProcess;
pub(crate) use owner::{Owner, computations_begun, enter_body, leave_body};
pub(crate) use patience::Patience;
pub(crate) use run::{Ending, Run};
use waiter::Notice;
pub(crate) use waiter::{Strikes, Waited, Waiter};

const SHARDS: usize = 8;

/// Each overtaker is given this many times the patience of the run before it.
const PATIENCE_GROWTH: u32 = 4;

type Shard<K, T> = HashMap<K, Arc<Flight<T>>, RandomState>;

/// The flights of one store. `T` is what a run can hand to its waiters.
pub(crate) struct Flights<K, T> {
    shards: PerProcess<[Mutex<Shard<K, T>>; SHARDS]>,
    hasher: RandomState,
    marks: Option<Arc<dyn Marks<K>>>,
}

/// Computations that began as a mere mark in a table, and get a run when a second caller comes.
/// The methods are called under the lock of the key's flight.
pub(crate) trait Marks<K>: Send + Sync {
    /// Refuses new marks for `key`, and returns who has one that is still wanted.
    fn share(&self, key: &K) -> Option<Owner>;
    fn unshare(&self, key: &K);
}

/// What a run is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// A computation that other callers wait for.
    Compute,
    /// A computation inside one of the same key, whose value is to have the last word.
    Nested,
    /// A computation that nobody waits for.
    Background,
    /// A write on its way to another thread.
    Write,
    /// The sole right to work on the key. Revoking it frees the key for nobody.
    Turn,
}

/// What a caller who wants to work on a key gets.
pub(crate) enum Joined<K: Hash + Eq, T: Clone> {
    Lead(Run<K, T>),
    /// The run before has outlasted the waiters' patience.
    Overtake(Run<K, T>),
    Wait(Waiter<T>),
}

struct Flight<T> {
    state: Mutex<FlightState<T>>,
    /// Held from the check that a run is still wanted to the end of its store.
    storing: Mutex<()>,
}

struct FlightState<T> {
    /// Oldest first. A flight without runs is in no table.
    runs: SmallVec<[RunState; 1]>,
    last_id: RunId,
    /// The thread that holds `storing`, and its run.
    storer: Option<(Owner, RunId)>,
    waiters: Vec<Arc<Notice<T>>>,
}

type RunId = u64;

/// The run that a mark gets.
const MARK: RunId = 0;

/// What a flight knows of a run.
struct RunState {
    id: RunId,
    role: Role,
    owner: Owner,
    standing: Standing,
    /// Since when callers have waited for it, and how long they will.
    watch: Option<(Moment, Duration)>,
    is_overtaken: bool,
    /// It is over, and its caller is only tidying up.
    is_abandoned: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Wanted,
    /// A later computation has stored its value.
    Superseded,
    /// The key has been invalidated, or given a value.
    Revoked,
}

impl<T> FlightState<T> {
    fn add(&mut self, id: RunId, role: Role, owner: Owner) -> &mut RunState {
        self.runs.push(RunState {
            id,
            role,
            owner,
            standing: Standing::Wanted,
            watch: None,
            is_overtaken: false,
            is_abandoned: false,
        });
        self.runs.last_mut().expect("it was pushed just now")
    }

    /// The latest computation that callers wait for.
    fn awaited(&mut self) -> Option<&mut RunState> {
        let is_awaited =
            |run: &&mut RunState| run.role == Role::Compute && run.standing == Standing::Wanted;
        self.runs.iter_mut().rfind(is_awaited)
    }

    fn wait(&mut self, target: Owner, deadline: Moment, wants_value: bool) -> Waiter<T> {
        if self.waiters.len() == self.waiters.capacity() {
            self.waiters.retain(|signal| Arc::strong_count(signal) > 1);
        }
        let waiter = Waiter::new(target, deadline, wants_value);
        self.waiters.push(waiter.signal());
        waiter
    }
}

impl<K: Hash + Eq + Clone, T: Clone> Flights<K, T> {
    pub(crate) fn new(marks: Option<Arc<dyn Marks<K>>>) -> Arc<Self> {
        Arc::new(Self {
            shards: PerProcess::new(),
            hasher: RandomState::default(),
            marks,
        })
    }

    /// Starts a run, whatever else is under way.
    pub(crate) fn start(self: &Arc<Self>, key: &K, role: Role, owner: Owner) -> Run<K, T> {
        self.with_flight(key, |flight, state| {
            self.begin(key, flight, state, role, owner)
        })
    }

    /// Starts a computation, unless there is one to wait for. The first caller to wait for a
    /// computation sets how long all will.
    pub(crate) fn join(
        self: &Arc<Self>,
        key: &K,
        owner: Owner,
        now: Moment,
        patience: Duration,
    ) -> Joined<K, T> {
        self.with_flight(key, |flight, state| {
            let Some(ahead) = state.awaited() else {
                return Joined::Lead(self.begin(key, flight, state, Role::Compute, owner));
            };
            let (since, patience) = *ahead.watch.get_or_insert((now, patience));
            if now < since.plus(patience) {
                let target = ahead.owner;
                return Joined::Wait(state.wait(target, since.plus(patience), true));
            }
            let was_overtaken = std::mem::replace(&mut ahead.is_overtaken, true);
            let run = self.begin(key, flight, state, Role::Compute, owner);
            if let Some(own) = state.runs.last_mut() {
                own.watch = Some((now, patience.saturating_mul(PATIENCE_GROWTH)));
            }
            if was_overtaken {
                Joined::Lead(run)
            } else {
                Joined::Overtake(run)
            }
        })
    }

    /// Starts a run of this `role`, unless there is one to wait for until `deadline`.
    pub(crate) fn start_alone(
        self: &Arc<Self>,
        key: &K,
        role: Role,
        owner: Owner,
        deadline: Moment,
    ) -> Result<Run<K, T>, Waiter<T>> {
        self.with_flight(key, |flight, state| {
            match state
                .runs
                .iter()
                .find(|run| run.role == role)
                .map(|run| run.owner)
            {
                Some(holder) => Err(state.wait(holder, deadline, false)),
                None => Ok(self.begin(key, flight, state, role, owner)),
            }
        })
    }

    /// The run that a mark has been given, if any.
    pub(crate) fn claim(self: &Arc<Self>, key: &K) -> Option<Run<K, T>> {
        let flight = self.shard(key).get(key).cloned()?;
        let has_run = flight.state.lock().runs.iter().any(|run| run.id == MARK);
        has_run.then(|| Run::new(self, key, flight, MARK))
    }

    /// A waiter for a run of `key` that is only tidying up, if there is one.
    pub(crate) fn await_abandoned(
        &self,
        key: &K,
        deadline: impl FnOnce() -> Moment,
    ) -> Option<Waiter<T>> {
        let flight = self.shard(key).get(key).cloned()?;
        let deadline = deadline();
        let mut state = flight.state.lock();
        let target = state.runs.iter().find(|run| run.is_abandoned)?.owner;
        Some(state.wait(target, deadline, false))
    }

    /// Whether `key` has a run.
    pub(crate) fn has(&self, key: &K) -> bool {
        self.shard(key).contains_key(key)
    }

    /// On return, no run of `key` that is under way will store its value, and any that was
    /// storing has finished. Revoke the key's mark first, and remove the key afterwards.
    pub(crate) fn revoke(&self, key: &K) {
        let flight = self.shard(key).get(key).cloned();
        flight.iter().for_each(|flight| flight.revoke());
    }

    /// Like [`revoke`](Self::revoke), for every key that `is_doomed`.
    pub(crate) fn revoke_where(&self, is_doomed: impl Fn(&K) -> bool) {
        for shard in self.shards.get().into_iter().flatten() {
            let shard = shard.lock();
            let doomed = shard.iter().filter(|(key, _)| is_doomed(key));
            let flights: Vec<_> = doomed.map(|(_, flight)| Arc::clone(flight)).collect();
            drop(shard);
            flights.iter().for_each(|flight| flight.revoke());
        }
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        (self.shards.get().into_iter().flatten()).all(|shard| shard.lock().is_empty())
    }

    /// `work` must leave the flight with a run.
    fn with_flight<R>(
        &self,
        key: &K,
        work: impl FnOnce(&Arc<Flight<T>>, &mut FlightState<T>) -> R,
    ) -> R {
        let mut shard = self.shard(key);
        let flight = shard.entry(key.clone()).or_insert_with(|| {
            let mut state = FlightState {
                runs: SmallVec::new(),
                last_id: MARK,
                storer: None,
                waiters: Vec::new(),
            };
            // A marker that a fork has left behind is not worth waiting for.
            let marker = self.marks.as_ref().and_then(|marks| marks.share(key));
            if let Some(marker) = marker.filter(|marker| marker.is_in_this_process()) {
                state.add(MARK, Role::Compute, marker);
            }
            Arc::new(Flight {
                state: Mutex::new(state),
                storing: Mutex::new(()),
            })
        });
        work(flight, &mut flight.state.lock())
    }

    fn begin(
        self: &Arc<Self>,
        key: &K,
        flight: &Arc<Flight<T>>,
        state: &mut FlightState<T>,
        role: Role,
        owner: Owner,
    ) -> Run<K, T> {
        state.last_id += 1;
        let id = state.add(state.last_id, role, owner).id;
        Run::new(self, key, Arc::clone(flight), id)
    }
}

impl<K: Hash, T> Flights<K, T> {
    fn shard(&self, key: &K) -> MutexGuard<'_, Shard<K, T>> {
        let shards = self.shards.get_or_init(Default::default);
        shards[self.hasher.hash_one(key) as usize % SHARDS].lock()
    }
}

impl<T> Flight<T> {
    fn revoke(&self) {
        let mut state = self.state.lock();
        // A write revokes from inside its own store. It is older than the writes after it.
        let own = state
            .storer
            .filter(|(thread, _)| *thread == Owner::thread());
        for run in &mut state.runs {
            if own.is_none_or(|(_, own)| run.role != Role::Write || run.id < own) {
                run.standing = Standing::Revoked;
            }
        }
        let waiters = std::mem::take(&mut state.waiters);
        drop(state);
        if own.is_none() {
            drop(self.storing.lock());
        }
        waiters
            .iter()
            .for_each(|signal| signal.send(Ending::Cancelled));
    }
}
