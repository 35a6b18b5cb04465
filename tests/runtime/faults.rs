//! What becomes of a fault.

use std::error::Error as _;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use chi::{Cache, CacheBuilder, ErrorKind, Result};

use crate::helpers::{Faults, assert_fails, file, log_to_stderr, memory, stderr_of};
use crate::probe::Probe;
use crate::support::Runs;

/// A store that is down.
fn broken() -> CacheBuilder {
    let store = Probe::default();
    store.set_down(true);
    store.builder().label("web").namespace("users")
}

const FAULT: &str = r#"cache "web", namespace "users", key k: it is down: no\nroute"#;

#[test]
fn a_direct_call_returns_the_fault_and_reports_nothing() -> Result<()> {
    let cache = broken()
        .on_get_error("panic")
        .on_set_error("panic")
        .build()?;
    let error = cache.get::<i32>("k").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert_eq!(
        (error.label(), error.namespace(), error.key()),
        (Some("web"), Some("users"), Some("k"))
    );
    assert_eq!(error.source().unwrap().to_string(), "no\nroute");
    assert!(cache.set("k", 1).is_err() && cache.clear().is_err());
    assert_eq!((cache.stats().get_errors, cache.stats().set_errors), (1, 2));
    Ok(())
}

#[test]
fn compute_returns_its_value_and_tells_each_callback_once() -> Result<()> {
    let (reading, writing) = (Faults::default(), Faults::default());
    let cache = broken()
        .on_get_error(reading.callback())
        .on_set_error(writing.callback())
        .build()?;
    assert_eq!(cache.compute("k", (), || 1), 1);
    assert_eq!(
        [reading.take_kinds(), writing.take_kinds()],
        [[ErrorKind::Unavailable]; 2]
    );
    Ok(())
}

#[test]
fn compute_survives_a_bad_option_key_or_value() -> Result<()> {
    #[derive(serde::Deserialize, Debug, PartialEq)]
    struct Unwritable;

    impl serde::Serialize for Unwritable {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("no ink"))
        }
    }

    let faults = Faults::default();
    let cache = faults.watch(Probe::default().builder()).build()?;
    assert_eq!(cache.compute("k", "soon", || 1), 1);
    assert_eq!(cache.compute(Unwritable, (), || 2), 2);
    assert_eq!(cache.compute("k", (), || Unwritable), Unwritable);
    assert_eq!(
        faults.take_kinds(),
        [ErrorKind::Config, ErrorKind::Key, ErrorKind::Encode]
    );
    Ok(())
}

#[test]
fn a_damaged_entry_is_a_reported_miss_and_is_replaced() -> Result<()> {
    let (store, faults) = (Probe::default(), Faults::default());
    let cache = faults.watch(store.builder()).build()?;
    cache.set("k", 1)?;
    store.change_entries(|bytes| *bytes.last_mut().unwrap() ^= 1);
    cache.set("sound", 3)?;
    assert_eq!(cache.get_multi(["k", "sound"])?, [None, Some(3)]);
    assert_eq!((cache.stats().hits, cache.stats().misses()), (1, 1));
    assert_eq!(
        [cache.compute("k", (), || 2), cache.compute("k", (), || 3)],
        [2, 2]
    );
    assert_eq!(faults.take_kinds(), [ErrorKind::Damaged; 2]);
    Ok(())
}

#[test]
fn a_root_that_is_a_file_fails_only_the_cache() -> Result<()> {
    let (not_a_folder, faults) = (tempfile::NamedTempFile::new()?, Faults::default());
    let cache = faults.watch(file(&not_a_folder)).build()?;
    assert_fails(cache.set("k", 1), ErrorKind::Store, "");
    assert_eq!(cache.compute("k", (), || 1), 1);
    assert!(faults.take_kinds().contains(&ErrorKind::Store));
    Ok(())
}

#[test]
fn the_panic_policy_panics_with_the_fault_and_frees_the_key() -> Result<()> {
    let cache = broken()
        .on_get_error("ignore")
        .on_set_error("die")
        .build()?;
    let panic = catch_unwind(AssertUnwindSafe(|| cache.compute("k", (), || 1))).unwrap_err();
    assert!(
        panic
            .downcast_ref::<String>()
            .unwrap()
            .contains("it is down")
    );
    cache.set_on_set_error("ignore")?;
    assert_eq!(cache.compute("k", (), || 2), 2);
    Ok(())
}

#[test]
fn a_callback_that_meets_the_same_fault_is_not_called_again() {
    static CACHE: OnceLock<Cache> = OnceLock::new();
    static CALLS: Runs = Runs::new();
    let stderr = stderr_of(|| {
        let builder = broken()
            .on_set_error("ignore")
            .on_get_error(|_: &chi::Error| {
                CACHE.get().unwrap().compute("k", (), || CALLS.next());
            });
        let cache = CACHE.get_or_init(|| builder.build().unwrap());
        assert_eq!(
            [1, 2].map(|_| cache.compute("other", (), || CALLS.count())),
            [1, 2]
        );
    });
    assert_eq!(stderr.len(), 1, "{stderr:?}");
}

#[test]
fn without_a_logger_the_first_fault_of_each_kind_goes_to_stderr() {
    let stderr = stderr_of(|| {
        for cache in [broken(), broken()].map(|builder| builder.build().unwrap()) {
            for _ in 0..3 {
                cache.compute("k", (), || 1);
                cache.compute("k", "soon", || 1);
            }
        }
    });
    assert_eq!(
        stderr[0],
        format!("chi: {FAULT} (later faults of this kind show only in a logger)")
    );
    assert!(stderr[1].contains("not a duration"), "{stderr:?}");
    assert_eq!(stderr[..2], stderr[2..]);
}

#[test]
fn with_a_logger_every_fault_goes_there_alone() {
    let stderr = stderr_of(|| {
        log_to_stderr(log::LevelFilter::Error);
        broken().build().unwrap().compute("k", (), || 1);
    });
    assert_eq!(stderr, vec![format!("ERROR chi {FAULT}"); 2]);
}

#[test]
fn warn_prints_every_fault_and_ignore_none() {
    let stderr = stderr_of(|| {
        let cache = broken()
            .on_get_error("warn")
            .on_set_error("ignore")
            .build()
            .unwrap();
        (0..3).for_each(|_| cache.compute("k", (), || ()));
        memory()
            .on_set_error("ignore")
            .build()
            .unwrap()
            .compute("k", "soon", || ());
    });
    assert_eq!(stderr, vec![format!("chi: {FAULT}"); 3]);
}
