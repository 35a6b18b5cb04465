//! Type and const generics.

use std::marker::PhantomData;
use std::str::FromStr;

use serde::de::DeserializeOwned;

use crate::stage::*;

#[cached]
fn width<T>() -> usize
where
    T: Copy,
{
    ran(size_of::<T>())
}

#[cached]
async fn scaled<T, const N: usize>() -> usize {
    ran(size_of::<T>() * N)
}

struct Holder<T>(PhantomData<T>);

impl<T> Holder<T> {
    #[cached(controls)]
    fn width() -> usize
    where
        T: Copy,
    {
        ran(size_of::<T>())
    }
}

#[test]
fn each_type_argument_has_its_own_entries() {
    on(ALL, || {
        assert_eq!(
            [width::<u8>(), width::<u64>(), width::<u8>(), width::<u64>()],
            [1, 8, 1, 8]
        );
        assert_eq!(runs(), 2);
    });
}

fn all_widths(order: &str) -> String {
    let calls: [fn() -> usize; 7] = [
        width::<u8>,
        width::<u16>,
        Holder::<u32>::width,
        Holder::<u64>::width,
        || block_on(scaled::<u8, 3>()),
        || block_on(scaled::<u8, 5>()),
        || block_on(scaled::<u16, 3>()),
    ];
    let mut widths: Vec<_> = match order {
        "forwards" => calls.iter().map(|call| call()).collect(),
        _ => calls.iter().rev().map(|call| call()).collect(),
    };
    widths.insert(0, runs() as usize);
    format!("{widths:?}")
}

#[test]
fn another_process_finds_each_instantiation_in_any_order() {
    with_peers(SHARED, all_widths, || {
        assert_eq!(all_widths("forwards"), "[7, 1, 2, 4, 8, 3, 5, 6]");
        assert_eq!(Peer::start().ask("backwards"), "[0, 6, 5, 3, 8, 4, 2, 1]");
    });
}

#[test]
fn a_generic_result_needs_clone_or_serde() {
    on(MEMORY, || {
        #[cached]
        fn cloned<T: FromStr + Clone + Send + Sync + 'static>(text: &str) -> Result<T, T::Err> {
            ran(text.parse())
        }
        #[cached]
        fn encoded<T: FromStr + Serialize + DeserializeOwned>(text: &str) -> Option<T> {
            ran(text.parse().ok())
        }
        for _ in 0..2 {
            assert_eq!((cloned("7"), cloned("7")), (Ok(7_u8), Ok(7.0_f32)));
            assert_eq!((encoded("7"), encoded("7")), (Some(7_u8), Some('7')));
        }
        assert_eq!(runs(), 4);
    });
}

#[test]
fn an_argument_may_be_unsized() {
    on(BOTH, || {
        #[cached(controls)]
        fn size<T: Serialize + ?Sized>(value: &T) -> usize {
            ran(size_of_val(value))
        }
        assert_eq!(
            (size("abc"), size(&[1_u16, 2][..]), size("abc"), runs()),
            (3, 4, 3, 2)
        );
    });
}

#[test]
fn types_that_print_alike_keep_apart() {
    on(BOTH, || {
        let narrow = {
            #[derive(Clone, Copy)]
            struct Local;
            width::<Local>()
        };
        let wide = {
            #[derive(Clone, Copy)]
            struct Local {
                _field: u32,
            }
            width::<Local>()
        };
        assert_eq!((narrow, wide), (0, 4));
    });
}
