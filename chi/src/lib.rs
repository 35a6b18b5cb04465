//! Memoization with one attribute.
#![allow(dead_code, unused_imports)]

mod base;
pub mod driver;
mod entry;
mod key;
mod value;

pub use base::{Clock, Error, ErrorKind, ManualClock, Result};
pub use driver::Driver;
