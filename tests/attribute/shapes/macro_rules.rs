//! Functions that `macro_rules!` makes.

use crate::stage::*;

macro_rules! scaled {
    ($name:ident($argument:ident: $type:ty) -> $output:ty, $factor:expr, $lifetime:expr) => {
        #[cached(ns = "scaled", expires_in = $lifetime, controls)]
        fn $name($argument: $type, n: u32) -> $output {
            ran(Ok($argument.len() as u32 * $factor + n))
        }
    };
}

scaled!(double(text: &str) -> Result<u32, ()>, 1 + 1, "1 min");
scaled!(triple(n: &str) -> Result<u32, ()>, 3, 60);

#[test]
fn each_expansion_is_a_function_of_its_own() {
    on(BOTH, || {
        for _ in 0..2 {
            assert_eq!(
                (double("ab", 1), triple("ab", 1), triple("a", 1)),
                (Ok(5), Ok(7), Ok(4))
            );
        }
        assert_eq!((runs(), double_peek("ab", 1)), (3, Some(Ok(5))));
    });
}

#[test]
fn the_body_and_the_options_may_come_from_the_caller() {
    on(BOTH, || {
        macro_rules! memoized {
    ($name:ident($($argument:ident),*) [$($option:tt)*] $body:block) => {
        #[cached($($option)*)]
        fn $name($($argument: u32),*) -> u32 $body
    };
}
        memoized!(first(a, b) [key = a] { ran(a + b) });
        assert_eq!((first(1, 2), first(1, 5), runs()), (3, 3, 1));
    });
}

#[test]
fn an_expression_that_is_passed_in_keeps_its_precedence() {
    on(MEMORY, || {
        macro_rules! doubled {
            ($name:ident, $sum:expr, $($option:tt)*) => {
                #[cached(num_uses = $sum * 2, $($option)*)]
                fn $name() -> (i32, Vec<i32>, String) { ran(($sum * 2, vec![$sum * 2], format!("{}", $sum * 2))) }
            };
        }
        doubled!(plain, 1 + 1,);
        doubled!(controlled, 1 + 1, controls);
        #[derive(Clone)]
        struct Number;
        macro_rules! refreshed {
            ($sum:expr) => {
                #[cached(key = (), refresh_ahead = 0.5, expires_in = 10)]
                fn text(&self) -> String {
                    format!("{}", $sum * 2)
                }
            };
        }
        impl Number {
            refreshed!(1 + 1);
        }
        for function in [plain, controlled].repeat(4) {
            assert_eq!(function(), (4, vec![4], "4".into()));
        }
        assert_eq!((runs(), Number.text()), (2, "4".into()));
    });
}
