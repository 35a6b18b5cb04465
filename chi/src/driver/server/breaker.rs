//! Stops callers from waiting on a server that keeps failing.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::base::{Error, lock};

/// Counts failures in a row. Once it is open, only [`close`](Self::close) lets calls through.
#[derive(Default)]
pub(super) struct Breaker {
    failures: AtomicU32,
    /// What calls fail with while the breaker is open.
    verdict: Mutex<Option<Error>>,
}

impl Breaker {
    const PATIENCE: u32 = 3;

    pub(super) fn admit(&self) -> Result<(), Error> {
        lock(&self.verdict).clone().map_or(Ok(()), Err)
    }

    pub(super) fn succeeded(&self) {
        if self.failures.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
        }
    }

    /// Whether this failure opened the breaker. If so, the caller must see to closing it.
    pub(super) fn failed(&self, verdict: impl FnOnce() -> Error) -> bool {
        self.failures.fetch_add(1, Relaxed) >= Self::PATIENCE - 1
            && lock(&self.verdict).replace(verdict()).is_none()
    }

    pub(super) fn close(&self) {
        self.succeeded();
        *lock(&self.verdict) = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_three_failures_in_a_row_open_it_and_only_one_caller_is_told() {
        let breaker = Breaker::default();
        let fail = || breaker.failed(|| Error::config("down"));
        assert_eq!([fail(), fail()], [false, false]);
        breaker.succeeded();
        assert_eq!(
            [fail(), fail(), fail(), fail()],
            [false, false, true, false]
        );
        assert_eq!(breaker.admit().unwrap_err().to_string(), "down");
        breaker.close();
        assert!(breaker.admit().is_ok());
    }
}
