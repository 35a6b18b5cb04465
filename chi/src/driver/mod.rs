//! Stores of bytes, and the [`Driver`] trait for writing your own.
//!
//! A driver knows nothing of expiry rules, use counts, encodings or subcaches. Those live above
//! it, once, so they work on every driver.

mod builtin;
mod contract;
pub(crate) mod disk;
pub(crate) mod file;
mod hints;
mod limits;
pub(crate) mod memory;
pub(crate) mod mmap;
mod null;
pub(crate) mod optional;
mod settings;

pub use builtin::open;
pub(crate) use builtin::{Factory, check_feature, features};
pub use contract::{Capabilities, Change, Claim, Driver, Geometry, Stored};
pub use hints::{Hints, LeaseToken};
pub(crate) use limits::Limits;
pub use limits::{Discarded, Usage};
pub(crate) use settings::Listener;
pub use settings::Settings;
