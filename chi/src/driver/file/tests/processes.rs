//! Many processes on one namespace, and processes that die or stop.

use std::time::Duration;
use std::{process, thread};

use super::child::{Child, in_child, pause, say_ready};
use super::*;

#[test]
fn eight_processes_rewriting_a_megabyte_read_only_whole_values() {
    const LEN: usize = 1 << 20;
    in_child(|store| {
        pause();
        for round in 0..10 {
            let mine = vec![(process::id() + round) as u8; LEN];
            store.store(b"k", &mine, &Hints::default()).unwrap();
            let found = store.fetch(b"k").unwrap().unwrap();
            assert!(found == vec![found[0]; LEN]);
            store.purge(time(0)).unwrap();
        }
    });
    let (root, store) = Store::fresh();
    Child::finish_all(root.path(), 8);
    assert_eq!(store.checked_usage(), Usage::new(LEN as u64 + 1, 1));
    assert_eq!(store.work_files(), 0);
}

#[test]
fn updates_count_exactly_across_threads_and_processes() {
    in_child(|store| {
        let increment = |old: Option<&[u8]>| {
            let count: u32 = old.map_or(0, |old| text(old.to_vec()).parse().unwrap());
            Change::Put((count + 1).to_string().into(), Hints::default())
        };
        let count = || (0..50).for_each(|_| _ = store.update(b"n", &mut { increment }).unwrap());
        pause();
        thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(count)));
    });
    let (root, store) = Store::fresh();
    Child::finish_all(root.path(), 4);
    assert_eq!(store.get("n").as_deref(), Some("600"));
}

#[test]
fn a_limit_holds_with_several_writing_processes() {
    in_child(|store| {
        let store = store.size_aware();
        pause();
        for n in 0..100 {
            let key = format!("{}-{n}", process::id());
            store.set(&key, "v");
            store.get(&key);
            store.shrink_to(60, Some(&key));
        }
        assert_eq!(store.take_faults(), []);
    });
    let (root, store) = Store::fresh();
    Child::finish_all(root.path(), 4);
    assert_eq!(store.checked_usage().entries, 60);
}

#[test]
fn usage_is_right_after_a_writer_is_killed() {
    in_child(|store| {
        for n in 0..100_000 {
            store.set(&(n % 90).to_string(), &"v".repeat(n % 1000));
            store.remove((n * 7 % 90).to_string().as_bytes()).unwrap();
            if n == process::id() as usize % 20 {
                say_ready();
            }
        }
    });
    let (root, store) = Store::fresh();
    for _ in 0..20 {
        let child = Child::start(root.path());
        // Takes a varying time, so that the kill lands anywhere in a write.
        store.listed();
        drop(child);
        store.checked_usage();
    }
    store.purge(time(0)).unwrap();
    assert_eq!(store.work_files(), 0);
}

#[test]
fn leases_end_with_their_holder() {
    in_child(|store| {
        let _leases = [store.claim("wanted"), store.claim("forgotten")];
        pause();
    });
    let (root, store) = Store::fresh();
    let holder = Child::start(root.path());
    store.purge(time(0)).unwrap();
    assert!(store.claim("wanted").is_none());

    drop(holder);
    assert!(store.claim("wanted").is_some());
    store.purge(time(0)).unwrap();
    assert_eq!(store.work_files(), 0);
}

#[test]
fn a_stopped_holder_of_the_lock_fails_writes_but_not_reads_until_it_dies() {
    in_child(|store| {
        store.set("k", "old");
        let _lock = Namespace::new(&store.settings).unwrap().lock().unwrap();
        pause();
    });
    let (root, store) = Store::fresh();
    let store = store
        .size_aware()
        .with(|settings| settings.timeout = Some(Duration::from_millis(20)));
    let holder = Child::start(root.path());
    let error = store.store(b"k", b"new", &Hints::default()).unwrap_err();
    assert!(
        error
            .to_string()
            .ends_with("its holder has not let go in 20ms"),
        "{error}"
    );
    assert_eq!(store.get("k").as_deref(), Some("old"));
    assert_eq!(store.take_faults(), [ErrorKind::Store]);

    drop(holder);
    store.set("k", "new");
    assert_eq!(store.work_files(), 0);
}
