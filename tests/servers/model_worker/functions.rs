//! The cached functions. They all have one body, which does as the test says.

use std::sync::LazyLock;

use chi::{Cache, ManualClock, cached};

use crate::body;
use crate::function::Function;

pub(crate) static CLOCK: LazyLock<ManualClock> = LazyLock::new(ManualClock::new);

pub(crate) struct Controls {
    pub(crate) call: fn(usize) -> usize,
    pub(crate) invalidate: fn(usize) -> chi::Result<()>,
    pub(crate) clear: fn() -> chi::Result<()>,
    pub(crate) cache: fn() -> Cache,
}

macro_rules! controls {
    ($call:ident, $invalidate:ident, $clear:ident, $cache:ident) => {
        Controls {
            call: $call,
            invalidate: $invalidate,
            clear: $clear,
            cache: $cache,
        }
    };
}

#[rustfmt::skip]
pub(crate) fn controls_of(function: Function) -> Controls {
    match function {
        Function::InMemory => controls!(in_memory, in_memory_invalidate, in_memory_clear, in_memory_cache),
        Function::Limited => controls!(limited, limited_invalidate, limited_clear, limited_cache),
        Function::Stored => controls!(stored, stored_invalidate, stored_clear, stored_cache),
        Function::Layered => controls!(layered, layered_invalidate, layered_clear, layered_cache),
        Function::Expiring => controls!(expiring, expiring_invalidate, expiring_clear, expiring_cache),
        Function::Leaseless => controls!(leaseless, leaseless_invalidate, leaseless_clear, leaseless_cache),
        Function::Retired => controls!(retired, retired_invalidate, retired_clear, retired_cache),
        Function::Added => controls!(added, added_invalidate, added_clear, added_cache),
    }
}

#[cached(controls)]
fn in_memory(node: usize) -> usize {
    body(node)
}

#[cached(max_entries = 1, controls)]
fn limited(node: usize) -> usize {
    body(node)
}

// `tags = []` says that the program has tags, which only `body` names.
#[cached(ns = "Stored", tags = [], controls)]
fn stored(node: usize) -> usize {
    body(node)
}

#[cached(ns = "Layered", controls)]
fn layered(node: usize) -> usize {
    body(node)
}

#[cached(ns = "Expiring", expires_in = "1 hour", clock = CLOCK.clone(), controls)]
fn expiring(node: usize) -> usize {
    body(node)
}

#[cached(ns = "Leaseless", single_flight = false, controls)]
fn leaseless(node: usize) -> usize {
    body(node)
}

#[cached(ns = "Retired", controls)]
fn retired(node: usize) -> usize {
    body(node)
}

#[cached(ns = "Added", controls)]
fn added(node: usize) -> usize {
    body(node)
}
