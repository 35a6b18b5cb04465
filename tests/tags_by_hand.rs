//! Tags on a `Cache`. These have a program to themselves, where no `chi::invalidate_tag` can come
//! between their steps.

#[allow(dead_code)]
#[path = "tags/rig.rs"]
mod rig;
#[path = "support/mod.rs"]
mod support;

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chi::{Cache, CacheBuilder, Config, Driver, Error, ErrorKind, ManualClock, SetOptions};

use crate::rig::{Map, root};

impl Map {
    fn ledger_keys(&self) -> Vec<Vec<u8>> {
        let keys = self.keys().unwrap().into_iter();
        keys.filter(|key| key[0] == 0xf4).collect()
    }

    /// Another process invalidates `tag`, and the store loses all record of that.
    fn invalidate_and_forget(&self, tag: &str) {
        self.builder().build().unwrap().invalidate_tag(tag).unwrap();
        let mut entries = self.entries.lock().unwrap();
        entries.retain(|key, _| key[0] != 0xf4);
    }

    fn before_next_write(&self, act: impl FnOnce(&Self) -> chi::Result<()> + Send + 'static) {
        let map = self.clone();
        *self.before_write.lock().unwrap() = Some(Box::new(move || act(&map)));
    }
}

/// Has the cache's faults collected.
fn with_faults(builder: CacheBuilder) -> (Cache, Arc<Mutex<Vec<String>>>) {
    let faults = Arc::<Mutex<Vec<String>>>::default();
    let note = |faults: Arc<Mutex<Vec<String>>>| {
        move |error: &Error| faults.lock().unwrap().push(error.to_string())
    };
    let builder = builder
        .on_get_error(note(faults.clone()))
        .on_set_error(note(faults.clone()));
    (builder.build().unwrap(), faults)
}

fn tagged(tag: impl serde::Serialize) -> SetOptions {
    SetOptions::new().tag(tag)
}

fn every_shape(name: &str) -> Vec<Cache> {
    let on = |driver: &str, part: &str| {
        Cache::builder()
            .driver(driver)
            .root_dir(root().join(name).join(part))
    };
    let memory = Cache::builder;
    let shapes: [CacheBuilder; 8] = [
        memory(),
        on("file", "a"),
        on("mmap", "b").cache_size("1 MB"),
        Map::default().builder(),
        on("file", "c").l1_cache(memory().driver("memory")),
        Map::default().builder().l1_cache(on("file", "d")),
        memory().mirror_cache(on("file", "e")),
        on("file", "f").mirror_cache(on("file", "g")),
    ];
    let build = |shape: CacheBuilder| shape.on_get_error("panic").on_set_error("panic").build();
    shapes.map(|shape| build(shape).unwrap()).into()
}

#[test]
fn a_tag_drops_its_entries_and_no_others_in_every_tier() {
    for cache in every_shape("drops") {
        cache
            .set_with("a", 1, tagged(("user", 7u32)).tag("all"))
            .unwrap();
        cache
            .set_multi([("b", 2), ("c", 3)], tagged(("user", 8)))
            .unwrap();
        cache.set("plain", 4).unwrap();
        let read = |cache: &Cache| cache.get_multi::<i32>(["a", "b", "c", "plain"]).unwrap();
        let everywhere = |expected: [Option<i32>; 4]| {
            assert_eq!(read(&cache), expected, "{cache:?}");
            cache
                .subcaches()
                .for_each(|it| assert_eq!(read(it), expected, "{it:?} of {cache:?}"));
        };
        everywhere([Some(1), Some(2), Some(3), Some(4)]);
        cache.invalidate_tag(("user", 7u64)).unwrap();
        cache.invalidate_tag(("user", "8")).unwrap();
        everywhere([None, Some(2), Some(3), Some(4)]);
        cache.set_with("a", 5, tagged(("user", 7))).unwrap();
        futures_executor::block_on(cache.invalidate_tag_async(("user", 8))).unwrap();
        everywhere([Some(5), None, None, Some(4)]);
        assert_eq!(
            (
                cache.get_keys().unwrap().len(),
                cache.get_entry_count().unwrap()
            ),
            (4, 4)
        );
    }
}

#[test]
fn an_outdated_entry_is_neither_valid_nor_stale() {
    for cache in every_shape("stale") {
        cache.set_with("k", "text", tagged("t")).unwrap();
        assert!(cache.append("k", "s").unwrap() && !cache.add("k", "other", ()).unwrap());
        cache
            .set_with("old", 1, tagged("t").expires_in("now"))
            .unwrap();
        assert_eq!(cache.get_stale("old").unwrap(), Some(1));
        cache.invalidate_tag("t").unwrap();
        assert_eq!(cache.get_stale::<i32>("old").unwrap(), None);
        assert!(!cache.is_valid("k").unwrap() && !cache.replace("k", "other", ()).unwrap());
        assert!(cache.add("k", "new", tagged("t")).unwrap());
        assert_eq!(cache.get("k").unwrap(), Some("new".to_owned()));
    }
}

#[test]
fn a_computation_that_is_invalidated_stores_nothing_and_another_tag_does_not_disturb_it() {
    for cache in every_shape("under way") {
        let compute = |value, invalidated: &str| {
            cache.compute("k", (), || {
                cache.invalidate_tag(invalidated).unwrap();
                chi::tag("late");
                value
            })
        };
        assert_eq!(
            [compute(1, "late"), compute(2, "other"), compute(3, "other")],
            [1, 2, 2],
            "{cache:?}"
        );
    }
}

#[test]
fn another_process_outdates_a_computation_too() {
    let map = Map::default();
    let ours = map
        .builder()
        .l1_cache(Cache::builder().driver("memory"))
        .build()
        .unwrap();
    let theirs = map.builder().build().unwrap();
    for key in ["with no ledger yet", "with one"] {
        ours.compute(key, tagged("t"), || theirs.invalidate_tag("t").is_ok());
        assert_eq!(ours.get::<bool>(key).unwrap(), None);
    }
}

#[test]
fn an_invalidation_that_is_lost_during_the_first_computation_still_counts() {
    for (is_announced, has_ledger) in [(true, false), (false, false), (true, true), (false, true)] {
        let map = Map::default();
        if has_ledger {
            map.builder().build().unwrap().invalidate_tag(0).unwrap();
        }
        let (cache, faults) = with_faults(map.builder());
        let options = if is_announced {
            tagged("t")
        } else {
            SetOptions::new()
        };
        cache.compute("k", options, || {
            map.invalidate_and_forget("t");
            chi::tag("t");
            1
        });
        let (other, others_faults) = with_faults(map.builder());
        for cache in [other, cache.clone()] {
            assert_eq!(cache.get::<i32>("k").unwrap(), None);
        }
        let compute = |value| cache.compute("k", (), || (chi::tag("t"), value).1);
        assert_eq!([2, 3].map(compute), [2, 2]);
        assert!(faults.lock().unwrap().is_empty() && others_faults.lock().unwrap().is_empty());
    }
}

#[test]
fn a_tag_that_nothing_announces_costs_one_more_computation_even_if_each_has_a_new_process() {
    let map = Map::default();
    let compute = |value| {
        let cache = map.builder().on_get_error("panic").build().unwrap();
        cache.compute("k", (), || (chi::tag("t"), value).1)
    };
    assert_eq!([1, 2, 3].map(compute), [1, 2, 2]);
}

#[test]
fn a_waiter_is_not_handed_a_value_whose_record_is_lost() {
    let map = Map::default();
    let (cache, _) = with_faults(map.builder());
    let waited_for = std::thread::scope(|scope| {
        let mut waiter = None;
        cache.compute("k", tagged("t"), || {
            waiter = Some(scope.spawn(|| cache.compute("k", tagged("t"), || 2)));
            while cache.stats().waits == 0 {
                std::thread::yield_now();
            }
            map.before_next_write(|map| {
                map.invalidate_and_forget("t");
                Err(Error::new(ErrorKind::Store, "the map is full"))
            });
            1
        });
        waiter.unwrap().join().unwrap()
    });
    assert_eq!(waited_for, 2);
}

#[test]
fn a_hit_that_spends_a_use_checks_an_entry_that_took_the_place_of_its_own() {
    // The clock stands still, so the two entries seem to be one.
    let (map, clock) = (Map::default(), ManualClock::new());
    let open = || map.builder().clock(clock.clone()).num_uses(5).build();
    let (ours, theirs) = (open().unwrap(), open().unwrap());
    ours.set("k", 1).unwrap();
    map.before_next_write(move |_| {
        theirs.set_with("k", 2, tagged("t"))?;
        theirs.invalidate_tag("t")
    });
    assert_eq!(ours.get::<i32>("k").unwrap(), None);
}

#[test]
fn what_is_made_from_a_value_under_a_busy_lock_is_not_kept_by_one_who_tracks() {
    let clock = ManualClock::new();
    let builder = Cache::builder().clock(clock.clone());
    let inner = builder.clone().busy_lock("1 hour").build().unwrap();
    let outer = builder.track(true).build().unwrap();
    let read = || outer.compute("k", (), || inner.get::<i32>("k").unwrap());
    inner.set_with("k", 1, "1 min").unwrap();
    clock.advance(Duration::from_secs(60));
    assert_eq!((inner.get::<i32>("k").unwrap(), read()), (None, Some(1)));
    inner.set("k", 2).unwrap();
    assert_eq!(read(), Some(2));
}

#[test]
fn a_tag_that_was_invalidated_long_ago_costs_a_new_process_no_miss() {
    let map = Map::default();
    map.builder().build().unwrap().invalidate_tag("t").unwrap();
    let cache = map.builder().build().unwrap();
    assert_eq!(
        [1, 2].map(|value| cache.compute("k", tagged("t"), || value)),
        [1, 1]
    );
}

#[test]
fn an_l1_that_missed_an_invalidation_does_not_serve_its_copy() {
    let (parent, l1) = (Map::default(), Map::default());
    let driver = |map: &Map| {
        let map = map.clone();
        move |_: &_| Ok(Box::new(map.clone()) as Box<dyn Driver>)
    };
    let config = Config::new().driver("parent", driver(&parent));
    let builder = config.driver("l1", driver(&l1)).builder().driver("parent");
    let (cache, _) = with_faults(builder.l1_cache(Cache::builder().driver("l1")));
    cache.set_with("k", 1, tagged("t")).unwrap();
    assert!(cache.l1_cache().unwrap().is_valid("k").unwrap());
    l1.is_down.store(true, SeqCst);
    assert!(cache.invalidate_tag("t").is_err());
    l1.is_down.store(false, SeqCst);
    assert_eq!(cache.get_multi::<i32>(["k"; 2]).unwrap(), [None; 2]);
}

#[test]
fn one_cache_does_not_reach_another() {
    let [first, second] = [(); 2].map(|()| Cache::builder().build().unwrap());
    second.set_with("k", 1, tagged("t")).unwrap();
    first.invalidate_tag("t").unwrap();
    assert_eq!(second.get("k").unwrap(), Some(1));
}

#[test]
fn records_do_not_pile_up_and_forget_nothing() {
    let map = Map::default();
    for cache in [
        map.builder().build().unwrap(),
        Cache::builder().build().unwrap(),
    ] {
        cache.set_with("first", 1, tagged(0)).unwrap();
        cache.set_with("kept", 1, tagged("kept")).unwrap();
        (0..2000).for_each(|tag| cache.invalidate_tag(tag).unwrap());
        assert_eq!(cache.get_multi(["first", "kept"]).unwrap(), [None, Some(1)]);
        assert_eq!(cache.get_entry_count().unwrap(), 2);
    }
    assert!(map.ledger_keys().len() <= 65);
}

#[test]
fn a_lost_or_damaged_record_is_a_reported_miss() {
    for is_lost in [true, false] {
        for spares_head in [true, false] {
            let map = Map::default();
            let (cache, faults) = with_faults(map.builder());
            cache.set_with("k", 1, tagged(0)).unwrap();
            (0..40).for_each(|tag| cache.invalidate_tag(tag).unwrap());
            for key in map.ledger_keys().iter().skip(spares_head.into()) {
                match is_lost {
                    true => map.remove(key).unwrap(),
                    false => map.entries.lock().unwrap().get_mut(key).unwrap()[50] ^= 1,
                }
            }
            assert_eq!(cache.get::<i32>("k").unwrap(), None);
            assert!(faults.lock().unwrap()[0].contains("tags is lost or damaged"));
            // Records that are made anew do not bring it back.
            (40..400).for_each(|tag| cache.invalidate_tag(tag).unwrap());
            assert_eq!(cache.get::<i32>("k").unwrap(), None);
            assert_eq!(
                [2, 3].map(|value| cache.compute("k", tagged(0), || value)),
                [2, 2]
            );
        }
    }
}

#[test]
fn records_take_no_room_from_entries() {
    let file = Cache::builder()
        .driver("file")
        .root_dir(root().join("room"));
    for builder in [file, Map::default().builder()] {
        let (cache, faults) = with_faults(builder.max_entries(3).max_size_reduction_factor(1.0));
        for key in 0..10 {
            cache.set_with(key, key, tagged(key)).unwrap();
        }
        assert_eq!(
            cache.get_multi([6, 7, 8, 9]).unwrap(),
            [None, Some(7), Some(8), Some(9)]
        );
        assert_eq!(*faults.lock().unwrap(), [""; 0]);
    }
}

#[test]
fn a_process_that_has_met_no_tag_neither_counts_nor_discards_the_records() {
    let file = Cache::builder().driver("file");
    for builder in [
        file.root_dir(root().join("stranger")),
        Map::default().builder(),
    ] {
        let builder = builder.max_entries(3).max_size_reduction_factor(1.0);
        let (owner, faults) = with_faults(builder.clone());
        // Enough for several pages.
        (0..40).for_each(|tag| owner.invalidate_tag(tag).unwrap());
        owner.set_with(0, 0, tagged("t")).unwrap();

        let stranger = builder.build().unwrap();
        (1..3).for_each(|key| stranger.set(key, key).unwrap());
        assert_eq!(
            owner.get_multi([0, 1, 2]).unwrap(),
            [Some(0), Some(1), Some(2)]
        );
        assert_eq!(*faults.lock().unwrap(), [""; 0]);
    }
}

#[test]
fn a_tag_that_cannot_be_encoded_is_reported_and_nothing_made_from_it_is_stored() {
    struct Refusing;
    impl serde::Serialize for Refusing {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("no"))
        }
    }
    let (cache, faults) = with_faults(Cache::builder());
    cache.compute("outer", (), || {
        cache.compute("inner", (), || chi::tag(Refusing))
    });
    assert_eq!(cache.get_entry_count().unwrap(), 0);
    assert!(
        faults
            .lock()
            .unwrap()
            .iter()
            .filter(|it| it.contains("a tag cannot be encoded"))
            .count()
            == 2
    );
    assert!(
        cache.set_with("k", 1, tagged(Refusing)).is_err()
            && cache.invalidate_tag(Refusing).is_err()
    );
}

#[test]
fn an_entry_tells_a_hundred_thousand_tags_apart() {
    let cache = Map::default().builder().build().unwrap();
    cache.compute("k", tagged(0), || (0..100_000).for_each(chi::tag));
    cache.invalidate_tag(100_000).unwrap();
    assert!(cache.is_valid("k").unwrap());
    cache.invalidate_tag(99_999).unwrap();
    assert!(!cache.is_valid("k").unwrap());
}

#[test]
fn a_list_that_is_past_its_bound_or_too_large_for_its_store_grows_coarse() {
    let builder = || Map::default().builder();
    for (builder, tags) in [(builder(), 131_073), (builder().max_size("4 KB"), 2000)] {
        let cache = builder.build().unwrap();
        cache.compute("k", tagged(0), || (0..tags).for_each(chi::tag));
        assert!(cache.is_valid("k").unwrap());
        assert!(cache.get_object("k").unwrap().unwrap().inputs() == ["any tag"]);
        cache.invalidate_tag("another").unwrap();
        assert!(!cache.is_valid("k").unwrap());
    }
}

#[test]
fn many_tags_are_one_write_and_one_that_cannot_be_encoded_spares_no_other() {
    #[derive(Clone, Copy)]
    struct Even(u32);
    impl serde::Serialize for Even {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            match self.0 % 2 {
                0 => serializer.serialize_u32(self.0),
                _ => Err(serde::ser::Error::custom("odd")),
            }
        }
    }
    let map = Map::default();
    let cache = map.builder().build().unwrap();
    (0..6).for_each(|key| cache.set_with(key, key, tagged(key * 2)).unwrap());
    map.calls.store(0, SeqCst);
    assert!(cache.invalidate_tags([0, 1, 2].map(Even)).is_err());
    assert_eq!(map.calls.load(SeqCst), 1);
    futures_executor::block_on(cache.invalidate_tags_async(8..3000)).unwrap();
    assert_eq!(
        cache.get_multi(0..6).unwrap(),
        [None, None, Some(2), Some(3), None, None]
    );
}

#[test]
fn a_hit_moves_an_old_stamp_forward_once() {
    let map = Map::default();
    let cache = map.builder().build().unwrap();
    cache.set_with("k", 1, tagged("read")).unwrap();
    let stored_after_hit = || {
        assert_eq!(cache.get("k").unwrap(), Some(1));
        map.entries.lock().unwrap().values().next().cloned()
    };
    let first = stored_after_hit();
    cache
        .invalidate_tags(std::iter::repeat_n(0, 60_000))
        .unwrap();
    assert!(stored_after_hit() == first);
    cache
        .invalidate_tags(std::iter::repeat_n(0, 10_000))
        .unwrap();
    let second = stored_after_hit();
    cache.invalidate_tag(0).unwrap();
    assert!(second != first && stored_after_hit() == second);
    cache.invalidate_tag("read").unwrap();
    assert_eq!(cache.get::<i32>("k").unwrap(), None);
}

#[test]
fn invalidating_costs_the_same_for_any_number_of_entries() {
    let calls = [1, 500].map(|entries| {
        let map = Map::default();
        let cache = map.builder().build().unwrap();
        cache
            .set_multi((0..entries).map(|key| (key, key)), tagged("t"))
            .unwrap();
        map.calls.store(0, SeqCst);
        cache.invalidate_tag("t").unwrap();
        map.calls.load(SeqCst)
    });
    assert_eq!(calls, [1, 1]);
}

#[test]
fn an_entry_without_inputs_keeps_the_first_format() {
    let map = Map::default();
    let cache = map.builder().build().unwrap();
    let versions = || Vec::from_iter(map.entries.lock().unwrap().values().map(|it| it[1]));
    cache.compute(1, (), || 1);
    assert_eq!(versions(), [1]);
    cache.compute(2, tagged("t"), || 2);
    assert_eq!(versions(), [1, 2, 1]);
}

#[test]
fn the_controls_of_a_program_that_neither_has_tags_nor_primes_start_no_ledger() {
    fn is_prime(n: u8) -> bool {
        n == 2
    }
    #[chi::cached(driver = "file", root_dir = root().join("controls"), controls)]
    fn tested(n: u8) -> bool {
        is_prime(n)
    }
    rig::alone(|| {
        assert!(tested(2));
        tested_invalidate(2).and(tested_clear()).unwrap();
        let found = std::fs::read_dir(root().join("controls")).unwrap();
        let names = Vec::from_iter(found.map(|it| it.unwrap().file_name()));
        assert!(!format!("{names:?}").contains("__chi_tags"), "{names:?}");
    });
}
