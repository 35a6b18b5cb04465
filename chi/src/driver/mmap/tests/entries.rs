//! Storing, evicting and pinning.

use std::sync::Barrier;
use std::thread;

use super::*;

#[test]
fn values_of_every_length_come_back() {
    let store = Site::new(2, 8 * K).open();
    for len in 0..200 {
        let (key, value) = (vec![b'k'; len % 70], vec![len as u8; len]);
        store.set(&key, &value);
        assert_eq!(store.get(&key), Some(value));
    }
}

#[test]
fn the_defaults_and_one_megabyte_both_hold_a_value_of_256_kb() {
    for (cache_size, buckets) in [(None, 64), (Some(K * K), 2)] {
        let root = tempfile::tempdir().unwrap();
        let mut settings = settings_in(root.path());
        settings.cache_size = cache_size;
        let store = open(&settings).unwrap();
        assert_eq!(store.geometry().unwrap().buckets, buckets);
        store.set(b"big", &[7; 256 << 10]);
        assert_eq!(store.get(b"big").unwrap(), [7; 256 << 10]);
    }
}

#[test]
fn the_least_recently_used_goes_first_and_a_peek_is_no_use() {
    let site = Site::new(1, 4 * K);
    let store = site.open();
    for key in [b"a", b"b", b"c"] {
        store.set(key, &[0; 900]);
    }
    store.get(b"a");
    store.peek(b"b").unwrap();
    store.set(b"d", &[0; 900]);
    store.set(b"e", &[0; 900]);
    assert_eq!(site.evicted(), [b"b", b"c"]);
    store.set(b"e", &[1; 900]);
    assert_eq!(store.sorted_keys(), [b"a", b"d", b"e"]);
}

#[test]
fn an_overdue_entry_goes_first_and_silently() {
    let site = Site::new(1, 4 * K);
    let store = site.open();
    let at = |now, discard_at| Hints {
        now: Timestamp(now),
        discard_at: Timestamp(discard_at),
        ..Hints::default()
    };
    store.set_with(b"a", &[0; 900], at(0, 99));
    store.set_with(b"b", &[0; 900], at(0, 10));
    store.set_with(
        b"c",
        &[0; 900],
        Hints {
            pinned: true,
            ..at(0, 5)
        },
    );
    store.set_with(b"d", &[0; 900], at(10, 99));
    assert_eq!(store.sorted_keys(), [b"a", b"c", b"d"]);
    assert!(site.evicted().is_empty());
}

#[test]
fn a_value_too_large_drops_the_older_one_unless_it_is_pinned() {
    let store = Site::new(1, 4 * K).open();
    store.set(b"clean", b"old");
    store.set_with(b"dirty", b"old", pinned());
    for key in [b"clean", b"dirty"] {
        assert_eq!(
            store.store(key, &[0; 4096], &pinned()).unwrap(),
            Stored::TooLarge
        );
    }
    assert_eq!(store.sorted_keys(), [b"dirty"]);
}

#[test]
fn pins_block_a_write_until_they_are_stored_again_unpinned() {
    let store = Site::new(1, 4 * K).open();
    store.set_with(b"a", &[1; 1300], pinned());
    store.set_with(b"b", &[2; 1300], pinned());
    let blocked = Stored::Blocked(vec![b"a".to_vec(), b"b".to_vec()]);
    assert_eq!(
        store.store(b"c", &[3; 1300], &Hints::default()).unwrap(),
        blocked
    );
    assert_eq!(store.store(b"b", &[4; 1300], &pinned()).unwrap(), blocked);
    assert_eq!(store.get(b"b").unwrap(), [2; 1300]);

    store.set(b"a", &[1; 1300]);
    store.set(b"c", &[3; 1300]);
    assert_eq!(store.sorted_keys(), [b"b", b"c"]);
}

#[test]
fn clear_and_purge_leave_pins_alone() {
    let store = Site::new(3, 4 * K).open();
    let expiring = |at, pinned| Hints {
        expires_at: Timestamp(at),
        pinned,
        ..Hints::default()
    };
    store.set_with(b"a1", b"", expiring(10, false));
    store.set_with(b"a2", b"", expiring(11, false));
    store.set_with(b"a3", b"", expiring(10, true));
    store.set(b"b1", b"value");
    assert_eq!(
        store.purge(Timestamp(10).to_system_time()).unwrap(),
        Some(1)
    );
    store.clear(b"a").unwrap();
    assert_eq!(store.sorted_keys(), [b"a3", b"b1"]);
    assert_eq!(store.usage().unwrap(), Usage::new(9, 2));
    store.remove(b"a3").unwrap();
    assert_eq!(store.sorted_keys(), [b"b1"]);
}

#[test]
fn discarding_goes_by_rank_then_recency_and_skips_pins_and_the_spare() {
    let store = Site::new(1, 4 * K).open();
    store.set_with(b"p", b"", pinned());
    for key in [b"s", b"a", b"b", b"c"] {
        store.set(key, b"");
    }
    store.set_with(
        b"r",
        b"",
        Hints {
            rank: 1,
            ..Hints::default()
        },
    );
    store.get(b"a");
    let discarded = store
        .discard_to(Usage::new(u64::MAX, 4), Some(b"s"))
        .unwrap();
    let expected = [b"r", b"b"].map(|key| Discarded::new(key.to_vec(), 1));
    assert_eq!(discarded.unwrap(), expected);
}

#[test]
fn a_panic_in_an_update_frees_the_bucket() {
    let site = Site::new(1, 4 * K);
    let store = site.open();
    store.set(b"k", b"old");
    thread::scope(|scope| {
        let update = scope.spawn(|| store.update(b"k", &mut |_| panic!("on purpose")));
        assert!(update.join().is_err());
    });
    store.set(b"other", b"");
    assert_eq!(
        (store.get(b"k").unwrap(), site.faults()),
        (b"old".to_vec(), 0)
    );
}

#[test]
fn the_listener_may_write_to_the_bucket_that_evicted() {
    struct Writes(Box<dyn Driver>);
    impl Listener for Writes {
        fn evicted(&self, entries: Vec<Discarded>) {
            self.0.set(b"last", &entries[0].key);
        }
        fn changed_elsewhere(&self, _: Option<&[u8]>) {}
        fn fault(&self, _: Error) {}
    }
    let mut site = Site::new(1, 4 * K);
    site.settings.listener = Some(Arc::new(Writes(site.open())));
    let store = site.open();
    store.set(b"a", &[0; 2000]);
    store.set(b"b", &[0; 2000]);
    assert_eq!(store.get(b"last").unwrap(), b"a");
}

#[test]
fn a_reader_beside_writers_never_misses_tears_or_goes_back() {
    const WRITES: usize = 3000;
    let site = Site::new(1, 4 * K);
    let (store, start) = (site.open(), Barrier::new(3));
    let version = |n: usize| (n as u16).to_be_bytes().repeat(1 + n % 300);
    store.set_with(b"k", &version(0), pinned());
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            start.wait();
            (1..=WRITES).for_each(|n| store.set_with(b"k", &version(n), pinned()));
        });
        scope.spawn(|| {
            start.wait();
            let other = site.open();
            (0..WRITES).for_each(|n| other.set(&key(n), &version(n % 40)));
        });
        start.wait();
        let mut last = 0;
        while !writer.is_finished() {
            let value = store.get(b"k").unwrap();
            let seen = u16::from_be_bytes([value[0], value[1]]).into();
            assert!(value == version(seen) && seen >= last);
            last = seen;
        }
    });
    assert_eq!((store.get(b"k"), site.faults()), (Some(version(WRITES)), 0));
}
