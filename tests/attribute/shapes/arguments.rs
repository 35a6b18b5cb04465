//! Patterns, `mut` and `cfg` on parameters, and when arguments are dropped.

use std::cell::RefCell;

use crate::stage::*;

#[derive(Serialize)]
struct Point {
    x: u32,
    y: u32,
}

#[test]
fn a_pattern_is_keyed_by_the_whole_argument() {
    on(BOTH, || {
        #[cached]
        fn sum(
            (a, _): (u32, u32),
            &Point { x, .. }: &Point,
            [ref mut b, _]: [u32; 2],
            _: u8,
            mut c: u32,
        ) -> u32 {
            *b += 1;
            c += *b;
            ran(a + x + c)
        }
        let call = |hidden, last| sum((1, hidden), &Point { x: 2, y: 0 }, [3, 0], last, 4);
        assert_eq!((call(0, 0), call(0, 0), runs()), (11, 11, 1));
        assert_eq!((call(1, 0), call(0, 1), runs()), (11, 11, 3));
    });
}

#[test]
fn skip_and_key_reach_into_a_pattern() {
    on(BOTH, || {
        #[cached(skip(y), controls)]
        fn skipped(Point { x, y }: Point) -> u32 {
            x + y
        }
        #[cached(key = name)]
        fn keyed((name, mut rest): (String, String)) -> String {
            rest.push('!');
            name + &rest
        }
        assert_eq!(
            (skipped(Point { x: 1, y: 1 }), skipped(Point { x: 1, y: 5 })),
            (2, 2)
        );
        assert_eq!(keyed(("a".into(), "b".into())), "ab!");
        assert_eq!(keyed(("a".into(), "c".into())), "ab!");
    });
}

#[test]
fn a_parameter_may_be_configured_away() {
    on(BOTH, || {
        #[cached]
        fn plain(#[cfg(not(test))] absent: Missing, #[cfg(test)] (a, b): (u32, u32)) -> u32 {
            ran(a + b)
        }
        #[cached(controls, refresh_ahead = 0.5, expires_in = 60)]
        fn controlled(#[cfg(not(test))] absent: &impl Missing, #[cfg(test)] text: &str) -> usize {
            ran(text.len())
        }
        assert_eq!(
            (
                plain((1, 2)),
                plain((1, 2)),
                controlled("a"),
                controlled("a"),
                runs()
            ),
            (3, 3, 1, 1, 2)
        );
    });
}

struct Noisy<'a>(char, &'a RefCell<String>);

impl Drop for Noisy<'_> {
    fn drop(&mut self) {
        self.1.borrow_mut().push(self.0);
    }
}

macro_rules! order_of_drops {
    ($(#[$attribute:meta])? $($asyncness:ident)?; $finish:path) => {{
        $(#[$attribute])?
        $($asyncness)? fn f(a: Noisy<'_>, _b: Noisy<'_>, (c, _): (Noisy<'_>, Noisy<'_>), _: Noisy<'_>) -> char {
            let _local = Noisy('l', a.1);
            Noisy('t', c.1).0
        }
        let log = RefCell::default();
        let [a, b, c, d, e] = ['a', 'b', 'c', 'd', 'e'].map(|name| Noisy(name, &log));
        $finish(f(a, b, (c, d), e));
        log.take()
    }};
}

#[test]
fn arguments_are_dropped_in_the_usual_order() {
    on(MEMORY, || {
        assert_eq!(
            order_of_drops!(#[cached(key = ())]; std::convert::identity),
            order_of_drops!(; std::convert::identity)
        );
        assert_eq!(
            order_of_drops!(#[cached(key = (), controls)]; std::convert::identity),
            "tlecdba"
        );
        assert_eq!(
            order_of_drops!(#[cached(key = ())] async; block_on),
            order_of_drops!(async; block_on)
        );
    });
}

#[test]
fn a_hit_drops_its_arguments() {
    on(MEMORY, || {
        #[cached(key = ())]
        fn name(noisy: Noisy<'_>) -> char {
            noisy.0
        }
        let log = RefCell::default();
        assert_eq!((name(Noisy('a', &log)), name(Noisy('b', &log))), ('a', 'a'));
        assert_eq!(log.take(), "ab");
    });
}
