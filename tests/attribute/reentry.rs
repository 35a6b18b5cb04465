//! Users' code that chi runs may call chi.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{LazyLock, Mutex};

use crate::stage::*;

static MEDDLINGS: AtomicU32 = AtomicU32::new(0);

/// Runs `calls`, unless this thread is already inside such calls.
fn meddle(calls: impl FnOnce()) {
    thread_local!(static IS_INSIDE: Cell<bool> = const { Cell::new(false) });
    if !IS_INSIDE.replace(true) {
        MEDDLINGS.fetch_add(1, Ordering::SeqCst);
        calls();
        IS_INSIDE.set(false);
    }
}

fn has_meddled() -> bool {
    MEDDLINGS.swap(0, Ordering::SeqCst) > 0
}

/// Defines `f`, which gives its key back inside a `Value`, and `use_cache`, which takes every lock of its.
macro_rules! subject {
    ($($options:tt)*) => {
        #[cached(controls, expires_in = 10, single_flight = "never", $($options)*)]
        fn f(key: u8) -> Value {
            Value(key)
        }

        fn use_cache(key: u8) {
            meddle(|| {
                assert_eq!(f(key).0, key);
                f_invalidate(key).unwrap();
                f_prime(key, Value(key)).unwrap();
                assert_eq!(f_cache().stats().get_errors, 0);
                if key.is_multiple_of(5) {
                    f_clear().unwrap();
                }
            });
        }

        fn exercise() {
            warm_up(f);
            for key in (0..12).chain(0..12) {
                assert_eq!((f(key).0, f(key).0, f_refresh(key).0), (key, key, key));
                advance(3);
            }
            f_invalidate(11).unwrap();
            f_cache().purge().unwrap();
            f_clear().unwrap();
            assert!(has_meddled());
        }
    };
}

#[test]
fn a_values_drop_may_use_its_own_cache() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Value(u8);
    impl Drop for Value {
        fn drop(&mut self) {
            use_cache(self.0);
        }
    }
    subject!(max_entries = 3);
    on(&["warm", "memory", "raw_memory", "layered"], exercise);
}

#[test]
fn a_values_clone_may_use_its_own_cache() {
    #[derive(Serialize, Deserialize)]
    struct Value(u8);
    impl Clone for Value {
        fn clone(&self) -> Self {
            use_cache(self.0);
            Self(self.0)
        }
    }
    subject!();
    on(&["warm", "memory", "raw_memory", "layered"], exercise);
}

#[test]
fn a_values_serialize_may_use_its_own_cache() {
    #[derive(Clone, Deserialize)]
    struct Value(u8);
    impl Serialize for Value {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            use_cache(self.0);
            serializer.serialize_newtype_struct("Value", &self.0)
        }
    }
    /// A value with nothing to drop has no heap to weigh.
    impl Drop for Value {
        fn drop(&mut self) {}
    }
    subject!(max_size = "1 MB");
    on(&["warm", "memory", "layered"], exercise);
}

#[test]
fn callbacks_may_use_their_own_cache() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Value(u8);
    subject!(
        max_entries = 3,
        on_evict = |_| use_cache(1),
        cache_if = |value| {
            use_cache(value.0 / 2);
            true
        }
    );
    on(&["warm", "memory", "layered"], exercise);
}

#[test]
fn a_logger_may_use_the_cache_that_logs() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Value(u8);
    struct Logger;
    impl log::Log for Logger {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }
        fn log(&self, _: &log::Record<'_>) {
            use_cache(1);
        }
        fn flush(&self) {}
    }
    subject!();
    on(ALL, || {
        log::set_logger(&Logger).unwrap();
        log::set_max_level(log::LevelFilter::Debug);
        exercise();
    });
}

#[test]
fn a_first_call_evaluates_no_other_functions_namespace() {
    static IS_PLAYING: AtomicBool = AtomicBool::new(false);
    static TENANT: LazyLock<String> = LazyLock::new(setting);
    static LOCK: Mutex<()> = Mutex::new(());
    /// Other tests evaluate every function's namespace.
    fn tenant() -> String {
        match IS_PLAYING.load(Ordering::SeqCst) {
            true => LOCK.lock().map(|_held| TENANT.clone()).unwrap(),
            false => "no tenant".into(),
        }
    }
    #[cached]
    fn setting() -> String {
        ran("acme".into())
    }
    #[cached]
    fn other() -> u32 {
        run()
    }
    #[cached(ns = tenant(), controls)]
    fn report() -> u32 {
        run()
    }
    on(BOTH, || {
        IS_PLAYING.store(true, Ordering::SeqCst);
        let held = LOCK.lock().unwrap();
        assert_eq!((other(), other()), (1, 1));
        drop(held);
        assert_eq!(
            (report(), report(), report_cache().namespace()),
            (3, 3, "acme")
        );
        assert_eq!(
            (setting(), setting(), runs()),
            ("acme".into(), "acme".into(), 4)
        );
    });
}
