//! The table of flights, used as the cache uses it.

use std::collections::HashMap;
use std::sync::Arc;

use shuttle::future::block_on;

use crate::flight::{Boarding, Flights, Landing};
use crate::{Mutex, explore, race};

struct Memo {
    flights: Arc<Flights<u8, u32>>,
    store: Mutex<HashMap<u8, u32>>,
    /// The store takes nothing, so values reach waiters only by hand.
    is_full: bool,
    runs: Mutex<u32>,
    /// What the bodies read.
    source: Mutex<u32>,
}

impl Memo {
    fn new(is_full: bool) -> Arc<Self> {
        Arc::new(Self {
            flights: Flights::new(),
            store: Mutex::default(),
            is_full,
            runs: Mutex::new(0),
            source: Mutex::new(1),
        })
    }

    /// Looks, boards, looks again, computes and commits. A body that gives `None` has failed.
    fn call(&self, key: u8, body: impl FnOnce(u32) -> Option<u32>) -> Option<u32> {
        let (mut seat, mut defers) = (None, true);
        let mut seat = loop {
            if let Some(&value) = self.store.lock().get(&key) {
                return Some(value);
            }
            if let Some(seat) = seat {
                break seat;
            }
            match self.flights.board(&key, defers) {
                Boarding::Seated(taken) => seat = Some(taken),
                Boarding::Taken(flight) => match block_on(flight.landing()) {
                    Landing::Landed(Some(value)) => return Some(value),
                    Landing::Landed(None) => {}
                    Landing::Deadlock => defers = false,
                },
            }
        };
        let run = {
            let mut runs = self.runs.lock();
            *runs += 1;
            *runs
        };
        let value = seat.inside(|| body(run))?;
        if seat.commit(|| (!self.is_full).then(|| self.store.lock().insert(key, value)))
            == Some(None)
        {
            seat.hand_over(value);
        }
        Some(value)
    }

    fn read(&self) -> Option<u32> {
        self.call(0, |_| Some(*self.source.lock()))
    }
}

#[test]
fn callers_share_one_run_and_leave_nothing_behind() {
    explore(|| {
        let memo = Memo::new(false);
        assert_eq!(race(&memo, 3, |memo, _| memo.call(0, Some)), [Some(1); 3]);
        assert!(memo.flights.is_empty());
    });
}

#[test]
fn exactly_one_waiter_takes_over_from_a_failure() {
    explore(|| {
        let mut results = race(&Memo::new(false), 3, |memo, _| {
            memo.call(0, |run| (run > 1).then_some(run))
        });
        results.sort();
        assert_eq!(results, [None, Some(2), Some(2)]);
    });
}

#[test]
fn a_call_after_an_invalidation_never_gets_an_older_value() {
    fn invalidate_among_readers(is_full: bool) {
        let memo = Memo::new(is_full);
        race(&memo, 3, |memo, number| {
            if number > 0 {
                return assert!(memo.read().is_some());
            }
            *memo.source.lock() = 2;
            memo.flights.revoke(&0);
            memo.store.lock().remove(&0);
            assert_eq!(memo.read(), Some(2));
        });
        assert_eq!(memo.read(), Some(2));
    }
    explore(|| invalidate_among_readers(false));
    explore(|| invalidate_among_readers(true));
}

#[test]
fn nor_does_a_call_after_a_clear() {
    explore(|| {
        let memo = Memo::new(false);
        race(&memo, 3, |memo, number| {
            if number > 0 {
                return assert!(memo.read().is_some());
            }
            *memo.source.lock() = 2;
            memo.flights.revoke_where(|_| true);
            memo.store.lock().clear();
            assert_eq!(memo.read(), Some(2));
        });
        assert_eq!(memo.read(), Some(2));
    });
}

#[test]
fn a_circle_of_three_keys_does_not_deadlock() {
    explore(|| {
        let memo = Memo::new(false);
        let results = race(&memo, 3, |memo, key| {
            memo.call(key, |_| memo.call((key + 1) % 3, |_| Some(7)))
        });
        assert_eq!(results, [Some(7); 3]);
        assert!(memo.flights.is_empty());
    });
}

#[test]
fn a_wait_that_closes_no_circle_is_not_taken_for_one() {
    explore(|| {
        let memo = Memo::new(false);
        race(&memo, 3, |memo, key| memo.call(key, |_| memo.call(9, Some)));
        assert_eq!(*memo.runs.lock(), 4);
    });
}
