//! Functions with no clock and no expiry, whose misses take the shortest way, meeting other callers.

use std::sync::Barrier;
use std::thread;

use chi::cached;

use crate::support::Runs;

/// Holds a function's first run for the key 0, between two meetings with the test.
struct Hold {
    runs: Runs,
    meeting: Barrier,
}

impl Hold {
    const fn new() -> Self {
        Self {
            runs: Runs::new(),
            meeting: Barrier::new(2),
        }
    }

    fn run(&self, key: u8) -> u32 {
        let run = if key == 0 { self.runs.next() } else { 0 };
        if run == 1 {
            self.meeting.wait();
            self.meeting.wait();
        }
        run
    }

    /// Does something `meanwhile` that run is held, once `call` is past the runs that are timed.
    fn during<T: Send + 'static, R>(
        &self,
        call: fn(u8) -> T,
        meanwhile: impl FnOnce() -> R,
    ) -> (thread::Result<T>, R) {
        (1..50).for_each(|key| drop(call(key)));
        let held = thread::spawn(move || call(0));
        self.meeting.wait();
        let outcome = meanwhile();
        self.meeting.wait();
        (held.join(), outcome)
    }
}

/// Starts a call, and returns once it waits. To ask for the cache itself would end the shortest way.
fn waiter(namespace: &str, call: fn(u8) -> u32) -> thread::JoinHandle<u32> {
    let waiter = thread::spawn(move || call(0));
    while !(chi::stats().iter())
        .any(|stats| stats.namespace.ends_with(namespace) && stats.waits == 1)
    {
        thread::yield_now();
    }
    waiter
}

#[test]
fn a_second_caller_shares_the_computation() {
    static HOLD: Hold = Hold::new();
    #[cached(single_flight = "never")]
    fn shared(key: u8) -> u32 {
        HOLD.run(key)
    }
    let (first, second) = HOLD.during(shared, || waiter("::shared", shared));
    assert_eq!(
        (first.unwrap(), second.join().unwrap(), shared(0)),
        (1, 1, 1)
    );
}

#[test]
fn a_waiter_takes_over_from_a_panic() {
    static HOLD: Hold = Hold::new();
    #[cached(single_flight = "never")]
    fn panics(key: u8) -> u32 {
        Some(HOLD.run(key))
            .filter(|run| *run != 1)
            .expect("the first run fails")
    }
    let (first, second) = HOLD.during(panics, || waiter("::panics", panics));
    assert_eq!(
        (first.ok(), second.join().unwrap(), panics(0)),
        (None, 2, 2)
    );
}

#[test]
fn an_overtaken_computation_leaves_the_later_value() {
    static HOLD: Hold = Hold::new();
    #[cached(single_flight = "1 ms", on_get_error = "ignore")]
    fn f(key: u8) -> u32 {
        HOLD.run(key)
    }
    let (first, second) = HOLD.during(f, || f(0));
    assert_eq!((first.unwrap(), second, f(0)), (1, 2, 2));
}

#[test]
fn an_invalidated_computation_stores_nothing() {
    static HOLD: Hold = Hold::new();
    #[cached(controls)]
    fn f(key: u8) -> u32 {
        HOLD.run(key)
    }
    let (first, removed) = HOLD.during(f, || f_invalidate(0));
    assert_eq!((first.unwrap(), removed.is_ok(), f(0)), (1, true, 2));
}
