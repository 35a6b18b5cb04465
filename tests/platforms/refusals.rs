//! What the platform lacks is refused by name, and the function still runs.
//!
//! A program of its own, because `invalidate_tag` and the controls report each store that is refused.

#![cfg(target_family = "wasm")]
#![cfg_attr(
    target_family = "wasm",
    feature(custom_test_frameworks, test),
    test_runner(support::wasm::run)
)]

#[path = "../support/mod.rs"]
mod support;

mod rig;

use std::time::Duration;

use chi::{Cache, ErrorKind, GetOptions, Result, Root, cached};

use crate::rig::{RUNS, faults_saying};

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, words: &str) {
    let error = outcome.err().expect("it should have been refused");
    assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

macro_rules! runs_uncached {
    ($($name:ident($($option:tt)+) => $words:literal;)+) => {$(
        #[test]
        fn $name() {
            #[cached($($option)+)]
            fn f() -> Option<u32> {
                Some(RUNS.next())
            }
            assert_eq!([f(), f()], [Some(1), Some(2)]);
            assert!(faults_saying($words) > 0);
        }
    )+};
}

runs_uncached! {
    expires_in(expires_in = "1 min") => "`expires_in` needs a clock";
    expires_at(expires_at = "2040-01-01T00:00:00Z") => "`expires_at` needs a clock";
    expires_idle(expires_idle = "1 min") => "`expires_idle` needs a clock";
    expires_with(expires_with = |_| Duration::from_secs(1)) => "`expires_with` needs a clock";
    expire_if(expire_if = |entry| entry.age().as_secs() > 1) => "`expire_if` needs a clock";
    negative_expires_in(negative_expires_in = "1 s") => "`negative_expires_in` needs a clock";
    single_flight(single_flight = "5 s") => "`single_flight` needs a timer";
    watch(watch = "a.txt") => "needs files";
    watch_content(watch_content = "a.txt") => "needs files";
    file(driver = "file") => "the `file` driver needs";
    mmap(driver = "mmap") => "the `mmap` driver needs";
    shared_mem(driver = "shared_mem") => "the `shared_mem` driver needs";
}

#[test]
fn a_value_made_from_a_file_is_not_stored() {
    #[cached]
    fn f(by_content: bool) -> u32 {
        match by_content {
            true => chi::depend_on_content("a.txt"),
            false => chi::depend_on_file("a.txt"),
        }
        RUNS.next()
    }
    assert_eq!([true, true, false, false].map(f), [1, 2, 3, 4]);
    assert!(faults_saying("needs files") > 0);
}

#[test]
fn a_cache_refuses_a_lifetime_wherever_it_is_given() -> Result<()> {
    let needs_a_clock = "`expires_in` needs a clock";
    assert_refused(Cache::builder().expires_in("1 min").build(), needs_a_clock);

    let cache = Cache::builder().build()?;
    assert_refused(cache.set_expires_in("1 min"), needs_a_clock);
    assert_refused(cache.set_with("k", 1, "1 min"), needs_a_clock);
    assert_refused(cache.add("k", 1, "1 min"), needs_a_clock);
    assert_refused(cache.set_multi([("k", 1)], "1 min"), needs_a_clock);
    let by_age = GetOptions::new().expire_if(|entry| entry.age().as_secs() > 1);
    assert_refused(cache.get_with::<u32>("k", by_age), "`expire_if` needs");
    assert_eq!(cache.compute("k", "1 min", || 2), 2);
    assert!(faults_saying("needs a clock") > 0);
    assert_eq!(cache.get_keys()?, []);
    Ok(())
}

#[test]
fn there_are_no_roots() {
    assert_refused(Cache::builder().driver("file").build(), "the `file` driver");
    assert_refused(Root::new("cache").purge(), "the `file` driver");
    assert!(Root::of_program().is_err());
    assert!(chi::check().is_err());
}

#[test]
fn a_driver_of_your_own_needs_a_clock() {
    let config = chi::Config::new().driver("host", |_| panic!("it should not be opened"));
    assert_refused(
        config.builder().driver("host").build(),
        "`host` needs a clock",
    );
}
