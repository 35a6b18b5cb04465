//! What to store, and for how long.

use crate::stage::*;

#[test]
fn cache_if_sees_the_ok_value() {
    on(ALL, || {
        #[cached(cache_if = |run| *run > 1)]
        fn f() -> Result<u32, ()> {
            Ok(run())
        }
        assert_eq!([f(), f(), f()], [Ok(1), Ok(2), Ok(2)]);
    });
}

#[test]
fn a_hook_may_be_a_function() {
    on(MEMORY, || {
        fn is_long(text: &str) -> bool {
            text.len() > 1
        }
        #[cached(cache_if = is_long, weigher = str::len, expires_with = lifetime)]
        fn f(text: &str) -> String {
            ran(text.to_owned())
        }
        fn lifetime<T>(_: &T) -> &'static str {
            "1 min"
        }
        assert_eq!(
            (["a", "a", "bb", "bb"].map(f).concat(), runs()),
            ("aabbbb".into(), 3)
        );
    });
}

#[test]
fn expire_if_judges_each_hit() {
    on(ALL, || {
        #[cached(expire_if = |entry| entry.value::<u32>().unwrap() == 1 || entry.age().as_secs() > 5)]
        fn f() -> u32 {
            run()
        }
        assert_eq!(
            [0, 0, 5, 1].map(|wait| {
                advance(wait);
                f()
            }),
            [1, 2, 2, 3]
        );
    });
}

#[test]
fn expires_with_takes_the_lifetime_from_the_result() {
    on(ALL, || {
        #[cached(expires_with = |(seconds, _)| *seconds, expires_in = 1)]
        fn lease(seconds: u64) -> (u64, u32) {
            (seconds, run())
        }
        assert_eq!((lease(5).1, lease(60).1), (1, 2));
        advance(6);
        assert_eq!((lease(5).1, lease(60).1), (3, 2));
    });
}

#[test]
fn none_can_be_left_out() {
    on(ALL, || {
        #[cached(cache_none = false)]
        fn f() -> Result<Option<u32>, ()> {
            Ok(Some(run()).filter(|run| *run > 1))
        }
        assert_eq!([f(), f(), f()], [Ok(None), Ok(Some(2)), Ok(Some(2))]);
    });
}

#[test]
fn errors_and_none_can_have_a_lifetime_of_their_own() {
    on(ALL, || {
        #[cached(cache_err, negative_expires_in = 5, expires_in = 60)]
        fn f() -> Result<Option<u32>, String> {
            match run() {
                1 => Err("down".into()),
                2 => Ok(None),
                run => Ok(Some(run)),
            }
        }
        let calls = [0, 4, 1, 4, 1, 59].map(|wait| {
            advance(wait);
            f()
        });
        assert_eq!(
            calls,
            [
                Err("down".into()),
                Err("down".into()),
                Ok(None),
                Ok(None),
                Ok(Some(3)),
                Ok(Some(3))
            ]
        );
    });
}

#[test]
fn the_weigher_says_what_a_value_costs() {
    on(MEMORY, || {
        #[cached(max_size = "1 MB", weigher = |weight| *weight, controls)]
        fn f(weight: u32) -> u32 {
            weight
        }
        let weights = [400_000, 400_001, 400_002].map(f);
        assert_eq!(
            weights.map(|weight| f_peek(weight).is_some()),
            [false, true, true]
        );
    });
}
