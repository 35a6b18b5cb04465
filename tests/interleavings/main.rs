//! Waiting, invalidation, the table's lock and the order of tiers, under many schedules.
//!
//! chi's own source files are compiled here, unchanged. This crate stands in for what they import,
//! so that shuttle decides what runs at each lock and each atomic of the table's lock.

extern crate self as foldhash;
extern crate self as parking_lot;

/// Shuttle's threads share one real thread, so they need its own thread-locals.
macro_rules! thread_local {
    ($($(#[$doc:meta])* static $name:ident: $type:ty = const $value:block;)+) => {
        $(shuttle::thread_local!(static $name: $type = $value;);)+
    };
}

#[allow(dead_code)]
#[path = "../../chi/src/cache/epochs.rs"]
mod epochs;
#[allow(dead_code, unused_imports)]
#[path = "../../chi/src/flight/mod.rs"]
mod flight;
#[allow(dead_code)]
#[path = "../../chi/src/driver/memory/lock.rs"]
mod lock;

mod base;
mod bias;
mod flights;
mod tags;
mod tiers;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::sync::MutexGuard;
use shuttle::{Config, Runner};

mod key {
    pub type Key = u8;
}

mod inputs {
    /// Only the count of blocking bodies matters to waiting.
    pub mod frames {
        thread_local! {
            static DEPTH: std::cell::Cell<u32> = const { std::cell::Cell::new(0) };
        }

        pub fn depth() -> u32 {
            DEPTH.with(std::cell::Cell::get)
        }

        pub fn enter_body() {
            DEPTH.with(|depth| depth.set(depth.get() + 1));
        }

        pub fn leave_body() {
            DEPTH.with(|depth| depth.set(depth.get() - 1));
        }
    }
}

mod fast {
    /// Not random, so that a failing schedule can be replayed.
    pub type RandomState = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;
}

/// Shuttle's mutex, with the methods of parking_lot's.
#[derive(Default)]
struct Mutex<T>(shuttle::sync::Mutex<T>);

impl<T> Mutex<T> {
    const fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }

    fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }

    fn is_locked(&self) -> bool {
        self.try_lock().is_none()
    }
}

/// Runs `scenario` under schedules that are random, and schedules with a few long delays. A
/// deadlock fails it too.
fn explore(scenario: fn()) {
    // chi has statics, and shuttle's locks serve one exploration at a time.
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock();
    let mut config = Config::new();
    config.failure_persistence = shuttle::FailurePersistence::Print;
    Runner::new(RandomScheduler::new_from_seed(1, 400), config.clone()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(1, 3, 400), config).run(scenario);
}

/// Runs `work` on `count` threads, and gives their results in order.
fn race<S: Send + Sync + 'static, T: Send + 'static>(
    state: &std::sync::Arc<S>,
    count: u8,
    work: fn(&S, u8) -> T,
) -> Vec<T> {
    let spawn = |number| {
        let state = state.clone();
        shuttle::thread::spawn(move || work(&state, number))
    };
    let threads: Vec<_> = (0..count).map(spawn).collect();
    threads
        .into_iter()
        .map(|thread| thread.join().unwrap())
        .collect()
}
