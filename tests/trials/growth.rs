//! Limits are met exactly, and nothing piles up.

use std::sync::Arc;
use std::time::Duration;

use chi::{Cache, Config, ManualClock, cached};

use crate::census;
use crate::store::Store;
use crate::support::{self, Child, Runs};

const SECOND: Duration = Duration::from_secs(1);

/// Runs `test` in a process of its own, whose heap and configuration no other test touches.
fn alone(test: impl FnOnce()) {
    match support::role() {
        Some(_) => test(),
        None => _ = Child::start("alone", |command| command).finish(),
    }
}

#[test]
fn a_hundred_keys_fit_a_limit_of_a_hundred_and_one_more_evicts_only_the_least_recent() {
    let root = tempfile::tempdir().unwrap();
    let on_disk = Store::persistent().filter(|store| !store.is_mapped());
    let on_disk = on_disk.map(|store| store.at(root.path()).max_size_reduction_factor(1.0));
    let in_memory = ["memory", "raw_memory"].map(|driver| Cache::builder().driver(driver));
    for builder in on_disk.chain(in_memory) {
        let cache = builder.max_entries(100).build().unwrap();
        let missing = |keys: std::ops::Range<u32>| -> Vec<_> {
            keys.filter(|key| !cache.is_valid(key).unwrap()).collect()
        };
        (0..100).for_each(|key| cache.set(key, key).unwrap());
        assert_eq!(missing(0..100), [0; 0], "{}", cache.driver_name());
        assert_eq!(cache.get(0).unwrap(), Some(0));
        cache.set(100, 100).unwrap();
        assert_eq!(missing(0..101), [1], "{}", cache.driver_name());
    }
}

#[test]
fn a_function_limited_to_a_hundred_results_forgets_only_the_least_recent() {
    static RUNS: Runs = Runs::new();
    #[cached(max_entries = 100)]
    fn run(_key: u32) -> u32 {
        RUNS.next()
    }

    (0..100).for_each(|key| assert_eq!(run(key), key + 1));
    assert_eq!((run(0), run(100)), (1, 101));
    (2..100).for_each(|key| assert_eq!(run(key), key + 1));
    assert_eq!((run(0), run(100), run(1)), (1, 101, 102));
}

#[test]
fn a_hundred_thousand_distinct_misses_leave_nothing_behind() {
    #[cached(max_entries = 1_000_000)]
    fn failing(key: u32) -> Result<u32, u32> {
        Err(key)
    }

    alone(|| {
        let cache = Cache::builder().max_entries(1_000_000).build().unwrap();
        let miss = |key| {
            assert_eq!(cache.get::<u32>(key).unwrap(), None);
            assert_eq!(failing(key), Err(key));
        };
        (0..1000).for_each(miss);
        let before = census::heap();
        (1000..101_000).for_each(miss);
        assert!(
            census::heap() <= before + 4096,
            "{before} bytes became {}",
            census::heap()
        );
    });
}

#[test]
fn overwriting_one_key_ten_thousand_times_costs_no_more_disk_or_reading() {
    /// The bytes that this thread has asked the kernel to read.
    fn bytes_read() -> u64 {
        let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    for store in Store::persistent() {
        let root = tempfile::tempdir().unwrap();
        let cache = store.at(root.path()).build().unwrap();
        let overwrite = |values: std::ops::Range<u32>| {
            let last = format!("{:0500}", values.end - 1);
            values.for_each(|value| cache.set("k", format!("{value:0500}")).unwrap());
            let before = bytes_read();
            assert_eq!(cache.get("k").unwrap(), Some(last));
            let read = bytes_read() - before;
            (
                census::files(root.path())
                    .iter()
                    .map(|(_, len)| len)
                    .sum::<u64>(),
                read,
            )
        };
        // By then, a database's log has reached its full length.
        let (disk, read) = overwrite(0..1000);
        let (later_disk, later_read) = overwrite(1000..10_000);
        assert!(
            later_disk <= disk + disk / 10,
            "{store:?}: {disk} bytes became {later_disk}"
        );
        assert!(
            later_read <= read + 100,
            "{store:?}: reading {read} bytes became {later_read}"
        );
    }
}

#[test]
fn purging_five_thousand_expired_files_leaves_one_folder_and_a_small_index() {
    let (root, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let cache = Store::FILE
        .at(root.path())
        .clock(clock.clone())
        .build()
        .unwrap();
    (0..5000).for_each(|key| cache.set_with(key, key, SECOND).unwrap());
    assert!(census::files(root.path()).len() > 5000);

    clock.advance(SECOND);
    cache.purge().unwrap();
    let (left, files) = (census::tree(root.path()), census::files(root.path()));
    assert!(left.len() <= 3, "{left:#?}");
    assert!(matches!(files[..], [(_, ..=4096)]), "{files:?}");
}

#[test]
fn results_that_are_never_asked_for_again_do_not_pile_up_in_memory() {
    #[cached(ns = "fleeting", expires_in = "1 s", skip(witness))]
    fn fleeting(_key: u32, witness: &Arc<()>) -> Arc<()> {
        Arc::clone(witness)
    }

    alone(|| {
        let (clock, witness) = (ManualClock::new(), Arc::new(()));
        let options = Cache::builder().clock(clock.clone());
        Config::new()
            .namespace("fleeting", options)
            .install()
            .unwrap();
        for key in 0..100_000 {
            fleeting(key, &witness);
            // So a hundred are fresh at any time.
            clock.advance(SECOND / 100);
            let alive = Arc::strong_count(&witness);
            assert!(alive < 2000, "{alive} values are alive after {key} calls");
        }
    });
}

#[test]
fn results_that_are_never_asked_for_again_do_not_pile_up_on_disk() {
    for store in Store::persistent().filter(|store| !store.is_mapped()) {
        let (root, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
        let options = store
            .at(root.path())
            .clock(clock.clone())
            .auto_remove_stale(true);
        let cache = options.build().unwrap();
        for key in 0..1000 {
            assert_eq!(cache.compute(key, SECOND, || key), key);
            clock.advance(SECOND / 10);
        }
        let held = cache.get_keys().unwrap().len();
        assert!(held < 100, "{store:?} holds {held}, of which 10 are fresh");
    }
}
