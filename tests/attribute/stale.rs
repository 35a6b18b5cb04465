//! `busy_lock` and `stale_if_error`.

use std::thread;

use crate::stage::*;

fn fails_after(good: u32) -> Result<u32, u32> {
    let run = run();
    if run <= good { Ok(run) } else { Err(run) }
}

#[test]
fn while_one_caller_recomputes_ten_get_the_old_value() {
    on(ALL, || {
        #[cached(expires_in = 10, busy_lock = 30)]
        fn f() -> u32 {
            run_holding(2)
        }
        f();
        advance(11);
        let recomputing = thread::spawn(f);
        GATE.await_arrival();
        assert_eq!(together(10, |_| f()), [1; 10]);
        GATE.open();
        assert_eq!((recomputing.join().unwrap(), f(), runs()), (2, 2, 2));
    });
}

#[cached(expires_in = 10, busy_lock = 30)]
fn shared() -> bool {
    pause_if_peer();
    ran(is_peer())
}

#[test]
fn the_busy_lock_holds_across_processes_until_its_time_is_up() {
    with_peers(
        SHARED,
        |_| {
            advance(11);
            shared().to_string()
        },
        || {
            shared();
            advance(11);
            let mut peer = Peer::start();
            assert_eq!(peer.ask("call"), "computing");
            assert_eq!((shared(), runs()), (false, 1));
            drop(peer);
            advance(30);
            assert_eq!((shared(), runs()), (false, 2));
        },
    );
}

#[test]
fn a_failure_frees_the_busy_lock_for_the_very_next_call() {
    on(ALL, || {
        #[cached(expires_in = 10, busy_lock = 30, controls)]
        async fn f() -> Result<u32, u32> {
            fails_after(1)
        }
        assert_eq!(block_on(f()), Ok(1));
        advance(11);
        for run in (2..50).step_by(2) {
            let calls = (block_on(f()), block_on(f()), block_on(f_peek()));
            assert_eq!(calls, (Err(run), Err(run + 1), None));
        }
    });
}

#[test]
fn the_last_good_value_answers_errors_for_a_time() {
    on(ALL, || {
        #[cached(expires_in = 10, stale_if_error = 60, controls)]
        fn f() -> Result<u32, u32> {
            fails_after(1)
        }
        assert_eq!(
            [0, 11, 58, 2].map(|wait| {
                advance(wait);
                f()
            }),
            [Ok(1), Ok(1), Ok(1), Err(4)]
        );
        assert_eq!(f_cache().stats().stale_hits, 2);
    });
}

#[test]
fn a_busy_lock_and_stored_errors_do_not_stretch_that_time() {
    on(ALL, || {
        #[cached(
            expires_in = 10,
            stale_if_error = 60,
            busy_lock = 600,
            cache_err,
            single_flight = false
        )]
        async fn f() -> Result<u32, u32> {
            fails_after(1)
        }
        assert_eq!(
            [0, 11, 58, 2, 1].map(|wait| {
                advance(wait);
                block_on(f())
            }),
            [Ok(1), Ok(1), Ok(1), Err(4), Err(4)]
        );
    });
}

#[test]
fn an_invalidated_value_is_never_served_stale() {
    on(ALL, || {
        #[cached(expires_in = 10, stale_if_error = 60, controls)]
        fn f() -> Result<u32, u32> {
            fails_after(1)
        }
        assert_eq!(f(), Ok(1));
        f_invalidate().unwrap();
        assert_eq!(f(), Err(2));
    });
}
