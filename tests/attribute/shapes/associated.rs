//! Associated functions.

use crate::stage::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Table(Vec<u32>);

impl Table {
    const LIFETIME: &str = "1 min";

    #[cached(expires_in = Self::LIFETIME)]
    fn of_squares(count: u32) -> Self {
        ran(Self((0..count).map(|n| n * n).collect()))
    }

    #[cached(controls)]
    fn edition() -> u32 {
        run()
    }
}

#[test]
fn a_constructor_is_cached_and_its_options_may_name_self() {
    on(BOTH, || {
        assert_eq!(Table::of_squares(3), Table(vec![0, 1, 4]));
        assert_eq!((Table::of_squares(3).0.len(), runs()), (3, 1));
        advance(60);
        assert_eq!((Table::of_squares(3).0.len(), runs()), (3, 2));
    });
}

#[test]
fn a_function_that_never_mentions_self_gets_controls() {
    on(BOTH, || {
        assert_eq!((Table::edition(), Table::edition_peek()), (1, Some(1)));
        Table::edition_clear().unwrap();
        assert_eq!(Table::edition(), 2);
    });
}

#[test]
fn a_function_that_a_macro_puts_in_an_impl_says_so() {
    on(MEMORY, || {
        macro_rules! serial {
            () => {
                #[cached(controls(Self))]
                fn serial() -> u32 {
                    run()
                }
            };
        }
        struct Device;
        impl Device {
            serial!();
        }
        assert_eq!(
            (Device::serial(), Device::serial_refresh(), Device::serial()),
            (1, 2, 2)
        );
    });
}
