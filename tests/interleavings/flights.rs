//! The table of flights, used as the cache uses it, over a table with marks.

use std::collections::HashMap;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use shuttle::future::block_on;

use crate::base::Moment;
use crate::flight::{Ending, Flights, Joined, Marks, Owner, Role, Run, Strikes, Waited};
use crate::{Mutex, explore, race};

#[derive(Default, PartialEq)]
struct Slot {
    value: Option<u32>,
    /// Who has marked it, and whether that has been revoked.
    mark: Option<(Owner, bool)>,
    is_shared: bool,
}

#[derive(Default)]
struct Table(Mutex<HashMap<u8, Slot>>);

impl Table {
    fn with<R>(&self, key: u8, work: impl FnOnce(&mut Slot) -> R) -> R {
        work(self.0.lock().entry(key).or_default())
    }
}

impl Marks<u8> for Table {
    fn share(&self, key: &u8) -> Option<Owner> {
        self.with(*key, |slot| {
            slot.is_shared = true;
            slot.mark
                .filter(|(_, is_revoked)| !is_revoked)
                .map(|(owner, _)| owner)
        })
    }

    fn unshare(&self, key: &u8) {
        self.with(*key, |slot| slot.is_shared = false);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Twist {
    None,
    /// The store takes nothing, so values reach waiters only by hand.
    Full,
    /// A wait may time out at any moment.
    Impatient,
}

/// How a body ends.
#[derive(Clone, Copy)]
enum Outcome {
    Value(u32),
    Failure,
    /// As a panic or a cancellation would: the run is only dropped.
    Dropped,
}

struct Memo {
    flights: Arc<Flights<u8, u32>>,
    table: Arc<Table>,
    twist: Twist,
    runs: Mutex<u32>,
    /// What the bodies read.
    source: Mutex<u32>,
}

impl Memo {
    fn new(twist: Twist) -> Arc<Self> {
        let table = Arc::new(Table::default());
        Arc::new(Self {
            flights: Flights::new(Some(table.clone())),
            table,
            twist,
            runs: Mutex::new(0),
            source: Mutex::new(1),
        })
    }

    /// The body is given the number of its run.
    fn call(&self, key: u8, body: impl FnOnce(u32) -> Outcome) -> Option<u32> {
        let body = || body(self.count_run());
        let marked = self.table.with(key, |slot| {
            let is_free = *slot == Slot::default() && self.twist != Twist::Full;
            is_free.then(|| slot.mark = Some((Owner::thread(), false)))
        });
        let (outcome, run) =
            match marked.map_or_else(|| self.find(key).map_err(Some), |()| Err(None)) {
                Ok(value) => return Some(value),
                Err(Some(run)) => (body(), Some(run)),
                Err(None) => {
                    let outcome = body();
                    (outcome, self.fill(key, outcome))
                }
            };
        if let Some(mut run) = run {
            let store = |value| {
                (self.twist != Twist::Full)
                    .then(|| self.table.with(key, |slot| slot.value = Some(value)))
            };
            run.end_with(match outcome {
                Outcome::Value(value) => match run.commit(|| store(value)) {
                    Some(Some(())) => Ending::Stored,
                    Some(None) => Ending::Value(value),
                    None => Ending::Cancelled,
                },
                Outcome::Failure => Ending::Nothing,
                Outcome::Dropped => Ending::Cancelled,
            });
        }
        match outcome {
            Outcome::Value(value) => Some(value),
            _ => None,
        }
    }

    fn count_run(&self) -> u32 {
        let mut runs = self.runs.lock();
        *runs += 1;
        *runs
    }

    /// Ends a mark, and returns the run that it has been given.
    fn fill(&self, key: u8, outcome: Outcome) -> Option<Run<u8, u32>> {
        let is_shared = self.table.with(key, |slot| {
            if let (Some((_, false)), false, Outcome::Value(value)) =
                (slot.mark.take(), slot.is_shared, outcome)
            {
                slot.value = Some(value);
            }
            slot.is_shared
        });
        is_shared.then(|| self.flights.claim(&key))?
    }

    /// Looks, joins and looks again.
    fn find(&self, key: u8) -> Result<u32, Run<u8, u32>> {
        let (owner, mut now, mut strikes, mut run) =
            (Owner::thread(), Moment::default(), Strikes::default(), None);
        loop {
            if let Some(value) = self.table.with(key, |slot| slot.value) {
                return Ok(value);
            }
            if let Some(run) = run {
                return Err(run);
            }
            let joined = match strikes.are_out() {
                true => Joined::Lead(self.flights.start(&key, Role::Compute, owner)),
                false => self.flights.join(&key, owner, now, Duration::from_secs(1)),
            };
            let waiter = match joined {
                Joined::Lead(own) | Joined::Overtake(own) => {
                    run = Some(own);
                    continue;
                }
                Joined::Wait(waiter) => waiter,
            };
            let timeout = async {
                match self.twist {
                    Twist::Impatient => shuttle::future::yield_now().await,
                    _ => pending().await,
                }
            };
            match block_on(waiter.wait(owner, timeout)) {
                Waited::Ended(Ending::Value(value)) => return Ok(value),
                Waited::Ended(ending) => strikes.count(&ending),
                Waited::TimedOut => now = waiter.deadline(),
                Waited::Deadlock => run = Some(self.flights.start(&key, Role::Nested, owner)),
            }
        }
    }

    fn read(&self) -> Option<u32> {
        self.call(0, |_| Outcome::Value(*self.source.lock()))
    }

    fn invalidate(&self, revoke_runs: impl FnOnce(&Flights<u8, u32>)) {
        self.table.with(0, |slot| {
            slot.mark = slot.mark.map(|(owner, _)| (owner, true))
        });
        revoke_runs(&self.flights);
        self.table.with(0, |slot| slot.value = None);
    }

    fn assert_is_tidy(&self) {
        assert!(self.flights.is_empty());
        assert!((self.table.0.lock().values()).all(|slot| slot.mark.is_none() && !slot.is_shared));
    }
}

#[test]
fn callers_share_one_run_and_leave_nothing_behind() {
    explore(|| {
        let memo = Memo::new(Twist::None);
        assert_eq!(
            race(&memo, 3, |memo, _| memo.call(0, Outcome::Value)),
            [Some(1); 3]
        );
        memo.assert_is_tidy();
    });
}

#[test]
fn exactly_one_waiter_takes_over_from_a_failure_a_panic_or_a_cancellation() {
    fn after(first: Outcome) {
        let state = Arc::new((Memo::new(Twist::None), first));
        let mut results = race(&state, 3, |(memo, first), _| {
            memo.call(0, |run| if run > 1 { Outcome::Value(run) } else { *first })
        });
        results.sort();
        assert_eq!(results, [None, Some(2), Some(2)]);
        state.0.assert_is_tidy();
    }
    explore(|| after(Outcome::Failure));
    explore(|| after(Outcome::Dropped));
}

#[test]
fn every_call_ends_when_all_runs_fail() {
    explore(|| {
        let memo = Memo::new(Twist::None);
        assert_eq!(
            race(&memo, 4, |memo, _| memo.call(0, |_| Outcome::Failure)),
            [None; 4]
        );
        assert_eq!(*memo.runs.lock(), 4);
        memo.assert_is_tidy();
    });
}

#[test]
fn a_run_that_waits_for_its_own_waiters_is_overtaken() {
    explore(|| {
        let state = Arc::new((Memo::new(Twist::Impatient), shuttle::sync::Barrier::new(2)));
        let results = race(&state, 2, |(memo, meeting), _| {
            let value = memo.call(0, |run| {
                (run == 1).then(|| meeting.wait());
                Outcome::Value(run)
            });
            (value == Some(2)).then(|| meeting.wait());
            value
        });
        assert!(results.contains(&Some(1)) && results.contains(&Some(2)));
        assert_eq!(state.0.read(), Some(2));
        state.0.assert_is_tidy();
    });
}

#[test]
fn no_value_from_before_an_invalidation_or_a_clear_is_a_hit_after_it() {
    fn among_readers(twist: Twist) {
        let memo = Memo::new(twist);
        race(&memo, 4, |memo, number| {
            match number {
                0 => return assert_ne!(memo.call(0, |_| Outcome::Dropped), Some(0)),
                1 | 2 => return assert!(memo.read().is_some()),
                _ => *memo.source.lock() = 2,
            }
            let clears = *memo.runs.lock() % 2 == 1;
            memo.invalidate(|flights| match clears {
                true => flights.revoke_where(|_| true),
                false => flights.revoke(&0),
            });
            assert_eq!(memo.read(), Some(2));
        });
        assert_eq!(memo.read(), Some(2));
        memo.assert_is_tidy();
    }
    explore(|| among_readers(Twist::None));
    explore(|| among_readers(Twist::Full));
    explore(|| among_readers(Twist::Impatient));
}

#[test]
fn a_write_on_its_way_never_lands_after_an_invalidation() {
    explore(|| {
        let memo = Memo::new(Twist::None);
        let write = Mutex::new(Some(memo.flights.start(&0, Role::Write, Owner::task())));
        let state = Arc::new((memo, write));
        race(&state, 2, |(memo, write), number| {
            if number == 0 {
                return memo.invalidate(|flights| flights.revoke(&0));
            }
            let write = write.lock().take().unwrap();
            write.commit(|| {
                memo.flights.revoke(&0);
                memo.table.with(0, |slot| slot.value = Some(9));
            });
        });
        assert_eq!(state.0.read(), Some(1));
    });
}

#[test]
fn a_circle_of_three_keys_does_not_deadlock() {
    explore(|| {
        let memo = Memo::new(Twist::None);
        let results = race(&memo, 3, |memo, key| {
            memo.call(key, |_| {
                Outcome::Value(memo.call((key + 1) % 3, |_| Outcome::Value(7)).unwrap())
            })
        });
        assert_eq!(results, [Some(7); 3]);
        memo.assert_is_tidy();
    });
}

#[test]
fn a_wait_that_closes_no_circle_is_not_taken_for_one() {
    explore(|| {
        let memo = Memo::new(Twist::None);
        race(&memo, 3, |memo, key| {
            memo.call(key, |_| {
                Outcome::Value(memo.call(9, Outcome::Value).unwrap())
            });
            memo.call((key + 1) % 3, |_| {
                Outcome::Value(memo.call(9, Outcome::Value).unwrap())
            })
        });
        assert_eq!(*memo.runs.lock(), 4);
    });
}
