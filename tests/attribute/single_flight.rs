//! One computation for each key.

use std::sync::Barrier;
use std::thread;

use crate::stage::*;

#[cached]
fn held(_key: u8) -> u32 {
    run_holding(1)
}

#[cached]
async fn held_async(_key: u8) -> u32 {
    run_holding_async(1).await
}

#[test]
fn sixteen_threads_share_one_run() {
    on(ALL, || {
        let callers = thread::spawn(|| together(16, |_| held(3)));
        GATE.await_arrival();
        GATE.open();
        assert_eq!((callers.join().unwrap(), runs()), (vec![1; 16], 1));
    });
}

#[test]
fn tasks_share_one_run() {
    on(ALL, || {
        let first = GATE.drive_to(held_async(0));
        let mut waiters = [(); 8].map(|()| Box::pin(held_async(0)));
        assert!(waiters.iter_mut().all(|waiter| poll(waiter).is_pending()));
        GATE.open();
        assert_eq!(
            (block_on(first), waiters.map(block_on), runs()),
            (1, [1; 8], 1)
        );
    });
}

#[test]
fn other_keys_never_wait() {
    on(ALL, || {
        static MEETING: Barrier = Barrier::new(2);
        #[cached]
        fn meet(key: usize) -> usize {
            MEETING.wait();
            key
        }
        assert_eq!(together(2, meet), [0, 1]);
    });
}

#[test]
fn a_waiter_takes_over_from_a_panic() {
    on(ALL, || {
        #[cached]
        fn f() -> u32 {
            let run = run_holding(1);
            assert!(run > 1, "the first run fails");
            run
        }
        let first = thread::spawn(f);
        GATE.await_arrival();
        let waiters = thread::spawn(|| together(4, |_| f()));
        GATE.open();
        assert!(first.join().is_err());
        assert_eq!((waiters.join().unwrap(), runs()), (vec![2; 4], 2));
    });
}

#[test]
fn a_waiter_takes_over_from_a_dropped_future() {
    on(ALL, || {
        let first = GATE.drive_to(held_async(0));
        let mut waiter = Box::pin(held_async(0));
        assert!(poll(&mut waiter).is_pending());
        drop(first);
        assert_eq!((block_on(waiter), block_on(held_async(0))), (2, 2));
    });
}

#[test]
fn a_dropped_waiter_disturbs_nobody() {
    on(ALL, || {
        let first = GATE.drive_to(held_async(0));
        assert!(poll(&mut Box::pin(held_async(0))).is_pending());
        GATE.open();
        assert_eq!((block_on(first), block_on(held_async(0))), (1, 1));
    });
}

#[test]
fn an_error_goes_to_its_own_caller_only() {
    on(ALL, || {
        #[cached]
        async fn f() -> Result<u32, u32> {
            match run_holding_async(1).await {
                1 => Err(1),
                run => Ok(run),
            }
        }
        let first = GATE.drive_to(f());
        let mut waiter = Box::pin(f());
        assert!(poll(&mut waiter).is_pending());
        GATE.open();
        assert_eq!((block_on(first), block_on(waiter)), (Err(1), Ok(2)));
    });
}

#[test]
fn a_body_may_ask_for_its_own_key() {
    on(ALL, || {
        #[cached(skip(again), single_flight = "1 hour")]
        fn f(again: bool) -> u32 {
            if again { f(false) + 10 } else { run() }
        }
        #[cached(skip(again), single_flight = "1 hour")]
        async fn g(again: bool) -> u32 {
            if again {
                Box::pin(g(false)).await + 10
            } else {
                run()
            }
        }
        assert_eq!(
            (f(true), f(false), block_on(g(true)), block_on(g(false))),
            (11, 11, 12, 12)
        );
    });
}

#[test]
fn two_threads_may_compute_each_others_keys() {
    on(ALL, || {
        static MEETING: Barrier = Barrier::new(2);
        #[cached(skip(is_outer), single_flight = "1 hour")]
        fn f(key: usize, is_outer: bool) -> usize {
            if is_outer {
                MEETING.wait();
                f(1 - key, false);
            }
            key
        }
        assert_eq!(together(2, |key| f(key, true)), [0, 1]);
    });
}

#[test]
fn an_expired_async_entry_is_computed_again_without_a_hang() {
    on(ALL, || {
        #[cached(expires_in = 10)]
        async fn f() -> u32 {
            run()
        }
        assert_eq!(
            [0, 0, 10, 0].map(|wait| {
                advance(wait);
                block_on(f())
            }),
            [1, 1, 2, 2]
        );
    });
}

#[test]
fn it_can_be_turned_off() {
    on(ALL, || {
        static MEETING: Barrier = Barrier::new(2);
        #[cached(single_flight = false)]
        fn f() -> u32 {
            MEETING.wait();
            run()
        }
        assert_eq!(together(2, |_| f()), [1, 2]);
        assert!(f() <= 2);
    });
}

#[cached(single_flight = "1 hour")]
fn patient() -> String {
    pause_if_peer();
    ran(if is_peer() { "peer's" } else { "own" }.to_owned())
}

#[test]
fn a_caller_gets_the_value_of_the_process_that_was_first() {
    with_peers(
        SHARED,
        |_| patient(),
        || {
            let mut peer = Peer::start();
            assert_eq!(peer.ask("call"), "computing");
            let waiter = thread::spawn(patient);
            assert_eq!(peer.ask("go on"), "peer's");
            assert_eq!((waiter.join().unwrap(), runs()), ("peer's".into(), 0));
        },
    );
}

#[test]
fn a_caller_takes_over_from_a_killed_process() {
    with_peers(
        SHARED,
        |_| patient(),
        || {
            let mut peer = Peer::start();
            assert_eq!(peer.ask("call"), "computing");
            let waiter = thread::spawn(patient);
            drop(peer);
            assert_eq!(waiter.join().unwrap(), "own");
        },
    );
}

#[cached(single_flight = "20 ms")]
async fn impatient() -> bool {
    pause_if_peer();
    is_peer()
}

#[test]
fn the_wait_for_another_process_is_bounded() {
    with_peers(
        SHARED,
        |_| block_on(impatient()).to_string(),
        || {
            let mut stuck = Peer::start();
            assert_eq!(stuck.ask("call"), "computing");
            assert!(!block_on(impatient()));
        },
    );
}

/// On Windows, a file that is open can keep its name after it is removed.
#[cfg(not(target_family = "wasm"))]
#[test]
fn a_lease_whose_file_is_still_open_can_be_taken_again() {
    static KEPT_OPEN: std::sync::Mutex<Vec<std::fs::File>> = std::sync::Mutex::new(Vec::new());

    fn lease() -> Option<std::path::PathBuf> {
        let mut paths = files().into_iter();
        paths.find(|path| path.extension().is_some_and(|it| it == "lease"))
    }
    #[cached(num_uses = 1)]
    fn opens_its_lease() {
        let file = std::fs::File::open(lease().unwrap()).unwrap();
        KEPT_OPEN.lock().unwrap().push(file);
    }
    on(&["file"], || {
        for count in 1..=2 {
            opens_its_lease();
            assert_eq!((KEPT_OPEN.lock().unwrap().len(), lease()), (count, None));
        }
    });
}
