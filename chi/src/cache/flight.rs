//! The computations under way in this process: who waits for whom, and whose value is still wanted.

use std::cell::RefCell;
use std::collections::HashMap;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use foldhash::fast::RandomState;
use parking_lot::Mutex;
use smallvec::SmallVec;

const SHARDS: usize = 8;

/// A key has several flights if some were revoked, or if callers could not or would not wait.
type Table<K, T> = HashMap<K, SmallVec<[Arc<Flight<T>>; 1]>, RandomState>;

/// The flights of one namespace. `T` is what a flight can hand to its waiters.
pub(crate) struct Flights<K, T> {
    shards: [Mutex<Table<K, T>>; SHARDS],
    hasher: RandomState,
}

/// One computation.
pub(crate) struct Flight<T> {
    /// The key was invalidated after the flight began, so its value must not be stored.
    revoked: AtomicBool,
    /// The computation is over, and its caller is only tidying up.
    abandoned: AtomicBool,
    /// Held from the check of `revoked` to the end of the store.
    committing: Mutex<()>,
    state: Mutex<State<T>>,
}

enum State<T> {
    Flying(Vec<Waker>),
    Landed(Option<T>),
}

/// What a caller who wants to compute a key gets.
pub(crate) enum Boarding<K: Hash + Eq, T> {
    /// The computation is the caller's.
    Seated(Seat<K, T>),
    /// Someone else is at it.
    Taken(Arc<Flight<T>>),
}

/// How a wait ended.
pub(crate) enum Landing<T> {
    /// The flight is over, and this is what it left for its waiters.
    Landed(Option<T>),
    /// The flight is itself waiting for the caller, so there was no wait.
    Deadlock,
}

impl<K: Hash + Eq + Clone, T> Flights<K, T> {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            shards: Default::default(),
            hasher: RandomState::default(),
        })
    }

    /// Starts a flight, unless the key has one and the caller `defers` to it.
    pub(crate) fn board(self: &Arc<Self>, key: &K, defers: bool) -> Boarding<K, T> {
        let mut shard = self.shard(key).lock();
        let flights = shard.entry(key.clone()).or_default();
        if defers && let Some(flight) = flights.iter().find(|flight| !flight.is_revoked()) {
            return Boarding::Taken(Arc::clone(flight));
        }
        let flight = Arc::new(Flight {
            revoked: AtomicBool::new(false),
            abandoned: AtomicBool::new(false),
            committing: Mutex::new(()),
            state: Mutex::new(State::Flying(Vec::new())),
        });
        flights.push(Arc::clone(&flight));
        Boarding::Seated(Seat {
            flights: Arc::clone(self),
            key: key.clone(),
            flight,
            parting: None,
        })
    }

    /// Whether `key` is being computed.
    pub(crate) fn has(&self, key: &K) -> bool {
        self.shard(key).lock().contains_key(key)
    }

    /// On return, no computation of `key` that is under way will store its value, and any that
    /// was storing has finished. Call it before removing the key.
    pub(crate) fn revoke(&self, key: &K) {
        let flights = self.shard(key).lock().get(key).cloned();
        flights.iter().flatten().for_each(|flight| flight.revoke());
    }

    /// Like [`revoke`](Self::revoke), for every key that `is_doomed`.
    pub(crate) fn revoke_where(&self, is_doomed: impl Fn(&K) -> bool) {
        for shard in &self.shards {
            let shard = shard.lock();
            let doomed = shard.iter().filter(|(key, _)| is_doomed(key));
            let flights: Vec<_> = doomed
                .flat_map(|(_, flights)| flights.iter().cloned())
                .collect();
            drop(shard);
            flights.iter().for_each(|flight| flight.revoke());
        }
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().is_empty())
    }
}

impl<K: Hash, T> Flights<K, T> {
    fn shard(&self, key: &K) -> &Mutex<Table<K, T>> {
        &self.shards[self.hasher.hash_one(key) as usize % SHARDS]
    }
}

impl<T> Flight<T> {
    fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::SeqCst)
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::SeqCst)
    }

    fn revoke(&self) {
        self.revoked.store(true, Ordering::SeqCst);
        drop(self.committing.lock());
    }

    fn id(&self) -> FlightId {
        std::ptr::from_ref(self).addr()
    }

    /// Waits for the flight to end, unless it never could.
    pub(crate) async fn landing(&self) -> Landing<T>
    where
        T: Clone,
    {
        let Some(_waiting) = Wait::begin(self.id()) else {
            return Landing::Deadlock;
        };
        let mut place = None;
        poll_fn(|context| match &mut *self.state.lock() {
            State::Landed(parting) => Poll::Ready(Landing::Landed(
                parting.clone().filter(|_| !self.is_revoked()),
            )),
            State::Flying(wakers) => {
                let place = *place.get_or_insert(wakers.len());
                wakers.resize(wakers.len().max(place + 1), Waker::noop().clone());
                wakers[place].clone_from(context.waker());
                Poll::Pending
            }
        })
        .await
    }
}

/// The right to compute a key. Dropping it, on success, panic or cancellation, wakes the waiters.
pub(crate) struct Seat<K: Hash + Eq, T> {
    flights: Arc<Flights<K, T>>,
    key: K,
    flight: Arc<Flight<T>>,
    parting: Option<T>,
}

impl<K: Hash + Eq, T> Seat<K, T> {
    /// Runs `store` unless the flight was revoked, and keeps revokers waiting until it is done.
    pub(crate) fn commit<R>(&self, store: impl FnOnce() -> R) -> Option<R> {
        let _committing = self.flight.committing.lock();
        (!self.flight.is_revoked()).then(store)
    }

    /// Says that the seat is about to be dropped, with no value stored.
    pub(crate) fn abandon(&self) {
        self.flight.abandoned.store(true, Ordering::SeqCst);
    }

    /// Leaves `value` for the waiters, who will not find it in the store.
    pub(crate) fn hand_over(&mut self, value: T) {
        self.parting = Some(value);
    }

    /// Runs a stretch of the computation, so that any wait inside it is known to hold up this flight.
    pub(crate) fn inside<R>(&self, compute: impl FnOnce() -> R) -> R {
        let _ = INSIDE.try_with(|inside| inside.borrow_mut().push(self.flight.id()));
        let _leave = Leave;
        compute()
    }
}

impl<K: Hash + Eq, T> Drop for Seat<K, T> {
    fn drop(&mut self) {
        let mut shard = self.flights.shard(&self.key).lock();
        if let Some((key, mut flights)) = shard.remove_entry(&self.key) {
            flights.retain(|flight| !Arc::ptr_eq(flight, &self.flight));
            if !flights.is_empty() {
                shard.insert(key, flights);
            }
        }
        drop(shard);
        let landed = State::Landed(self.parting.take());
        let before = std::mem::replace(&mut *self.flight.state.lock(), landed);
        if let State::Flying(wakers) = before {
            wakers.into_iter().for_each(Waker::wake);
        }
    }
}

/// A flight's address. It is unique for as long as a wait names it.
type FlightId = usize;

thread_local! {
    /// The flights whose computations are on this thread's stack.
    static INSIDE: RefCell<Vec<FlightId>> = const { RefCell::new(Vec::new()) };
}

struct Leave;

impl Drop for Leave {
    fn drop(&mut self) {
        let _ = INSIDE.try_with(|inside| inside.borrow_mut().pop());
    }
}

/// Pairs of a flight that is held up and the flight that it waits for, across all namespaces.
static WAITS: Mutex<Vec<(FlightId, FlightId)>> = Mutex::new(Vec::new());

/// One caller's pairs in [`WAITS`].
struct Wait(Vec<(FlightId, FlightId)>);

impl Wait {
    /// Records that the caller's flights wait for `target`, unless that would close a circle.
    fn begin(target: FlightId) -> Option<Self> {
        let held_up = INSIDE
            .try_with(|inside| inside.borrow().clone())
            .unwrap_or_default();
        let pairs: Vec<_> = held_up.iter().map(|&flight| (flight, target)).collect();
        if pairs.is_empty() {
            return Some(Self(pairs));
        }
        let mut waits = WAITS.lock();
        let mut reached = vec![target];
        let mut visited = 0;
        while let Some(&flight) = reached.get(visited) {
            if held_up.contains(&flight) {
                return None;
            }
            for &(_, next) in waits.iter().filter(|(from, _)| *from == flight) {
                if !reached.contains(&next) {
                    reached.push(next);
                }
            }
            visited += 1;
        }
        waits.extend(&pairs);
        Some(Self(pairs))
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        for pair in &self.0 {
            let mut waits = WAITS.lock();
            if let Some(place) = waits.iter().position(|other| other == pair) {
                waits.swap_remove(place);
            }
        }
    }
}
