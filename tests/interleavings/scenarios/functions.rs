//! Cached functions of each kind, whose bodies the scenarios supply.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use chi::cached;
use shuttle::future::yield_now;
use std_on_shuttle::{linger, switch};

use crate::executor::block_on;

pub(crate) type Outcome = Result<u32, ()>;
pub(crate) type Body<'a> = &'a (dyn Fn() -> Outcome + Sync);

/// A function and its controls. It outlives a schedule, so a scenario begins by clearing it.
#[derive(Clone, Copy)]
pub(crate) struct Function {
    pub(crate) name: &'static str,
    pub(crate) call: fn(u8, Body) -> Outcome,
    pub(crate) refresh: fn(u8, Body) -> Outcome,
    pub(crate) prime: fn(u8, u32),
    pub(crate) invalidate: fn(u8),
    pub(crate) clear: fn(),
}

/// For a call that must not run its body.
pub(crate) const UNUSED: Body = &|| panic!("the body ran");

macro_rules! functions {
    ($($(#[$doc:meta])* $name:ident = $($async:ident)? ($($option:tt)*);)+) => {$(
        $(#[$doc])*
        pub(crate) const $name: Function = {
            #[cached(controls, skip(body), ns = stringify!($name), $($option)*)]
            $($async)? fn f(key: u8, body: Body<'_>) -> Result<u32, ()> {
                let _ = key;
                switch();
                let outcome = body();
                functions!(@pause $($async)?);
                outcome
            }
            Function {
                name: stringify!($name),
                call: |key, body| functions!(@run $($async)? { f(key, body) }),
                refresh: |key, body| functions!(@run $($async)? { f_refresh(key, body) }),
                prime: |key, value| {
                    functions!(@run $($async)? { f_prime(key, UNUSED, Ok(value)) }).unwrap()
                },
                invalidate: |key| functions!(@run $($async)? { f_invalidate(key, UNUSED) }).unwrap(),
                clear: || functions!(@run $($async)? { f_clear() }).unwrap(),
            }
        };
    )+};
    (@pause) => { linger() };
    (@pause async) => { yield_now().await };
    (@run { $call:expr }) => { $call };
    (@run async { $call:expr }) => { block_on($call) };
}

functions! {
    MEMORY = ();
    ASYNC = async ();
    LIMITED = (max_entries = 8, expires_in = "1 day");
    /// Its store takes nothing, so values reach waiters only by hand.
    FULL = (max_size = "1 B", on_set_error = "ignore");
    /// Its waiters' patience does not grow from one schedule to the next.
    IMPATIENT = (single_flight = "1 s");
    ASYNC_IMPATIENT = async (single_flight = "1 s");
    OUTSIDE = (driver = "bytes");
    ASYNC_OUTSIDE = async (driver = "bytes");
    WITH_L1 = (driver = "bytes", l1_cache { driver = "memory" });
}

/// Those that keep every value.
pub(crate) const KEEPING: [Function; 6] = [MEMORY, ASYNC, LIMITED, OUTSIDE, ASYNC_OUTSIDE, WITH_L1];

/// Counts bodies.
#[derive(Default)]
pub(crate) struct Runs(AtomicU32);

impl Runs {
    /// The number of the run that begins, from 1.
    pub(crate) fn next(&self) -> u32 {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub(crate) fn count(&self) -> u32 {
        self.0.load(SeqCst)
    }
}
