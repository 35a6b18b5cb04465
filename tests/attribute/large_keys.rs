//! A large argument is digested as it is read, and is never copied.

use std::collections::{BTreeMap, HashMap};

use crate::allocation::with_peak;
use crate::stage::*;

const SIZE: usize = 4 << 20;

#[test]
fn it_adds_less_than_a_tenth_of_its_size_to_the_heap() {
    #[cached]
    fn f<T: Serialize>(_argument: &T) -> u32 {
        run()
    }
    #[cached(secret(_text))]
    fn hidden(_text: &str) -> u32 {
        run()
    }
    #[track_caller]
    fn check(call: impl Fn() -> u32) {
        let expected = runs() + 1;
        for (run, peak) in [with_peak(&call), with_peak(&call)] {
            assert_eq!(run, expected);
            assert!(peak < SIZE / 10, "{peak}");
        }
    }
    on(&["file"], || {
        let (floats, bytes, text) = (vec![0.5f32; SIZE / 4], vec![200u8; SIZE], "x".repeat(SIZE));
        let parts = || text.as_bytes().chunks(4096).enumerate();
        let (unsorted, sorted): (HashMap<_, _>, BTreeMap<_, _>) =
            (parts().collect(), parts().collect());
        check(|| f(&floats));
        check(|| f(&bytes));
        check(|| f(&text));
        check(|| f(&unsorted));
        check(|| f(&sorted));
        check(|| hidden(&text));
    });
}

#[test]
fn every_way_to_its_entry_finds_the_same_one() {
    #[cached(controls)]
    fn plain(_text: &str) -> u32 {
        run()
    }
    // Its controls need the whole key, for the other instantiations.
    #[cached(controls)]
    fn generic<T: Serialize + ?Sized>(_text: &T) -> u32 {
        run()
    }
    on(ALL, || {
        let (text, other) = ("x".repeat(200_000), "x".repeat(199_999) + "y");
        assert_eq!([plain(&text), plain(&text), plain(&other)], [1, 1, 2]);
        assert_eq!(plain_peek(&text), Some(1));
        plain_invalidate(&text).unwrap();
        assert_eq!([plain(&text), plain(&other)], [3, 2]);

        assert_eq!([generic(&*text), generic(&*text)], [4, 4]);
        assert_eq!(generic_peek(&*text), Some(4));
        generic_invalidate(&text).unwrap();
        assert_eq!(generic(&*text), 5);
    });
}

#[test]
fn a_function_that_stays_in_memory_for_lack_of_serde_hits_from_its_second_call() {
    #[derive(Clone)]
    struct Opaque(u32);
    #[cached]
    fn f(_text: &str) -> Opaque {
        Opaque(run())
    }
    on(&["file"], || {
        let text = "x".repeat(200_000);
        assert_eq!([f(&text).0, f(&text).0, faults().len() as u32], [1, 1, 1]);
    });
}

#[test]
fn a_refresh_in_the_background_has_the_same_key() {
    #[cached(expires_in = 10, stale_while_revalidate = 100)]
    fn f(_text: String) -> u32 {
        run()
    }
    on(BOTH, || {
        let call = || f("x".repeat(200_000));
        call();
        advance(10);
        assert_eq!(call(), 1);
        chi::finish("1 min").unwrap();
        assert_eq!((call(), runs()), (2, 2));
    });
}
