//! Inherent methods.

use std::pin::Pin;
use std::sync::Arc;

use crate::stage::*;

#[derive(Clone, Serialize)]
struct Rectangle(u32, u32);

#[derive(Serialize)]
struct Triangle(u32, u32);

impl Rectangle {
    #[cached(ns = "areas")]
    fn area(&self) -> u32 {
        ran(self.0 * self.1)
    }
}

impl Triangle {
    #[cached(ns = "areas")]
    fn area(&self) -> u32 {
        ran(self.0 * self.1 / 2)
    }
}

#[test]
fn a_method_runs_once_and_its_namesake_has_its_own_entries() {
    on(BOTH, || {
        assert_eq!(
            (Rectangle(2, 3).area(), Rectangle(2, 3).area(), runs()),
            (6, 6, 1)
        );
        assert_eq!((Triangle(2, 3).area(), runs()), (3, 2));
    });
}

#[test]
fn self_is_in_the_key_unless_it_is_skipped() {
    on(BOTH, || {
        #[derive(Serialize)]
        struct Account(u32);
        impl Account {
            #[cached]
            fn balance(&self) -> u32 {
                self.0
            }
            #[cached(skip(self))]
            fn first_seen(&self) -> u32 {
                self.0
            }
        }
        assert_eq!((Account(5).balance(), Account(9).balance()), (5, 9));
        assert_eq!((Account(5).first_seen(), Account(9).first_seen()), (5, 5));
    });
}

#[test]
fn every_sort_of_receiver_works() {
    on(BOTH, || {
        #[derive(Serialize)]
        struct Count(u32);
        impl Count {
            #[cached]
            fn owned(mut self) -> u32 {
                self.0 += 1;
                ran(self.0)
            }
            #[cached(controls)]
            fn shared(self: Arc<Self>) -> u32 {
                ran(self.0)
            }
            #[cached]
            fn boxed(self: Box<Self>) -> u32 {
                ran(self.0)
            }
            #[cached(key = self.0)]
            fn pinned(self: Pin<&Self>) -> u32 {
                ran(self.0)
            }
            #[cached(skip(self), controls)]
            fn bump(&mut self, by: u32) -> u32 {
                self.0 += by;
                ran(self.0)
            }
        }
        let mut count = Count(0);
        for _ in 0..2 {
            assert_eq!((Count(1).owned(), Arc::new(Count(3)).shared()), (2, 3));
            assert_eq!(
                (Box::new(Count(4)).boxed(), Pin::new(&Count(5)).pinned()),
                (4, 5)
            );
            assert_eq!(count.bump(6), 6);
        }
        assert_eq!(runs(), 5);
    });
}
