//! What the driver keeps open, and what a forked child gets of it.

use std::sync::Barrier;
use std::thread;

use super::child::{Child, in_child, pause};
use super::*;
use crate::driver::file::layout::NOTE_SUFFIX;
use crate::driver::file::lock::{Lock, Patience};

/// More than can have a file of their own.
const MANY: usize = 40;

fn claim_many(store: &Store) -> Vec<(Box<dyn Send>, Hints)> {
    let claim = |n: usize| store.claim(&n.to_string()).unwrap();
    (0..MANY).map(claim).collect()
}

fn busy_keys(store: &Store) -> usize {
    let is_busy = |n: &usize| store.claim(&n.to_string()).is_none();
    (0..MANY).filter(is_busy).count()
}

#[allow(unsafe_code)]
fn limit_descriptors(limit: libc::rlim_t) {
    let limit = libc::rlimit {
        rlim_cur: limit,
        rlim_max: limit,
    };
    // SAFETY: `setrlimit` reads one `rlimit` through the pointer.
    let status = unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit) };
    assert_eq!(status, 0);
}

/// Call it only in a [`Child`], where no other test runs. Returns 0 in the forked process.
#[allow(unsafe_code)]
fn fork() -> libc::pid_t {
    // SAFETY: the only other thread is the harness's, which is asleep and holds no lock.
    unsafe { libc::fork() }
}

#[test]
fn leases_in_any_number_and_namespace_take_few_descriptors() {
    in_child(|store| {
        limit_descriptors(24);
        let namespace = |n: usize| store.with(|settings| settings.namespace = n.to_string());
        let stores: Vec<_> = (0..MANY).map(namespace).collect();
        let leases: Vec<_> = stores.iter().map(claim_many).collect();
        for (store, leases) in stores.iter().zip(leases) {
            assert_eq!(store.set_with("7", "v", leases[7].1), Stored::Done);
        }
        assert!(stores.iter().all(|store| store.work_files() == 0));
        pause();
    });
    Child::finish_all(tempfile::tempdir().unwrap().path(), 1);
}

#[test]
fn a_crowd_of_threads_takes_few_descriptors() {
    const THREADS: usize = 300;
    in_child(|store| {
        limit_descriptors(128);
        store.set("k", "v");
        let together = Barrier::new(THREADS + 1);
        thread::scope(|scope| {
            // It makes the writers queue.
            let lock = Lock::acquire(&store.layout.index, &Patience::new(Default::default()));
            for n in 0..THREADS {
                let (store, together) = (&store, &together);
                scope.spawn(move || {
                    together.wait();
                    store.set(&n.to_string(), "v");
                    assert_eq!(store.get("k").as_deref(), Some("v"));
                });
            }
            together.wait();
            (0..THREADS).for_each(|_| thread::yield_now());
            drop(lock.unwrap());
        });
        pause();
    });
    let (root, store) = Store::fresh();
    Child::finish_all(root.path(), 1);
    assert_eq!(store.listed().len(), THREADS + 1);
}

#[test]
fn every_lease_holds_against_another_process_until_its_holder_dies() {
    in_child(|store| {
        let _leases = claim_many(&store);
        pause();
    });
    let (root, store) = Store::fresh();
    let holder = Child::start(root.path());
    store.purge(time(1)).unwrap();
    assert_eq!(busy_keys(&store), MANY);
    drop(holder);
    assert_eq!(busy_keys(&store), 0);
    store.purge(time(1)).unwrap();
    assert_eq!(store.work_files(), 0);
}

#[test]
fn a_linked_lease_is_revoked_like_any_other() {
    let (_root, store) = Store::fresh();
    let _others = claim_many(&store);
    let (old_guard, old) = store.claim("k").unwrap();
    store.remove(b"k").unwrap();
    assert_eq!(store.set_with("k", "old", old), Stored::Revoked);

    let (_guard, new) = store.claim("k").unwrap();
    assert_eq!(store.set_with("k", "old", old), Stored::Revoked);
    drop(old_guard);
    assert!(store.claim("k").is_none());
    assert_eq!(store.set_with("k", "new", new), Stored::Done);
    store.clear(b"k").unwrap();
    assert_eq!(store.set_with("k", "new", new), Stored::Revoked);
}

#[test]
fn clear_revokes_only_the_linked_leases_under_its_prefix() {
    let (_root, store) = Store::fresh();
    let leases = claim_many(&store);
    store.purge(time(1)).unwrap();
    store.clear(b"2").unwrap();
    for (n, (_guard, hints)) in leases.into_iter().enumerate() {
        let key = n.to_string();
        let is_revoked = store.set_with(&key, "v", hints) == Stored::Revoked;
        assert_eq!(is_revoked, key.starts_with('2'), "{key}");
    }
    assert_eq!(store.work_files(), 0);
}

#[test]
fn a_linked_lease_tells_its_token() {
    let (_root, store) = Store::fresh();
    let _others = claim_many(&store);
    let holder = || store.lease_holders(&[b"k"]).unwrap()[0];
    let (old_guard, old) = store.claim("k").unwrap();
    assert_eq!(holder(), old.lease);
    store.remove(b"k").unwrap();
    assert_eq!(holder(), None);

    let (guard, new) = store.claim("k").unwrap();
    drop(old_guard);
    assert_eq!(holder(), new.lease);
    drop(guard);
    assert_eq!(holder(), None);
}

#[test]
fn a_link_with_no_note_holds_until_any_clear() {
    let (_root, store) = Store::fresh();
    let _others = claim_many(&store);
    let (_guard, hints) = store.claim("k").unwrap();
    fs::remove_file(store.layout.work_file(Id::of(b"k"), NOTE_SUFFIX)).unwrap();
    assert_eq!(store.set_with("k", "v", hints), Stored::Done);
    store.clear(b"other").unwrap();
    assert_eq!(store.set_with("k", "v", hints), Stored::Revoked);
}

#[test]
fn a_note_does_not_revive_a_lease_that_an_earlier_release_has_taken_over() {
    let (_root, store) = Store::fresh();
    let _others = claim_many(&store);
    let (_guard, hints) = store.claim("k").unwrap();
    // Such a release leaves the note, and its own link is empty.
    let lease = store.layout.work_file(Id::of(b"k"), LEASE_SUFFIX);
    fs::remove_file(&lease).unwrap();
    fs::write(&lease, "").unwrap();
    assert_eq!(store.set_with("k", "v", hints), Stored::Revoked);
}

#[test]
#[allow(unsafe_code)]
fn a_forked_child_does_not_end_its_parents_leases() {
    in_child(|store| {
        let leases = claim_many(&store);
        let lock = Lock::acquire(&store.layout.index, &Patience::new(Default::default()));
        let forked = fork();
        if forked == 0 {
            drop((lock, leases));
            std::process::exit(0);
        }
        // SAFETY: `waitpid` takes a null pointer for the status.
        let ended = unsafe { libc::waitpid(forked, std::ptr::null_mut(), 0) };
        assert_eq!(ended, forked);
        assert!(Lock::acquire(&store.layout.index, &Patience::new(Default::default())).is_err());
        drop(lock);
        assert_eq!(busy_keys(&store), MANY);
        assert_eq!(store.set_with("0", "v", leases[0].1), Stored::Done);
        pause();
    });
    Child::finish_all(tempfile::tempdir().unwrap().path(), 1);
}

#[test]
fn a_forked_child_keeps_no_lock_alive_after_its_parent() {
    in_child(|store| {
        let _leases = claim_many(&store);
        let _lock = Lock::acquire(&store.layout.index, &Patience::new(Default::default()));
        if fork() == 0 {
            return pause();
        }
        loop {
            thread::park();
        }
    });
    let (root, store) = Store::fresh();
    let mut parent = Child::start(root.path());
    parent.kill();
    assert_eq!(busy_keys(&store), 0);
}
