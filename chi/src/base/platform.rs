//! What the target has. Where the standard library lacks a thing it panics, so chi asks here first.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// WebAssembly with no system interface has no clock, files or processes.
pub(crate) const HAS_SYSTEM: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));
pub(crate) const HAS_THREADS: bool = !cfg!(target_family = "wasm");

/// With no system, every instance of a module starts with the same random state.
static SEED: AtomicU64 = AtomicU64::new(0);

/// A number that no other call gives, in any process. With no system, that takes a [`seed`].
pub(crate) fn unique_number() -> u64 {
    // A forked child repeats its parent's random state, so the process id goes in too.
    let process = cfg!(any(unix, windows)).then(std::process::id);
    RandomState::new().hash_one((process, SEED.load(Relaxed)))
}

/// Sets this instance's numbers apart from those of one that gives another `number`.
pub(crate) fn seed(number: u64) {
    SEED.store(
        RandomState::new().hash_one((unique_number(), number)),
        Relaxed,
    );
}
