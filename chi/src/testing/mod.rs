//! Help for testing programs that cache, and drivers of your own.

pub use crate::memoize::isolation::{Isolation, isolate};
