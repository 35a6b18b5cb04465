//! Other attributes, and the lints that the body would raise by itself.

#![deny(unfulfilled_lint_expectations, unused)]

use crate::stage::*;

#[test]
fn built_in_attributes_stay() {
    on(MEMORY, || {
        #[cached]
        #[inline]
        #[must_use]
        #[track_caller]
        fn plain(n: u32) -> u32 {
            #![allow(unused_mut)]
            let mut n = n;
            ran(n)
        }
        #[must_use]
        #[cached(controls)]
        #[track_caller]
        #[deprecated]
        fn controlled() -> u32 {
            run()
        }
        #[expect(deprecated)]
        let twice = (controlled(), controlled());
        assert_eq!((twice, plain(5), plain(5), runs()), ((1, 1), 5, 5, 2));
    });
}

#[test]
fn the_bodys_own_warnings_are_still_raised() {
    on(MEMORY, || {
        #[cached]
        #[expect(unused_variables)]
        fn ignores(n: u32) -> u32 {
            run()
        }
        #[cached]
        async fn changes_nothing(
            #[expect(unused_mut)] mut n: u32,
            #[expect(unused_variables)] m: u32,
        ) -> u32 {
            n
        }
        #[cached(controls)]
        #[expect(unused_variables)]
        fn controlled(n: u32, #[expect(unused_mut)] mut m: u32) -> u32 {
            m
        }
        assert_eq!(
            (
                ignores(1),
                ignores(2),
                block_on(changes_nothing(3, 0)),
                controlled(0, 4)
            ),
            (1, 2, 3, 4)
        );
    });
}

#[test]
fn an_attribute_macro_may_stand_above_or_below() {
    on(BOTH, || {
        #[tracing::instrument(skip(_secret))]
        #[cached(controls)]
        fn above(n: u32, _secret: &str) -> u32 {
            ran(n)
        }
        #[cached(controls)]
        #[tracing::instrument(skip(_secret), fields(next = n + 1), err)]
        fn below(n: u32, _secret: &str) -> Result<u32, String> {
            ran(Ok(n))
        }
        #[tracing::instrument(ret)]
        #[cached]
        async fn async_above(n: u32) -> u32 {
            ran(n)
        }
        #[cached(controls)]
        #[tracing::instrument]
        async fn async_below(n: u32) -> u32 {
            ran(n)
        }
        for _ in 0..2 {
            assert_eq!(
                (
                    above(1, ""),
                    below(2, ""),
                    block_on(async_above(3)),
                    block_on(async_below(4))
                ),
                (1, Ok(2), 3, 4)
            );
        }
        assert_eq!(
            (runs(), below_peek(2, ""), block_on(async_below_peek(4))),
            (4, Some(Ok(2)), Some(4))
        );
    });
}
