//! Trait impls and default methods.

use crate::stage::*;

trait Animal {
    fn legs(&self) -> u32;

    #[cached(skip(self))]
    fn shoes(&self, pairs: u32) -> u32 {
        ran(self.legs() * pairs)
    }
}

#[derive(Serialize)]
struct Hen;
#[derive(Serialize)]
struct Cow;

impl Animal for Hen {
    #[cached]
    fn legs(&self) -> u32 {
        ran(2)
    }
}

impl Animal for Cow {
    fn legs(&self) -> u32 {
        4
    }
}

#[test]
fn a_trait_impl_is_cached_also_through_dyn() {
    on(BOTH, || {
        assert_eq!(
            (Hen.legs(), (&Hen as &dyn Animal).legs(), runs()),
            (2, 2, 1)
        );
    });
}

#[test]
fn a_default_method_has_entries_for_each_implementor() {
    on(BOTH, || {
        let farm: [&dyn Animal; 4] = [&Hen, &Cow, &Hen, &Cow];
        assert_eq!(
            (farm.map(|animal| animal.shoes(3)), runs()),
            ([6, 12, 6, 12], 3)
        );
    });
}

#[test]
fn impls_of_one_generic_trait_keep_apart() {
    on(BOTH, || {
        trait Convert<T> {
            type Output;
            fn convert(n: u8) -> Self::Output;
        }
        impl Convert<u8> for Hen {
            type Output = u32;
            #[cached(ns = "convert")]
            fn convert(_n: u8) -> Self::Output {
                run()
            }
        }
        impl Convert<i8> for Hen {
            type Output = u32;
            #[cached(ns = "convert")]
            fn convert(_n: u8) -> Self::Output {
                run()
            }
        }
        for _ in 0..2 {
            assert_eq!(
                (
                    <Hen as Convert<u8>>::convert(0),
                    <Hen as Convert<i8>>::convert(0)
                ),
                (1, 2)
            );
        }
    });
}

#[test]
fn a_native_async_method_keeps_its_promise_of_send() {
    on(BOTH, || {
        trait Service {
            fn get(&self, path: &str) -> impl Future<Output = usize> + Send;
        }
        impl Service for Hen {
            #[cached]
            async fn get(&self, path: &str) -> usize {
                ran(path.len())
            }
        }
        assert_eq!(
            (block_on(Hen.get("ab")), block_on(Hen.get("ab")), runs()),
            (2, 2, 1)
        );
    });
}
