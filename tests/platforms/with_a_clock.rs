//! A clock of the program's own, such as the host's `Date.now`.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chi::cached;
use futures_executor::block_on;

use crate::rig::{RUNS, assert_no_fault, faults_saying};

static SECONDS: AtomicU64 = AtomicU64::new(1_800_000_000);

struct Host;

impl chi::Clock for Host {
    fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(SECONDS.load(SeqCst))
    }
}

chi::config! {
    namespace "timed" { clock = Host, expires_in = "1 min" }
}

fn after<T>(seconds: u64, call: impl FnOnce() -> T) -> T {
    SECONDS.fetch_add(seconds, SeqCst);
    call()
}

#[test]
fn entries_expire_by_it() {
    #[cached(ns = "timed")]
    fn f() -> u32 {
        RUNS.next()
    }
    assert_eq!([0, 59, 1, 59].map(|wait| after(wait, f)), [1, 1, 2, 2]);
    assert_no_fault();
}

#[test]
fn retries_are_spaced_by_it() {
    #[cached(ns = "timed", stale_if_error = "1 hour", retry_after = "30 s")]
    fn f() -> Result<u32, ()> {
        Some(RUNS.next()).filter(|&run| run != 2).ok_or(())
    }
    let served = [0, 60, 29, 1].map(|wait| after(wait, f).unwrap());
    assert_eq!(served, [1, 1, 1, 3]);
    assert_no_fault();
}

#[test]
fn with_nowhere_to_refresh_a_caller_computes() {
    #[cached(ns = "timed", stale_while_revalidate = "1 hour", refresh_ahead = 0.5)]
    fn blocking() -> u32 {
        RUNS.next()
    }
    #[cached(ns = "timed", stale_while_revalidate = "1 hour")]
    async fn task() -> u32 {
        RUNS.next()
    }
    assert_eq!([0, 45, 15].map(|wait| after(wait, blocking)), [1, 1, 2]);
    assert_eq!([0, 60].map(|wait| after(wait, || block_on(task()))), [3, 4]);
    assert_eq!(faults_saying("a refresh needs a thread"), 2);
}

#[test]
fn a_spawner_runs_refreshes() {
    #[cached(ns = "timed", stale_while_revalidate = "1 hour")]
    async fn f() -> u32 {
        RUNS.next()
    }
    let (sender, refreshes) = std::sync::mpsc::channel();
    chi::set_spawner(move |refresh| sender.send(refresh).unwrap());
    assert_eq!([0, 60].map(|wait| after(wait, || block_on(f()))), [1, 1]);
    refreshes.try_iter().for_each(block_on);
    assert_eq!(block_on(f()), 2);
    assert_no_fault();
}
