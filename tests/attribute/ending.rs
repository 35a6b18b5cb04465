//! `chi::finish`, and the refreshes that never come to an end.

use std::cell::Cell;
use std::thread;

use chi::ErrorKind;

use crate::stage::*;

const HOUR: u64 = 3600;

thread_local!(static TENANT: Cell<Option<u32>> = const { Cell::new(None) });

#[cached(expires_in = 10, stale_while_revalidate = "1 day")]
fn latest() -> u32 {
    pause_if_peer();
    run_holding(2)
}

#[test]
fn finish_waits_for_a_refresh_and_leaves_chi_usable() {
    on(ALL, || {
        chi::finish(0).unwrap();
        latest();
        advance(11);
        assert_eq!(latest(), 1);
        GATE.await_arrival();
        let mut finishing = Box::pin(chi::finish_async("1 hour"));
        assert!(poll(&mut finishing).is_pending());
        GATE.open();
        block_on(finishing).unwrap();
        assert_eq!(latest(), 2);
        advance(11);
        assert_eq!(
            (latest(), chi::finish("never").is_ok(), latest()),
            (2, true, 3)
        );
        assert_eq!(chi::finish("soon").unwrap_err().kind(), ErrorKind::Config);
    });
}

/// A peer's clock is where the test's is after this.
fn expire() {
    advance(11);
}

#[test]
fn at_its_timeout_finish_fails_and_gives_up_the_lease() {
    let obey = |_: &str| (expire(), latest()).1.to_string();
    with_peers(SHARED, obey, || {
        latest();
        expire();
        latest();
        GATE.await_arrival();
        let error = chi::finish(0).unwrap_err();
        assert!(
            error.to_string().contains("refreshes under way: 1"),
            "{error}"
        );
        let mut peer = Peer::start();
        assert_eq!(peer.ask("call"), "computing");
        GATE.open();
        chi::finish("never").unwrap();
        assert_eq!(
            latest(),
            1,
            "the old value stays until the peer has a new one"
        );
    });
}

#[test]
fn a_refresh_that_is_lost_with_its_process_is_done_by_the_next_caller() {
    #[cached(expires_in = 10, stale_while_revalidate = "1 day", controls)]
    async fn f() -> u32 {
        run()
    }
    let obey = |_: &str| {
        chi::set_spawner(std::mem::forget);
        expire();
        block_on(f()).to_string()
    };
    with_peers(SHARED, obey, || {
        block_on(f());
        assert_eq!(Peer::start().ask("call"), "1");
        expire();
        let key = f_cache().get_keys().unwrap().remove(0);
        assert_eq!(
            f_cache().get_object(key).unwrap().unwrap().uses_left(),
            None
        );
        assert_eq!(block_on(f()), 2);
    });
}

#[test]
fn nobody_waits_while_another_process_is_at_the_refresh() {
    let obey = |_: &str| {
        (expire(), latest(), chi::finish("never").unwrap())
            .1
            .to_string()
    };
    with_peers(SHARED, obey, || {
        latest();
        let mut peer = Peer::start();
        assert_eq!(peer.ask("call"), "computing");
        expire();
        assert_eq!((latest(), runs()), (1, 1));
    });
}

/// Calls until the second value comes, and checks that this is soon and that each is the tenant's own.
fn expect_renewal(call: impl Fn(u32) -> Result<(u32, u32), ()>) {
    TENANT.set(Some(7));
    assert_eq!(call(1), Ok((7, 1)));
    advance(11);
    let try_once = |_| (call(2), chi::finish("never").unwrap()).0.unwrap();
    let seen = Vec::from_iter((0..5).map(try_once));
    assert!(
        seen.iter().all(|it| it.0 == 7) && seen[4].1 == 2,
        "{seen:?}"
    );
}

#[test]
fn what_needs_the_callers_thread_is_renewed_there() {
    on(BOTH, || {
        fn tenant() -> u32 {
            TENANT.get().unwrap_or(0)
        }
        #[cached(key = tenant(), expires_in = 10, stale_while_revalidate = HOUR)]
        fn other_key(edition: u32) -> Result<(u32, u32), ()> {
            Ok((tenant(), edition))
        }
        #[cached(key = tenant(), expires_in = 10, stale_if_error = HOUR, soft_timeout = HOUR)]
        fn awaited(edition: u32) -> Result<(u32, u32), ()> {
            Ok((tenant(), edition))
        }
        #[cached(key = TENANT.get().unwrap(), expires_in = 10, stale_while_revalidate = HOUR)]
        fn panicking(edition: u32) -> Result<(u32, u32), ()> {
            Ok((tenant(), edition))
        }
        #[cached(key = (), expires_in = 10, stale_while_revalidate = HOUR)]
        fn failing(edition: u32) -> Result<(u32, u32), ()> {
            Ok((TENANT.get().ok_or(())?, edition))
        }
        [other_key, awaited, panicking, failing]
            .into_iter()
            .for_each(expect_renewal);
    });
}

#[test]
fn a_caller_takes_over_the_refresh_that_its_spawner_drops() {
    on(BOTH, || {
        #[cached(expires_in = 10, stale_if_error = HOUR, soft_timeout = HOUR, controls)]
        async fn f() -> Result<u32, ()> {
            Ok(run_holding_async(2).await)
        }
        let refreshes = refreshes();
        assert_eq!(block_on(f()), Ok(1));
        advance(11);
        let caller = thread::spawn(|| block_on(f()));
        let refresh = GATE.drive_to(refreshes.recv().unwrap());
        block_on(f_invalidate()).unwrap();
        drop(refresh);
        GATE.open();
        assert_eq!(caller.join().unwrap(), Ok(2));
    });
}
