//! Refreshes in the background.

use crate::stage::*;

#[test]
fn a_late_hit_starts_one_refresh_and_nobody_waits() {
    on(ALL, || {
        #[cached(expires_in = 10, refresh_ahead = 0.8)]
        fn f(name: &str) -> String {
            format!("{name}{}", run_holding(2))
        }
        assert_eq!(f("v"), "v1");
        advance(7);
        assert_eq!((f("v"), runs()), ("v1".into(), 1));
        advance(1);
        assert_eq!(f(&String::from("v")), "v1");
        GATE.await_arrival();
        assert_eq!(together(10, |_| f("v")), ["v1"; 10]);
        GATE.open();
        until(|| f("v") == "v2");
        assert_eq!(runs(), 2);
    });
}

#[test]
fn a_method_is_refreshed_on_a_copy_of_self() {
    on(BOTH, || {
        #[derive(Clone, Debug, Serialize)]
        struct Feed {
            name: String,
        }
        impl Feed {
            #[cached(expires_in = 10, refresh_ahead = 0.5)]
            fn latest(&self, parts: &[u8]) -> String {
                format!("{} {} {}", self.name, parts.len(), run())
            }
            #[cached(expires_in = 10, refresh_ahead = 0.5)]
            fn describe(&self) -> String {
                format!("{{self}} is {self:?}")
            }
        }
        let feed = Feed {
            name: "news".into(),
        };
        assert_eq!(feed.latest(&[1]), "news 1 1");
        assert_eq!(feed.describe(), r#"{self} is Feed { name: "news" }"#);
        advance(5);
        until(|| feed.latest(&[1]) == "news 1 2");
    });
}

#[cached(expires_in = 10, refresh_ahead = 0.5, cache_err, controls)]
async fn fresh(fails_at: u32) -> Result<u32, u32> {
    Some(run_holding_async(9).await)
        .filter(|run| *run != fails_at)
        .ok_or(fails_at)
}

#[test]
fn the_spawner_is_given_one_refresh_at_a_time() {
    on(ALL, || {
        let refreshes = refreshes();
        assert_eq!(block_on(fresh(0)), Ok(1));
        advance(5);
        assert_eq!((block_on(fresh(0)), block_on(fresh(0))), (Ok(1), Ok(1)));
        assert_eq!(refreshes.try_iter().map(block_on).count(), 1);
        advance(4);
        assert_eq!(
            (block_on(fresh(0)), refreshes.try_iter().count()),
            (Ok(2), 0)
        );
    });
}

#[test]
fn a_dropped_or_failed_refresh_leaves_the_value_and_is_tried_again() {
    on(ALL, || {
        let refreshes = refreshes();
        assert_eq!(block_on(fresh(2)), Ok(1));
        advance(5);
        for finish in [drop, block_on, block_on] {
            assert_eq!(block_on(fresh(2)), Ok(1));
            finish(refreshes.try_recv().unwrap());
        }
        assert_eq!(block_on(fresh(2)), Ok(3));
    });
}

#[test]
fn an_invalidation_beats_a_refresh_that_is_under_way() {
    on(ALL, || {
        let refreshes = refreshes();
        (0..7).for_each(|_| _ = run());
        assert_eq!(block_on(fresh(0)), Ok(8));
        advance(5);
        assert_eq!(block_on(fresh(0)), Ok(8));
        let refresh = GATE.drive_to(refreshes.try_recv().unwrap());
        block_on(fresh_invalidate(0)).unwrap();
        GATE.open();
        block_on(refresh);
        assert_eq!(block_on(fresh_peek(0)), None);
    });
}

#[test]
fn a_refresh_runs_on_tokio_if_its_caller_does() {
    on(BOTH, || {
        #[cached(expires_in = 10, refresh_ahead = 0.5)]
        async fn f() -> (u32, bool) {
            (run(), tokio::runtime::Handle::try_current().is_ok())
        }
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(async {
                f().await;
                advance(5);
                while f().await.0 == 1 {
                    tokio::task::yield_now().await;
                }
                assert_eq!(f().await, (2, true));
            });
        advance(5);
        until(|| block_on(f()) == (3, false));
    });
}

#[test]
fn a_panic_in_a_refresh_reaches_no_caller() {
    on(BOTH, || {
        #[cached(expires_in = 10, refresh_ahead = 0.5)]
        fn f() -> u32 {
            let run = run();
            assert_ne!(run, 2);
            run
        }
        f();
        advance(5);
        until(|| f() == 3);
    });
}
