//! `return`, `?` and recursion.

use std::error::Error;

use crate::stage::*;

#[test]
fn an_early_return_is_stored_and_a_question_mark_converts() {
    on(BOTH, || {
        #[cached]
        fn parse(text: &str) -> Result<u32, Box<dyn Error>> {
            run();
            if text.is_empty() {
                return Ok(0);
            }
            Ok(text.parse()?)
        }
        assert_eq!((parse("").unwrap(), parse("").unwrap(), runs()), (0, 0, 1));
        assert_eq!(
            (parse("x").is_err(), parse("x").is_err(), runs()),
            (true, true, 3)
        );
    });
}

#[test]
fn a_result_is_coerced_as_the_signature_says() {
    on(MEMORY, || {
        #[cached]
        async fn digits(short: bool) -> std::sync::Arc<[u8]> {
            if short {
                return std::sync::Arc::new([1]);
            }
            std::sync::Arc::new([1, 2])
        }
        assert_eq!(
            (block_on(digits(true)).len(), block_on(digits(false)).len()),
            (1, 2)
        );
    });
}

#[test]
fn a_body_may_never_reach_its_end() {
    on(MEMORY, || {
        #[cached]
        fn unwritten() -> u32 {
            panic!("not yet")
        }
        assert!(std::panic::catch_unwind(unwritten).is_err());
    });
}

#[test]
fn recursion_computes_each_argument_once() {
    on(ALL, || {
        #[cached]
        fn fib(n: u64) -> u64 {
            ran(if n < 2 { n } else { fib(n - 1) + fib(n - 2) })
        }
        assert_eq!((fib(90), runs()), (2_880_067_194_370_816_120, 91));
    });
}

#[test]
fn async_recursion_computes_each_argument_once() {
    on(BOTH, || {
        #[cached]
        async fn fib(n: u64) -> u64 {
            ran(if n < 2 {
                n
            } else {
                Box::pin(fib(n - 1)).await + Box::pin(fib(n - 2)).await
            })
        }
        assert_eq!((block_on(fib(40)), runs()), (102_334_155, 41));
    });
}

#[test]
fn a_level_of_recursion_takes_little_stack() {
    on(MEMORY, || {
        /// The address of a local at the bottom.
        #[cached(ns = "stack")]
        fn bottom(depth: u32) -> usize {
            if depth == 0 {
                std::ptr::from_ref(std::hint::black_box(&depth)).addr()
            } else {
                bottom(depth - 1)
            }
        }
        let top = bottom(0);
        chi::cache("stack").unwrap().clear().unwrap();
        let per_level = top.abs_diff(bottom(100)) / 100;
        assert!((1..2048).contains(&per_level), "{per_level} bytes");
    });
}
