//! Isolation, `CHI_DISABLE` and the null driver.

use chi::testing::isolate;

use crate::stage::*;

#[cached(ns = "switched", expires_in = 10, controls)]
fn f() -> u32 {
    run()
}

#[test]
fn isolated_scopes_share_no_entries_and_write_no_files() {
    on(ALL, || {
        let results = together(2, |_| {
            let _test = isolate();
            (f(), f())
        });
        assert_eq!((results, files().len()), (vec![(1, 1), (2, 2)], 0));
    });
}

#[test]
fn an_isolated_scope_has_its_own_clock_and_leaves_the_real_cache_alone() {
    on(ALL, || {
        assert_eq!(f(), 1);
        let test = isolate();
        assert_eq!((f(), f()), (2, 2));
        test.clock().advance(std::time::Duration::from_secs(10));
        assert_eq!(
            (f(), std::thread::spawn(test.share(f)).join().unwrap()),
            (3, 3)
        );
        chi::cache("switched").unwrap().clear().unwrap();
        assert_eq!(f_peek(), None);
        f_clear().unwrap();
        drop(test);
        assert_eq!(f(), 1);
    });
}

fn try_everything(_: &str) -> String {
    format!(
        "{:?}",
        (
            f(),
            f(),
            f_prime(9),
            f_peek(),
            f_refresh(),
            f_invalidate(),
            f_clear()
        )
    )
}

const UNCACHED: &str = "(1, 2, Ok(()), None, 3, Ok(()), Ok(()))";

#[test]
fn disabled_functions_run_every_time_and_write_no_files() {
    with_peers(ALL, try_everything, || {
        assert_eq!(Peer::with(&[("CHI_DISABLE", "1")]).ask("try"), UNCACHED);
        assert_eq!(files().len(), 0);
        assert!(
            Peer::with(&[("CHI_DISABLE", "0")])
                .ask("try")
                .starts_with("(1, 1,")
        );
    });
}

#[test]
fn the_null_driver_stores_nothing() {
    on(&["null"], || {
        assert_eq!((try_everything(""), files().len()), (UNCACHED.into(), 0));
    });
}
