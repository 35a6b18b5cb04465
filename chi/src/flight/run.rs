//! One caller's work on a key.

use std::hash::Hash;
use std::sync::Arc;

use super::{Flight, Flights, Owner, Role, RunId, RunState, Standing, Waiter};
use crate::base::Moment;
use crate::base::fork::Process;

/// How a run ended, as its waiters hear it.
#[derive(Clone)]
pub(crate) enum Ending<T> {
    /// Its value is in the store.
    Stored,
    /// Its value is in the store, with too few uses, perhaps, to go round.
    Rationed,
    /// The store would not take this value.
    Value(T),
    /// It failed, or its value was not to be stored.
    Nothing,
    /// It was dropped or revoked, which says nothing of how the next will fare.
    Cancelled,
}

/// The right to work on a key. Dropping it, also in a panic, wakes the waiters.
pub(crate) struct Run<K: Hash + Eq, T: Clone> {
    flights: Arc<Flights<K, T>>,
    key: K,
    flight: Arc<Flight<T>>,
    id: RunId,
    ending: Ending<T>,
    process: Process,
}

impl<K: Hash + Eq + Clone, T: Clone> Run<K, T> {
    pub(super) fn new(
        flights: &Arc<Flights<K, T>>,
        key: &K,
        flight: Arc<Flight<T>>,
        id: RunId,
    ) -> Self {
        Self {
            flights: Arc::clone(flights),
            key: key.clone(),
            flight,
            id,
            ending: Ending::Cancelled,
            process: Process::current(),
        }
    }
}

impl<K: Hash + Eq, T: Clone> Run<K, T> {
    pub(crate) fn key(&self) -> &K {
        &self.key
    }

    /// Runs `store` if the run's value is still wanted, and keeps revokers waiting until it is
    /// done. The computations that began earlier then store nothing.
    pub(crate) fn commit<R>(&self, store: impl FnOnce() -> R) -> Option<R> {
        struct Storing<'a, T>(&'a Flight<T>, Option<(Owner, RunId)>);

        impl<T> Drop for Storing<'_, T> {
            fn drop(&mut self) {
                self.0.state.lock().storer = self.1;
            }
        }

        if !self.process.is_current() {
            return None;
        }
        // The user's code in a store may come back to the key.
        let thread = Owner::thread();
        let outer = self
            .flight
            .state
            .lock()
            .storer
            .filter(|(storer, _)| *storer == thread);
        let _lock = outer.is_none().then(|| self.flight.storing.lock());
        let mut state = self.flight.state.lock();
        let own = state.runs.iter().find(|run| run.id == self.id)?;
        if own.standing != Standing::Wanted {
            return None;
        }
        if own.role != Role::Nested {
            for run in state.runs.iter_mut().filter(|run| run.id < self.id) {
                if matches!(run.role, Role::Compute | Role::Background)
                    && run.standing == Standing::Wanted
                {
                    run.standing = Standing::Superseded;
                }
            }
        }
        state.storer = Some((thread, self.id));
        drop(state);
        let _storing = Storing(&self.flight, outer);
        Some(store())
    }

    /// A waiter for the next run of the key to end.
    pub(crate) fn waiter(&self, deadline: Moment) -> Option<Waiter<T>> {
        let owner = self.inspect(|run| run.owner)?;
        Some(self.flight.state.lock().wait(owner, deadline, false))
    }

    /// Sets what the waiters will hear.
    pub(crate) fn end_with(&mut self, ending: Ending<T>) {
        self.ending = ending;
    }

    /// Whether the key has been invalidated since the run began.
    pub(crate) fn is_revoked(&self) -> bool {
        self.inspect(|run| run.standing == Standing::Revoked)
            .unwrap_or(true)
    }

    /// Since when callers have waited for it, unless they have given up on it.
    pub(crate) fn awaited_since(&self) -> Option<Moment> {
        self.inspect(|run| run.watch.filter(|_| !run.is_overtaken))?
            .map(|(since, _)| since)
    }

    /// Whether the key has no other run that may hold its lease.
    pub(crate) fn is_alone(&self) -> bool {
        self.is_alone_among(|run| run.role != Role::Write && run.standing != Standing::Revoked)
    }

    /// Whether no other computation of the key is still wanted.
    pub(crate) fn is_only_computation(&self) -> bool {
        self.is_alone_among(|run| {
            matches!(run.role, Role::Compute | Role::Nested) && run.standing == Standing::Wanted
        })
    }

    fn is_alone_among(&self, counts: impl Fn(&RunState) -> bool) -> bool {
        !self.process.is_current()
            || (self.flight.state.lock().runs.iter()).all(|run| run.id == self.id || !counts(run))
    }

    /// Gives the run its waiters' whole patience again, after it has itself been waiting.
    pub(crate) fn restart(&self) {
        self.inspect(|run| run.watch = None);
    }

    /// Says that the run is about to be dropped, with no value stored.
    pub(crate) fn abandon(&self) {
        self.inspect(|run| run.is_abandoned = true);
    }

    /// `None` in a forked child, where the flight is the parent's.
    fn inspect<R>(&self, look: impl FnOnce(&mut RunState) -> R) -> Option<R> {
        let mut state = self
            .process
            .is_current()
            .then(|| self.flight.state.lock())?;
        state
            .runs
            .iter_mut()
            .find(|run| run.id == self.id)
            .map(look)
    }
}

impl<K: Hash + Eq, T: Clone> Drop for Run<K, T> {
    fn drop(&mut self) {
        if !self.process.is_current() {
            return;
        }
        let mut shard = self.flights.shard(&self.key);
        let mut state = self.flight.state.lock();
        let place = state.runs.iter().position(|run| run.id == self.id);
        let own = place.map(|place| state.runs.remove(place));
        let is_computation = own.as_ref().is_none_or(|own| own.role == Role::Compute);
        let ending = match (own, &self.ending) {
            (Some(own), _) if own.standing != Standing::Wanted => &Ending::Cancelled,
            (_, Ending::Nothing) if !is_computation => &Ending::Cancelled,
            (_, Ending::Cancelled) if is_computation && std::thread::panicking() => {
                &Ending::Nothing
            }
            (_, ending) => ending,
        };
        // To wake for any other run, a waiter could miss the end of the one that it waits for.
        let concerns_all = is_computation || !matches!(ending, Ending::Cancelled);
        let waiters: Vec<_>;
        (waiters, state.waiters) = (std::mem::take(&mut state.waiters).into_iter())
            .partition(|signal| concerns_all || !signal.wants_value);
        if state.runs.is_empty() {
            shard.remove(&self.key);
            self.flights
                .marks
                .iter()
                .for_each(|marks| marks.unshare(&self.key));
        }
        drop((state, shard));
        waiters
            .iter()
            .for_each(|signal| signal.send(ending.clone()));
    }
}
