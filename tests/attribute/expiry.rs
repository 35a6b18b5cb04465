//! Lifetimes and size limits.

use std::time::Duration;

use crate::stage::*;

#[test]
fn a_lifetime_from_start_up_is_exact_to_the_millisecond() {
    on(ALL, || {
        #[cached(expires_in = Duration::from_millis("250".parse()?))]
        fn f() -> u32 {
            run()
        }
        assert_eq!(f(), 1);
        CLOCK.advance(Duration::from_millis(249));
        assert_eq!(f(), 1);
        CLOCK.advance(Duration::from_millis(2));
        assert_eq!(f(), 2);
    });
}

#[test]
fn the_longest_duration_and_never_mean_never_and_now_means_at_once() {
    on(ALL, || {
        #[cached(expires_in = Duration::MAX, stale_if_error = Duration::MAX, refresh_ahead = 0.9)]
        fn longest() -> Result<u32, ()> {
            Ok(run())
        }
        #[cached(lifetime = "never")]
        fn never() -> u32 {
            run()
        }
        #[cached(expires_in = "now")]
        fn now() -> u32 {
            run()
        }
        assert_eq!((longest(), never()), (Ok(1), 2));
        advance(100 * 365 * 86_400);
        assert_eq!((longest(), never(), now(), now()), (Ok(1), 2, 3, 4));
    });
}

#[test]
fn expires_at_ends_every_entry_at_one_time() {
    on(ALL, || {
        #[cached(expires_at = CLOCK.now() + Duration::from_secs(10))]
        fn f(_key: u8) -> u32 {
            run()
        }
        assert_eq!(f(0), 1);
        advance(9);
        assert_eq!((f(0), f(1)), (1, 2));
        advance(1);
        assert_eq!((f(0), f(1)), (3, 4));
    });
}

#[test]
fn an_idle_entry_lives_while_it_is_used_up_to_its_lifetime() {
    on(ALL, || {
        #[cached(expires_idle = "10 s", expires_in = "25 s")]
        fn f() -> u32 {
            run()
        }
        assert_eq!(
            [0, 9, 9, 9, 10].map(|wait| {
                advance(wait);
                f()
            }),
            [1, 1, 1, 2, 3]
        );
    });
}

#[test]
fn variance_expires_some_entries_early_and_none_before_its_window() {
    on(BOTH, || {
        #[cached(expires_in = "100 s", expires_variance = 0.5)]
        fn f(_key: u32) -> u32 {
            run()
        }
        let runs_after = |wait| {
            advance(wait);
            (0..100).for_each(|key| _ = f(key));
            runs()
        };
        assert_eq!((runs_after(0), runs_after(49)), (100, 100));
        assert!((101..200).contains(&runs_after(26)));
    });
}

#[cached(expires_in = std::env::var("LIFETIME").unwrap_or("10 s".into()), controls)]
fn configured(_key: &str) -> bool {
    is_peer()
}

#[test]
fn a_lowered_lifetime_holds_for_entries_that_were_stored_before() {
    with_peers(
        SHARED,
        |key| configured(key).to_string(),
        || {
            let mut earlier_build = Peer::with(&[("LIFETIME", "never")]);
            assert_eq!(
                [earlier_build.ask("read"), earlier_build.ask("unread")],
                ["true", "true"]
            );
            advance(9);
            assert!(configured("read"));
            advance(1);
            assert_eq!(
                (
                    configured_peek("unread"),
                    configured("read"),
                    configured("unread")
                ),
                (None, false, false)
            );
        },
    );
}

#[test]
fn the_entry_limit_evicts_only_the_least_recently_used() {
    on(&["memory", "raw_memory"], || {
        #[cached(max_entries = 100, controls)]
        fn f(_key: u32) -> u32 {
            run()
        }
        (0..100).chain([0, 100]).for_each(|key| _ = f(key));
        assert_eq!(
            Vec::from_iter((0..=100).filter(|&key| f_peek(key).is_none())),
            [1]
        );
    });
}

#[test]
fn a_value_over_the_size_limit_is_returned_and_evicts_nothing() {
    on(BOTH, || {
        #[cached(max_size = "2k")]
        fn bytes(length: usize) -> String {
            ran("x".repeat(length))
        }
        assert_eq!(
            (
                [10, 5000, 5000, 10].map(|length| bytes(length).len()),
                runs()
            ),
            ([10, 5000, 5000, 10], 3)
        );
    });
}

#[test]
fn keys_that_never_come_back_do_not_pile_up() {
    on(MEMORY, || {
        #[cached(expires_in = "1 s", controls)]
        fn f(key: u32) -> u32 {
            key
        }
        for key in 0..100_000 {
            f(key);
            CLOCK.advance(Duration::from_millis(10));
        }
        assert!(f_cache().get_entry_count().unwrap() < 1000);
    });
}

#[test]
fn hits_misses_and_evictions_are_counted() {
    on(BOTH, || {
        #[cached(max_entries = 2, max_size_reduction_factor = 1, controls)]
        fn f(key: char) -> char {
            key
        }
        assert_eq!(['a', 'a', 'b', 'c'].map(f), ['a', 'a', 'b', 'c']);
        let stats = f_cache().stats();
        assert_eq!((stats.hits, stats.misses(), stats.evictions), (1, 3, 1));
    });
}

#[test]
fn a_lifetime_that_is_set_after_the_first_call_holds_for_the_next_value() {
    on(ALL, || {
        #[cached(ns = "retuned")]
        fn f(_key: u8) -> u32 {
            run()
        }
        assert_eq!((f(0), f(1)), (1, 2));
        let cache = chi::cache("retuned").unwrap();
        cache.set_expires_in("1 min").unwrap();
        assert_eq!((f(2), f(2)), (3, 3));
        advance(61);
        assert_eq!((f(1), f(2)), (2, 4));
    });
}

#[test]
fn a_policy_sees_the_value_that_is_stored() {
    struct AsManySeconds;

    impl chi::ExpiryPolicy for AsManySeconds {
        fn on_store_entry(&self, entry: &chi::Entry, life: &mut chi::Lifespan) {
            life.set_expires_in(std::time::Duration::from_secs(entry.value().unwrap()));
        }
    }
    on(BOTH, || {
        #[cached(policy = AsManySeconds, controls)]
        fn f(seconds: u64) -> u64 {
            ran(seconds)
        }
        let cache = f_cache();
        for seconds in [5, 6] {
            f(seconds);
            cache.set(seconds, seconds).unwrap();
        }
        advance(5);
        assert_eq!([5, 6].map(f_peek), [None, Some(6)]);
        assert_eq!(
            [5, 6].map(|key| cache.is_valid(key).unwrap()),
            [false, true]
        );
    });
}
