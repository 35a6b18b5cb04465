//! Calls that come between the steps of an invalidation, and the reverse.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::SystemTime;

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{Result, cached};

use crate::rig::{Map, child, is_child};

/// Lets a test act before each call of a store.
struct Interrupted(Map);

type Act = fn();

thread_local! {
    /// The calls to let pass, and what to do then.
    static INTERRUPTION: RefCell<Option<(usize, Act)>> = const { RefCell::new(None) };
    static INTERRUPTIONS: Cell<usize> = const { Cell::new(0) };
}

fn interrupt() {
    match INTERRUPTION.take() {
        Some((0, act)) => {
            INTERRUPTIONS.set(INTERRUPTIONS.get() + 1);
            act();
        }
        later => INTERRUPTION.set(later.map(|(calls, act)| (calls - 1, act))),
    }
}

impl Driver for Interrupted {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        interrupt();
        self.0.fetch(key)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        interrupt();
        self.0.store(key, value, hints)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        interrupt();
        self.0.update(key, decide)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.0.remove(key)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        self.0.keys()
    }
}

chi::config! {
    driver "interrupted" = |_| Ok(Box::new(Interrupted(Map::default()))),
}

static DATA: AtomicU64 = AtomicU64::new(0);

// The stores are told in the order of their names, so callers stand on both sides of the callee.
#[cached(ns = "race 2", driver = "interrupted", tags = ["raced"])]
fn source() -> u64 {
    DATA.load(SeqCst)
}

#[cached(ns = "race 1", driver = "interrupted")]
fn before() -> u64 {
    source()
}

#[cached(ns = "race 3", driver = "interrupted", l1_cache { driver = "memory" })]
fn after() -> u64 {
    source()
}

#[cached]
fn in_memory() -> u64 {
    after()
}

fn call_all() {
    _ = [before(), in_memory(), after(), source()];
}

fn change() {
    DATA.fetch_add(1, SeqCst);
    chi::invalidate_tag("raced").unwrap();
}

#[test]
fn no_order_of_steps_leaves_an_old_value() {
    if !is_child() {
        let name = "races::no_order_of_steps_leaves_an_old_value";
        return drop(child(name, tempfile::tempdir().unwrap().path(), &[]));
    }
    let orders: [[Act; 3]; 2] = [[call_all, change, call_all], [change, call_all, change]];
    for [prepare, interrupted, interruption] in orders {
        for step in 0.. {
            prepare();
            INTERRUPTION.set(Some((step, interruption)));
            interrupted();
            let was_late = INTERRUPTION.take().is_some();
            let answers = [before(), in_memory(), after(), source()];
            assert_eq!(answers, [DATA.load(SeqCst); 4], "at step {step}");
            if was_late {
                break;
            }
        }
    }
    assert!(INTERRUPTIONS.get() > 10);
}

/// Lets a test act before each look at the time.
struct InterruptedClock;

impl chi::Clock for InterruptedClock {
    fn now(&self) -> SystemTime {
        interrupt();
        SystemTime::UNIX_EPOCH
    }
}

#[test]
fn a_cache_built_by_hand_hears_of_an_invalidation_at_any_step_of_its_first_tagged_value() {
    /// Its expiry has its callers look at the time as they check their inputs.
    #[cached(tags = ["raced"], expires_in = "1 hour")]
    fn expiring() -> u64 {
        DATA.load(SeqCst)
    }
    for step in 0.. {
        let config = chi::Config::new().driver("map", |_| Ok(Box::new(Map::default())));
        let builder = config.builder().driver("map").track(true);
        let cache = builder.clock(InterruptedClock).build().unwrap();
        INTERRUPTION.set(Some((step, change)));
        cache.compute("k", (), expiring);
        let was_late = INTERRUPTION.take().is_some();
        let answer = cache.compute("k", (), expiring);
        assert_eq!(answer, DATA.load(SeqCst), "at step {step}");
        if was_late {
            break;
        }
    }
    assert!(INTERRUPTIONS.get() > 1);
}
