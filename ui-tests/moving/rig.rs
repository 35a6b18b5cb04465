//! For the `main` of each file here, which runs once its attributes have been rewritten.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

static RUNS: AtomicU32 = AtomicU32::new(0);

pub fn ran<T>(value: T) -> T {
    RUNS.fetch_add(1, Relaxed);
    value
}

/// How many bodies `calls` runs.
pub fn runs<T>(calls: impl FnOnce() -> T) -> u32 {
    RUNS.store(0, Relaxed);
    calls();
    RUNS.load(Relaxed)
}

/// How many bodies run for a call now and after each of the `pauses`, in milliseconds.
pub fn runs_over<T>(pauses: &[u64], call: impl Fn() -> T) -> u32 {
    let test = chi::testing::isolate();
    runs(|| {
        call();
        for pause in pauses {
            test.clock().advance(std::time::Duration::from_millis(*pause));
            call();
        }
    })
}
