//! The standard library, but for whatever concerns threads, waiting and chance.
//!
//! What is not defined here is the real thing. A real lock that is held across a switch of threads
//! would hang the test, so a new kind of lock in chi needs a stand-in here.

pub use std::*;

pub mod sync;
pub mod thread;
pub mod time;

pub mod prelude {
    pub mod rust_2024 {
        pub use std::prelude::rust_2024::*;

        pub use crate::{panic, thread_local};
    }
}

pub mod hash {
    pub use std::hash::*;
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    /// No two are alike, and each run of a test has the same ones.
    #[derive(Clone)]
    pub struct RandomState(u64);

    impl RandomState {
        #[expect(clippy::new_without_default)]
        pub fn new() -> Self {
            static MADE: AtomicU64 = AtomicU64::new(0);
            Self(MADE.fetch_add(1, Relaxed))
        }
    }

    impl BuildHasher for RandomState {
        type Hasher = DefaultHasher;

        fn build_hasher(&self) -> DefaultHasher {
            let mut hasher = DefaultHasher::new();
            hasher.write_u64(self.0);
            hasher
        }
    }
}

pub mod process {
    pub use std::process::*;

    /// It goes into chi's random numbers.
    pub fn id() -> u32 {
        1
    }
}

/// Lets shuttle run another thread. Unlike a yield, it does not ask for that.
pub fn switch() {
    shuttle::thread::sleep(std::time::Duration::ZERO);
}

/// For a place where a long delay matters: half the time, it asks for the other threads to go first.
pub fn linger() {
    use shuttle::rand::{RngCore, thread_rng};

    match thread_rng().next_u64() % 2 {
        0 => shuttle::thread::yield_now(),
        _ => switch(),
    }
}
