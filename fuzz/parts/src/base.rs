//! Stands for `chi::base` to the files that a target includes.

#[path = "../../../chi/src/base/error.rs"]
mod error;
#[path = "../../../chi/src/base/slices.rs"]
mod slices;
#[path = "../../../chi/src/base/timestamp.rs"]
mod timestamp;

pub(crate) use error::{Error, ErrorKind, Result};
pub(crate) use slices::arrays;
pub(crate) use timestamp::Timestamp;

pub(crate) mod platform {
    use std::hash::{BuildHasher, RandomState};

    pub(crate) fn unique_number() -> u64 {
        RandomState::new().hash_one(())
    }
}

pub(crate) mod fork {
    pub(crate) type PerProcess<T> = std::sync::OnceLock<T>;
}
