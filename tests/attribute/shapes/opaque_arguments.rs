//! `impl Trait` arguments.

use crate::stage::*;

#[test]
fn an_opaque_argument_is_keyed_by_type_and_value() {
    on(BOTH, || {
        #[cached(controls)]
        fn bits(value: impl Serialize) -> usize {
            ran(size_of_val(&value) * 8)
        }
        assert_eq!((bits(1_u8), bits(1_u32), bits(1_u8), runs()), (8, 32, 8, 2));
        assert_eq!((bits_peek(1_u32), bits_peek(2_u32)), (Some(32), None));
    });
}

#[test]
fn key_can_stand_in_for_serde() {
    on(BOTH, || {
        #[cached(key = text.as_ref())]
        fn shout(text: impl AsRef<str>) -> String {
            ran(text.as_ref().to_uppercase())
        }
        assert_eq!(
            (shout("a") + &shout("a") + &shout("b"), runs()),
            ("AAB".into(), 2)
        );
    });
}

#[test]
fn two_closures_never_share_entries() {
    on(BOTH, || {
        #[cached(skip(change))]
        fn apply(n: u32, mut change: impl FnMut(&mut u32)) -> u32 {
            let mut n = n;
            change(&mut n);
            ran(n)
        }
        for _ in 0..2 {
            assert_eq!((apply(3, |n| *n += 1), apply(3, |n| *n *= 2)), (4, 6));
        }
        assert_eq!(runs(), 2);
    });
}
