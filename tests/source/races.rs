//! Calls that overlap. The first is held inside the source while the second starts.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use chi::source::{ReadThrough, Reading, Source};

use crate::rig::{Layer, Rig, read, some, storing_drivers, write, write_back_drivers};
use crate::rival::run_until_it_waits;

fn overlap(rig: &Rig, first: impl FnOnce() + Send, second: impl FnOnce() + Send) {
    thread::scope(|scope| {
        let gate = rig.table.hold_next_call();
        scope.spawn(first);
        gate.await_caller();
        run_until_it_waits(scope, second);
    });
}

fn both_ways() -> impl Iterator<Item = (Layer, Rig)> {
    let through = storing_drivers().map(|rig| (rig.through(), rig));
    through.chain(write_back_drivers().map(|rig| (rig.back(), rig)))
}

#[test]
fn callers_that_miss_together_share_one_read() {
    for rig in storing_drivers() {
        let layer = rig.through();
        rig.table.put("a", "1");
        let call = || assert_eq!(read(&layer, "a"), some("1"));
        overlap(&rig, call, call);
        assert_eq!(rig.table.calls(), ["read a"]);
    }
}

#[test]
fn a_slow_read_holds_up_no_other_key_and_with_a_busy_lock_no_reader() {
    for rig in storing_drivers() {
        let layer = rig.over(rig.builder().busy_lock("10 s"));
        write(&layer, "a", "1");
        rig.advance(60);
        rig.table.put("a", "2");
        thread::scope(|scope| {
            let gate = rig.table.hold_next_call();
            scope.spawn(|| assert_eq!(read(&layer, "a"), some("2")));
            gate.await_caller();
            write(&layer, "b", "1");
            assert_eq!(read(&layer, "a"), some("1"));
        });
    }
}

#[test]
fn a_slow_read_does_not_undo_a_write_or_a_delete_even_across_a_clear() {
    for (layer, rig) in both_ways() {
        for (key, clears) in [("a", false), ("b", true)] {
            let start = || clears.then(|| layer.cache().clear().unwrap());
            rig.table.put(key, "old");
            overlap(
                &rig,
                || drop(read(&layer, key)),
                || {
                    start();
                    write(&layer, key, "new");
                },
            );
            assert_eq!(read(&layer, key), some("new"));
            layer.clear().unwrap();
            overlap(
                &rig,
                || drop(read(&layer, key)),
                || {
                    start();
                    layer.delete(key).unwrap();
                },
            );
            assert_eq!(read(&layer, key), None);
        }
    }
}

#[test]
fn a_slow_read_does_not_undo_a_removal_from_the_cache() {
    for (layer, rig) in both_ways() {
        rig.table.put("a", "old");
        thread::scope(|scope| {
            let gate = rig.table.hold_next_call();
            scope.spawn(|| read(&layer, "a"));
            gate.await_caller();
            rig.table.put("a", "new");
            layer.cache().remove("a").unwrap();
        });
        assert_eq!(read(&layer, "a"), some("new"));
    }
}

#[test]
fn two_writes_leave_the_cache_and_the_source_agreed() {
    for rig in storing_drivers() {
        let layer = rig.through();
        overlap(&rig, || write(&layer, "a", "1"), || write(&layer, "a", "2"));
        assert_eq!(
            (read(&layer, "a"), rig.table.get("a")),
            (some("2"), some("2"))
        );
    }
}

#[test]
fn a_slow_flush_does_not_undo_a_newer_flush_even_across_a_clear() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        let other = ReadThrough::new(layer.cache().clone(), rig.table.clone());
        let other = other.write_back().unwrap();
        write(&layer, "a", "old");
        overlap(
            &rig,
            || layer.flush().unwrap(),
            || {
                other.cache().clear().unwrap();
                write(&other, "a", "new");
                other.flush().unwrap();
            },
        );
        assert_eq!(
            (read(&layer, "a"), rig.table.get("a")),
            (some("new"), some("new"))
        );
    }
}

#[test]
fn a_slow_flush_does_not_undo_a_delete() {
    for rig in write_back_drivers() {
        let layer = rig.back();
        write(&layer, "a", "1");
        overlap(
            &rig,
            || layer.flush().unwrap(),
            || drop(layer.delete("a").unwrap()),
        );
        assert_eq!((read(&layer, "a"), rig.table.get("a")), (None, None));
    }
}

#[test]
fn threads_that_crowd_a_small_cache_each_read_their_own_writes() {
    for rig in write_back_drivers() {
        let layer = &rig.back();
        let value = |round: u32| format!("{round:200}");
        thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    for (round, n) in (0..10).flat_map(|round| (0..15).map(move |n| (round, n))) {
                        let key = format!("{thread}.{n}");
                        assert_eq!(read(layer, &key), (round > 0).then(|| value(round - 1)));
                        write(layer, &key, &value(round));
                    }
                    layer.flush().unwrap();
                });
            }
        });
        let rows = rig.table.state().rows.clone();
        assert!(rows.len() == 60 && rows.values().all(|found| *found == value(9)));
    }
}

#[test]
fn a_source_that_panics_frees_its_key() {
    struct Panics;

    impl Source for Panics {
        type Key = String;
        type Value = String;
        type Error = String;

        fn read(&self, _: &String) -> Result<Reading<String>, String> {
            panic!("in the source")
        }
    }

    for rig in storing_drivers() {
        let layer = ReadThrough::new(rig.builder().build().unwrap(), Panics);
        assert!(catch_unwind(AssertUnwindSafe(|| layer.read("a"))).is_err());
        layer.write("a", &"1".into()).unwrap();
        assert_eq!(
            (layer.read("a").unwrap(), rig.faults()),
            (some("1"), vec![])
        );
    }
}
