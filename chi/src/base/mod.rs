//! The ground floor: errors, time and the plain data that every other floor speaks in.

mod clock;
mod error;
pub(crate) mod fork;
mod meta;
mod mode;
pub(crate) mod packed;
mod pool;
mod timestamp;
pub(crate) mod types;
pub(crate) mod watch;

pub(crate) use clock::Timekeeper;
pub use clock::{Clock, ManualClock};
pub use error::{Error, ErrorKind, Result};
pub(crate) use meta::{Meta, Variance};
pub(crate) use mode::{Mode, block_on};
pub(crate) use pool::{IO_POOL, Pool};
pub(crate) use timestamp::Timestamp;
