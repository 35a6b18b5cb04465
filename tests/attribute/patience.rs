//! Every wait for another caller ends, and failures form no queue.

use std::thread;

use crate::stage::*;

const HOUR: u64 = 3600;

fn overtaken() -> u64 {
    total(|stats| stats.overtaken)
}

/// Claims the one report that a function's overtakings get.
#[track_caller]
fn expect_advice() {
    let faults = faults();
    assert_eq!(faults.len(), 1, "{faults:?}");
    assert!(faults[0].to_string().contains("`single_flight = false`"));
}

/// Holds the first `held` runs for the key 0.
async fn body(key: u8, held: u32) -> u32 {
    if key > 0 {
        return 0;
    }
    let run = run();
    if run <= held {
        GATE.pass_async().await;
    }
    run
}

#[test]
fn one_thread_overtakes_a_stalled_one_and_answers_the_rest() {
    on(ALL_AND_WARM, || {
        #[cached(single_flight = "1 hour")]
        fn f(key: u8) -> u32 {
            if key > 0 { 0 } else { run_holding(1) }
        }
        warm_up(f);
        let stalled = thread::spawn(|| f(0));
        GATE.await_arrival();
        let waiters = thread::spawn(|| together(4, |_| f(0)));
        until(|| total(|stats| stats.waits) == 4);
        advance(HOUR);
        assert_eq!((waiters.join().unwrap(), overtaken()), (vec![2; 4], 1));
        GATE.open();
        assert_eq!((stalled.join().unwrap(), f(0), runs()), (1, 2, 2));
        expect_advice();
    });
}

#[test]
fn a_slow_computation_is_no_reason_to_panic() {
    on(MEMORY, || {
        #[cached(single_flight = "1 hour", on_get_error = "panic")]
        async fn f() -> u32 {
            body(0, 1).await
        }
        let _parked = GATE.drive_to(f());
        let second = waiting(f());
        advance(HOUR);
        assert_eq!((block_on(second), overtaken()), (2, 1));
    });
}

#[test]
fn each_further_overtaker_waits_four_times_as_long() {
    on(ALL_AND_WARM, || {
        #[cached(single_flight = "1 hour")]
        async fn f(key: u8) -> u32 {
            body(key, 2).await
        }
        warm_up(|key| block_on(f(key)));
        let _parked = GATE.drive_to(f(0));
        let (mut second, mut third) = (waiting(f(0)), waiting(f(0)));
        advance(HOUR - 300);
        assert!(poll(&mut second).is_pending() && overtaken() == 0);
        advance(300);
        let _parked_too = GATE.drive_to(second);
        advance(4 * HOUR - 300);
        let fourth = waiting(f(0));
        assert!(poll(&mut third).is_pending() && overtaken() == 1);
        advance(300);
        assert_eq!((block_on(third), block_on(fourth), overtaken()), (3, 3, 2));
        expect_advice();
    });
}

#[test]
fn the_first_to_finish_answers_even_if_it_was_overtaken() {
    on(ALL_AND_WARM, || {
        #[cached(single_flight = "1 hour")]
        async fn f(key: u8) -> u32 {
            body(key, 2).await
        }
        warm_up(|key| block_on(f(key)));
        let first = GATE.drive_to(f(0));
        let (second, third) = (waiting(f(0)), waiting(f(0)));
        advance(HOUR);
        let _overtaker = GATE.drive_to(second);
        let fourth = waiting(f(0));
        GATE.admit_one();
        assert_eq!(
            (block_on(first), block_on(third), block_on(fourth)),
            (1, 1, 1)
        );
        expect_advice();
    });
}

#[test]
fn an_overtaken_computation_does_not_undo_an_invalidation() {
    on(ALL_AND_WARM, || {
        #[cached(single_flight = "1 hour", controls)]
        async fn f(key: u8) -> u32 {
            body(key, 2).await
        }
        warm_up(|key| block_on(f(key)));
        let (first, second) = (GATE.drive_to(f(0)), waiting(f(0)));
        advance(HOUR);
        let second = GATE.drive_to(second);
        block_on(f_invalidate(0)).unwrap();
        GATE.open();
        assert_eq!(
            (block_on(first), block_on(second), block_on(f(0))),
            (1, 2, 3)
        );
        expect_advice();
    });
}

#[test]
fn a_task_wakes_at_its_deadline_with_no_runtime_and_no_manual_clock() {
    on(ALL_AND_WARM, || {
        #[cached(single_flight = "1 ms")]
        async fn f(key: u8) -> u32 {
            body(key, 1).await
        }
        warm_up(|key| block_on(f(key)));
        let _parked = GATE.drive_to(f(0));
        assert_eq!(block_on(f(0)), 2);
        expect_advice();
    });
}

#[test]
fn never_waits_for_good() {
    on(ALL_AND_WARM, || {
        #[cached(single_flight = "never")]
        async fn f(key: u8) -> u32 {
            body(key, 1).await
        }
        warm_up(|key| block_on(f(key)));
        let (first, mut second) = (GATE.drive_to(f(0)), waiting(f(0)));
        advance(1_000_000 * HOUR);
        let third = waiting(f(0));
        assert!(poll(&mut second).is_pending());
        GATE.open();
        assert_eq!(
            (block_on(first), block_on(second), block_on(third)),
            (1, 1, 1)
        );
    });
}

/// Takes `seconds` on the clock, or with 0 stalls the first time.
#[cached]
async fn learner(seconds: u64, _key: u8) -> u32 {
    advance(seconds);
    let run = run();
    if seconds == 0 && run % 2 == 1 {
        GATE.pass_async().await;
    }
    run
}

/// Shows that a stalled `learner` is waited for `at_least` that many seconds, and `at_most` so many.
fn expect_patience(key: u8, at_least: u64, at_most: u64) {
    if runs() % 2 == 1 {
        run();
    }
    let (_parked, before) = (GATE.drive_to(learner(0, key)), overtaken());
    let mut waiter = waiting(learner(0, key));
    advance(at_least);
    let _later = waiting(learner(0, key));
    assert!(poll(&mut waiter).is_pending() && overtaken() == before);
    advance(at_most - at_least);
    assert_eq!((block_on(waiter), overtaken()), (runs(), before + 1));
}

#[test]
fn patience_is_thirty_seconds_until_a_computation_has_finished() {
    on(BOTH, || {
        let _parked = GATE.drive_to(learner(0, 0));
        let _waiter = waiting(learner(0, 0));
        advance(10);
        let _later = waiting(learner(0, 0));
        advance(20);
        assert_eq!((block_on(learner(0, 0)), overtaken()), (2, 1));
        assert_eq!(total(|stats| stats.waits), 2);
        expect_advice();
    });
}

#[test]
fn patience_is_ten_times_the_slowest_and_shrinks_with_each_overtaking() {
    on(BOTH, || {
        for seconds in [1, 10 * HOUR, 2] {
            block_on(learner(seconds, 0));
        }
        expect_patience(0, 99 * HOUR, 101 * HOUR);
        expect_patience(1, 24 * HOUR, 26 * HOUR);
        expect_patience(2, 6 * HOUR, 7 * HOUR);
        expect_advice();
    });
}

#[test]
fn a_body_that_is_always_slow_is_still_shared_after_overtakings() {
    on(BOTH, || {
        block_on(learner(100 * HOUR, 0));
        expect_patience(0, 999 * HOUR, 1001 * HOUR);
        expect_patience(1, 249 * HOUR, 251 * HOUR);
        expect_patience(2, 100 * HOUR, 200 * HOUR);
        expect_advice();
    });
}

/// Has five callers wait for one that gets nothing to share. `call` holds each of their runs.
/// It is for memory, where one poll takes a caller all the way to its next wait.
fn expect_no_queue<F: Future<Output = Result<u32, u32>>>(call: fn(u8) -> F) {
    warm_up(|key| block_on(call(key)));
    let first = GATE.drive_to(call(0));
    let mut rest = Vec::from([(); 5].map(|()| waiting(call(0))));
    let step = |calls: &mut [_]| calls.iter_mut().all(|call| poll(call).is_pending());
    GATE.admit_one();
    let mut answers = vec![block_on(first)];
    assert!(step(&mut rest) && runs() == 2);
    GATE.admit_one();
    answers.push(block_on(rest.remove(0)));
    assert!(step(&mut rest) && runs() == 6);
    GATE.open();
    answers.extend(rest.into_iter().map(block_on));
    let answers = answers.into_iter().map(|(Ok(run) | Err(run))| run);
    assert_eq!(Vec::from_iter(answers), [1, 2, 3, 4, 5, 6]);
}

#[test]
fn after_two_errors_the_rest_go_at_once() {
    on(&["warm", "memory"], || {
        #[cached(single_flight = "never")]
        async fn f(key: u8) -> Result<u32, u32> {
            Err(body(key, 6).await)
        }
        expect_no_queue(f);
    });
}

#[test]
fn so_they_do_after_two_values_that_are_not_to_be_stored() {
    on(&["warm", "memory"], || {
        #[cached(cache_if = |_| false, single_flight = "never")]
        async fn f(key: u8) -> Result<u32, u32> {
            Ok(body(key, 6).await)
        }
        expect_no_queue(f);
    });
}

#[test]
fn threads_that_have_waited_for_a_failure_each_get_their_own() {
    on(ALL_AND_WARM, || {
        #[cached(single_flight = "never")]
        fn f(key: u8) -> Result<u32, u32> {
            Err(if key > 0 { 0 } else { run_holding(1) })
        }
        warm_up(f);
        let callers = thread::spawn(|| together(6, |_| f(0)));
        until(|| total(|stats| stats.waits) == 5);
        GATE.open();
        assert_eq!(callers.join().unwrap(), [1, 2, 3, 4, 5, 6].map(Err));
    });
}

#[test]
fn after_two_failures_the_rest_take_the_old_value() {
    on(MEMORY, || {
        #[cached(expires_in = 10, stale_if_error = "1 hour", single_flight = "never")]
        async fn f() -> Result<u32, u32> {
            let run = run();
            if run == 1 {
                return Ok(run);
            }
            GATE.pass_async().await;
            Err(run)
        }
        assert_eq!(block_on(f()), Ok(1));
        advance(11);
        let first = GATE.drive_to(f());
        let [second, mut rest @ ..] = [(); 5].map(|()| waiting(f()));
        GATE.admit_one();
        assert_eq!(block_on(first), Ok(1));
        let second = GATE.drive_to(second);
        assert!(rest.iter_mut().all(|call| poll(call).is_pending()));
        GATE.open();
        assert_eq!((block_on(second), rest.map(block_on)), (Ok(1), [Ok(1); 4]));
        assert_eq!((runs(), total(|stats| stats.stale_hits)), (3, 6));
    });
}

#[test]
fn a_body_that_waits_for_a_caller_of_its_own_key_ends() {
    on(ALL_AND_WARM, || {
        #[cached(single_flight = "1 ms")]
        fn f(key: u8) -> u32 {
            match key == 0 && run() == 1 {
                true => thread::spawn(|| f(0)).join().unwrap() + 1,
                false => 0,
            }
        }
        warm_up(f);
        assert_eq!(f(0), 1);
        expect_advice();
    });
}

#[test]
fn another_process_is_waited_for_and_overtaken_alike() {
    #[cached(single_flight = "1 hour")]
    fn f() -> bool {
        pause_if_peer();
        is_peer()
    }
    let obey = |_: &str| f().to_string();
    with_peers(SHARED, obey, || {
        let mut peer = Peer::start();
        assert_eq!(peer.ask("call"), "computing");
        let waiter = thread::spawn(f);
        until(|| total(|stats| stats.waits) == 1);
        advance(HOUR);
        assert_eq!((waiter.join().unwrap(), overtaken()), (false, 1));
    });
}

#[test]
fn patience_comes_back_with_time_and_with_computations_that_end_in_time() {
    on(MEMORY, || {
        block_on(learner(10 * HOUR, 0));
        expect_patience(0, 99 * HOUR, 101 * HOUR);
        advance(101 * HOUR);
        expect_patience(1, 99 * HOUR, 101 * HOUR);
        (10..14).for_each(|key| _ = block_on(learner(1, key)));
        expect_patience(2, 99 * HOUR, 101 * HOUR);
        expect_advice();
    });
}
