//! A stored result whose type has changed since. A switch stands in for the next build.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use chi::ErrorKind;
use serde::{Deserializer, Serializer};

use crate::stage::*;

static IS_NEXT_BUILD: AtomicBool = AtomicBool::new(false);

/// An `f32` that becomes an `f64`.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Real(f64);

impl Real {
    fn tenth() -> Self {
        Self(if IS_NEXT_BUILD.load(SeqCst) {
            0.1
        } else {
            0.1f32.into()
        })
    }
}

impl Serialize for Real {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match IS_NEXT_BUILD.load(SeqCst) {
            true => to.serialize_f64(self.0),
            false => to.serialize_f32(self.0 as f32),
        }
    }
}

impl<'de> Deserialize<'de> for Real {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match IS_NEXT_BUILD.load(SeqCst) {
            true => f64::deserialize(from).map(Self),
            false => f32::deserialize(from).map(|real| Self(real.into())),
        }
    }
}

/// A number whose range shrinks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "u32")]
struct Level(u32);

impl Level {
    fn highest() -> Self {
        Self(if IS_NEXT_BUILD.load(SeqCst) {
            100
        } else {
            1000
        })
    }
}

impl From<u32> for Level {
    fn from(level: u32) -> Self {
        assert!(level <= Self::highest().0, "the level is out of range");
        Self(level)
    }
}

fn assert_is_replaced<T: PartialEq + std::fmt::Debug>(function: fn() -> T, right: fn() -> T) {
    IS_NEXT_BUILD.store(false, SeqCst);
    assert_eq!([function(), function()], [right(), right()]);
    assert!(faults().is_empty());
    IS_NEXT_BUILD.store(true, SeqCst);
    assert_eq!([function(), function()], [right(), right()]);
    let kinds: Vec<_> = faults().iter().map(chi::Error::kind).collect();
    assert_eq!(kinds, [ErrorKind::Decode]);
}

#[test]
fn a_wider_number_is_a_reported_miss_and_is_replaced() {
    on(&["file"], || {
        #[cached]
        fn configured() -> (u8, Real) {
            (1, Real::tenth())
        }
        #[cached(driver = "file")]
        fn named() -> (u8, Real) {
            (1, Real::tenth())
        }
        assert_is_replaced(configured, || (1, Real::tenth()));
        assert_is_replaced(named, || (1, Real::tenth()));
    });
}

#[test]
fn an_entry_that_makes_deserialize_panic_is_a_reported_miss_and_is_replaced() {
    on(&["file"], || {
        #[cached]
        fn configured() -> Level {
            Level::highest()
        }
        #[cached(driver = "file")]
        fn named() -> Level {
            Level::highest()
        }
        assert_is_replaced(configured, Level::highest);
        assert_is_replaced(named, Level::highest);
    });
}

#[test]
fn a_result_whose_serialize_panics_is_returned_and_reported() {
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    struct Touchy;
    impl Serialize for Touchy {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            panic!("a bug")
        }
    }
    on(SHARED, || {
        #[cached]
        fn touchy() -> Touchy {
            Touchy
        }
        assert_eq!(touchy(), Touchy);
        let kinds: Vec<_> = faults().iter().map(chi::Error::kind).collect();
        assert_eq!(kinds, [ErrorKind::Encode]);
    });
}
