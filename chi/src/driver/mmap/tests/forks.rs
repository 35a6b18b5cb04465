//! Forked children. Each fork is made in a process of its own, where no other test runs.

use std::io::{self, Read};
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use super::super::sys;
use super::processes::{Child, if_child, say_and_wait};
use super::*;

#[test]
fn a_fork_neither_ends_nor_prolongs_its_parents_lease() {
    if_child(|settings, _| {
        let store = open(&settings).unwrap();
        let (dropped, _kept) = (store.try_lease(b"dropped"), store.try_lease(b"kept"));
        if sys::fork().is_none() {
            drop(dropped);
            let _own = store.try_lease(b"fork's");
            say_and_wait("forked");
        } else {
            _ = io::stdin().read(&mut [0]);
        }
    });
    let site = Site::new(1, K);
    let store = site.open();
    let mut child = Child::start(&site, 0);
    assert_eq!(child.hear(), "forked");
    assert!(store.try_lease(b"dropped").is_none());
    child.kill();
    assert!(store.try_lease(b"kept").is_some());
    assert!(store.try_lease(b"fork's").is_none());
}

#[test]
fn a_fork_inside_an_update_neither_writes_nor_releases_its_parents_lock() {
    if_child(|settings, _| {
        let mut fork = |_: Option<&[u8]>| {
            if sys::fork().is_some() {
                _ = io::stdin().read(&mut [0]);
            }
            Change::Put(b"fork's".into(), Hints::default())
        };
        let updated = open(&settings).unwrap().update(b"k", &mut fork);
        say_and_wait(&updated.unwrap_err().to_string());
    });
    let mut site = Site::new(1, K);
    site.settings.timeout = Some(Duration::from_millis(5));
    let store = site.open();
    let mut child = Child::start(&site, 0);
    assert!(child.hear().contains("a forked child"));
    assert_eq!(store.get(b"k"), None);
    let error = store.remove(b"k").unwrap_err();
    assert!(error.to_string().contains("no progress"), "{error}");
}

#[test]
#[allow(unsafe_code)]
fn a_fork_can_write_though_a_thread_of_its_parent_was_reading() {
    if_child(|settings, _| {
        let (store, started) = (open(&settings).unwrap(), Barrier::new(2));
        store.set(b"large", &[7; 100_000]);
        thread::scope(|scope| {
            scope.spawn(|| {
                started.wait();
                while store.get(b"large").is_some() {}
            });
            started.wait();
            for _ in 0..20 {
                let Some(fork) = sys::fork() else {
                    // SAFETY: both take any number. The alarm ends a fork that hangs.
                    unsafe {
                        libc::alarm(60);
                        store.increment(b"count");
                        libc::_exit(0)
                    }
                };
                // SAFETY: a null status is allowed.
                unsafe { libc::waitpid(fork, std::ptr::null_mut(), 0) };
            }
            store.remove(b"large").unwrap();
        });
        say_and_wait("done");
    });
    let site = Site::new(1, 256 * K);
    let store = site.open();
    assert_eq!(Child::start(&site, 0).hear(), "done");
    assert_eq!(store.get(b"count").unwrap(), 20u64.to_le_bytes());
}
