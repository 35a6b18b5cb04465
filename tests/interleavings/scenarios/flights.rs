//! Callers who want one key at once.

use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;

use chi::cached;
use shuttle::sync::Barrier;

use crate::executor::block_on;
use crate::functions::{
    ASYNC, ASYNC_IMPATIENT, Function, IMPATIENT, KEEPING, MEMORY, OUTSIDE, Outcome, Runs, UNUSED,
};
use crate::{explore, race, with_timeouts};

#[test]
fn callers_share_one_run() {
    for f in KEEPING {
        explore(60, move || {
            (f.clear)();
            let runs = Runs::default();
            assert_eq!(race(3, |_| (f.call)(0, &|| Ok(runs.next()))), [Ok(1); 3]);
            assert_eq!((f.call)(0, UNUSED), Ok(1));
        });
    }
}

fn one_waiter_takes_over(f: Function, first: fn() -> Outcome) {
    explore(60, move || {
        (f.clear)();
        let runs = Runs::default();
        let body = || match runs.next() {
            1 => first(),
            run => Ok(run),
        };
        let call = || (f.call)(0, &body);
        let mut results = race(3, |_| {
            catch_unwind(AssertUnwindSafe(call)).unwrap_or(Err(()))
        });
        results.sort();
        assert_eq!(results, [Ok(2), Ok(2), Err(())]);
    });
}

#[test]
fn exactly_one_waiter_takes_over_from_a_failure() {
    for f in [MEMORY, ASYNC, OUTSIDE] {
        one_waiter_takes_over(f, || Err(()));
    }
}

#[test]
fn exactly_one_waiter_takes_over_from_a_panic() {
    for f in [MEMORY, OUTSIDE] {
        // Shuttle's hook would take a `panic!` for the test's failure.
        one_waiter_takes_over(f, || resume_unwind(Box::new(())));
    }
}

#[test]
fn exactly_one_waiter_takes_over_from_a_cancellation() {
    #[cached(controls, skip(runs, is_stuck))]
    async fn stuck_at_first(runs: &Runs, is_stuck: &AtomicBool) -> u32 {
        let run = runs.next();
        if run == 1 {
            is_stuck.store(true, SeqCst);
            pending().await
        }
        run
    }
    explore(90, || {
        block_on(stuck_at_first_clear()).unwrap();
        let runs = Runs::default();
        let mut results = race(3, |_| {
            let is_stuck = AtomicBool::new(false);
            let mut call = pin!(stuck_at_first(&runs, &is_stuck));
            block_on(poll_fn(|context| match call.as_mut().poll(context) {
                Poll::Pending if is_stuck.load(SeqCst) => Poll::Ready(None),
                poll => poll.map(Some),
            }))
        });
        results.sort();
        assert_eq!(results, [None, Some(2), Some(2)]);
    });
}

#[test]
fn every_call_ends_when_all_runs_fail_and_the_key_is_left_free() {
    for f in [MEMORY, ASYNC, OUTSIDE] {
        explore(45, move || {
            (f.clear)();
            let runs = Runs::default();
            let fail = || (runs.next(), Err(())).1;
            assert_eq!(race(4, |_| (f.call)(0, &fail)), [Err(()); 4]);
            assert_eq!(runs.count(), 4);
            assert_eq!((f.call)(0, &|| Ok(7)), Ok(7));
        });
    }
}

#[test]
fn a_run_that_waits_for_its_own_waiters_is_overtaken() {
    for f in [IMPATIENT, ASYNC_IMPATIENT] {
        explore(60, move || {
            (f.clear)();
            let (runs, meeting) = (Runs::default(), Barrier::new(2));
            let call = |number| {
                // The second caller comes once the first is in its body.
                (number == 1).then(|| meeting.wait());
                let value = (f.call)(0, &|| {
                    let run = runs.next();
                    (run == 1).then(|| [meeting.wait(), meeting.wait()]);
                    Ok(run)
                });
                (number == 1).then(|| meeting.wait());
                value
            };
            assert_eq!(with_timeouts(|| race(2, call)), [Ok(1), Ok(2)]);
            assert_eq!((f.call)(0, UNUSED), Ok(2));
        });
    }
}

#[test]
fn a_circle_of_three_keys_does_not_deadlock() {
    for f in [MEMORY, OUTSIDE] {
        explore(90, move || {
            (f.clear)();
            let results = race(3, |key| {
                (f.call)(key, &|| (f.call)((key + 1) % 3, &|| Ok(7)))
            });
            assert_eq!(results, [Ok(7); 3]);
        });
    }
}

#[test]
fn a_circle_of_three_tasks_does_not_deadlock() {
    #[cached(controls, skip(is_outer))]
    async fn next_of(key: u8, is_outer: bool) -> u32 {
        shuttle::future::yield_now().await;
        match is_outer {
            true => Box::pin(next_of((key + 1) % 3, false)).await,
            false => 7,
        }
    }
    explore(90, || {
        block_on(next_of_clear()).unwrap();
        assert_eq!(race(3, |key| block_on(next_of(key, true))), [7; 3]);
    });
}

#[test]
fn a_wait_that_closes_no_circle_is_not_taken_for_one() {
    explore(150, || {
        let (f, runs) = (MEMORY, Runs::default());
        (f.clear)();
        let body = || (runs.next(), (f.call)(9, &|| Ok(runs.next()))).1;
        race(3, |key| {
            [key, (key + 1) % 3].map(|key| (f.call)(key, &body))
        });
        assert_eq!(runs.count(), 4);
    });
}
