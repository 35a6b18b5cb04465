//! What the target has. Where the standard library lacks a thing it panics, so chi asks here first.

use std::hash::{BuildHasher, RandomState};

/// WebAssembly with no system interface has no clock, files or processes.
pub(crate) const HAS_SYSTEM: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));
pub(crate) const HAS_THREADS: bool = !cfg!(target_family = "wasm");

/// A number that no other call gives, in any process.
pub(crate) fn unique_number() -> u64 {
    // A forked child repeats its parent's random state, so the process id goes in too.
    let process = cfg!(any(unix, windows)).then(std::process::id);
    RandomState::new().hash_one(process)
}
