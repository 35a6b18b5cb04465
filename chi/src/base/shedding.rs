//! Has a job's calls of a store fail at once, when the store's queue has no room or time for it.
//!
//! The job still runs, so that it ends as it does in any outage: with its keys let go of, its
//! copies dropped and its fault reported.

use std::cell::Cell;

use super::{Error, ErrorKind, Result};

thread_local! {
    static IS_SHED: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn during(job: impl FnOnce()) {
    struct Reset;

    impl Drop for Reset {
        fn drop(&mut self) {
            IS_SHED.set(false);
        }
    }

    IS_SHED.set(true);
    let _reset = Reset;
    job();
}

#[inline]
pub(crate) fn admit() -> Result<()> {
    match IS_SHED.get() {
        true => Err(Error::new(
            ErrorKind::Unavailable,
            "not tried, as too many calls are waiting for the store",
        )),
        false => Ok(()),
    }
}
