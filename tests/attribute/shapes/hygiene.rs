//! The expansion needs no name of the user's, and hides none.

use crate::stage::*;

#[no_implicit_prelude]
mod bare {
    #![allow(dead_code, non_camel_case_types, non_upper_case_globals, unused_macros)]

    struct Option;
    struct Result;
    struct Some;
    struct None;
    struct Ok;
    struct Box;
    struct bool;
    struct str;
    mod core {}
    mod std {}
    mod chi {}
    const kit: () = ();
    const call: () = ();
    const value: () = ();
    macro_rules! concat {
        () => {};
    }

    #[::chi::cached(ns = "bare", controls, expires_with = |_| 60_u64, weigher = |_| 1, on_get_error = |_| ())]
    pub fn blocking((a, b): (u32, u32)) -> u32 {
        crate::stage::ran(a + b)
    }

    #[::chi::cached(controls, refresh_ahead = 0.5, expires_in = "1 min", version = 2)]
    pub async fn asynchronous(n: &u32) -> u32 {
        crate::stage::ran(*n)
    }

    ::chi::config! { namespace "bare" { max_entries = 10 } }
}

#[test]
fn no_prelude_is_needed() {
    on(MEMORY, || {
        for _ in 0..2 {
            assert_eq!(
                (
                    bare::blocking((1, 2)),
                    block_on(bare::asynchronous(&4)),
                    runs()
                ),
                (3, 4, 2)
            );
        }
    });
}

#[test]
fn arguments_may_have_any_name() {
    on(MEMORY, || {
        #[cached(controls)]
        fn sum(
            call: u32,
            kit: u32,
            primed: u32,
            arg4: u32,
            (sum, _): (u32, u32),
            sum_uncached: u32,
        ) -> u32 {
            call + kit + primed + arg4 + sum + sum_uncached
        }
        assert_eq!(sum(1, 2, 3, 4, (5, 0), 6), 21);
    });
}

#[test]
fn chi_may_be_reached_by_any_path() {
    on(MEMORY, || {
        mod facade {
            pub use chi as memo;
        }
        #[cached(crate = facade::memo, controls)]
        fn serial() -> u32 {
            run()
        }
        assert_eq!((serial(), serial()), (1, 1));
    });
}
