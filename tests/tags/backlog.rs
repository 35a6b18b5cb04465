//! An invalidation that a store fails to take is not forgotten.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::SeqCst;

use chi::{Cache, SetOptions, cached};

use crate::rig::{Map, alone};

static MAP: LazyLock<Map> = LazyLock::new(Map::default);

chi::config! {
    driver "refusing" = |_| Ok(Box::new(MAP.clone())),
}

#[cached(ns = "backlog", driver = "refusing", l1_cache { driver = "memory" }, on_set_error = "ignore", skip(row), tags = [("refused", id)], controls)]
fn item(row: u8, id: u8) -> u8 {
    row
}

/// How many of `item`'s entries another process would hit.
fn hits_elsewhere() -> usize {
    let other = MAP.builder().namespace("backlog").build().unwrap();
    let keys = other.get_keys().unwrap().into_iter();
    keys.filter(|key| other.is_valid(key).unwrap()).count()
}

fn until(is_so: impl Fn() -> bool) {
    while !is_so() {
        std::thread::yield_now();
    }
}

#[test]
fn this_process_misses_at_once_and_the_store_is_told_in_the_background() {
    alone(|| {
        type Way = fn() -> chi::Result<()>;
        let ways: [(Way, usize); 3] = [
            (|| chi::invalidate_tag(("refused", 1)), 1),
            (|| item_invalidate(0, 1), 1),
            (item_clear, 0),
        ];
        for (invalidate, spared) in ways {
            assert_eq!([item(1, 1), item(1, 2)], [1, 1]);
            MAP.refuses_writes.store(true, SeqCst);
            assert!(invalidate().is_err());
            assert_eq!((item_peek(0, 1), item(2, 1)), (None, 2));
            assert_eq!(item_peek(0, 2).iter().count(), spared);
            assert_eq!(hits_elsewhere(), 2);
            MAP.refuses_writes.store(false, SeqCst);
            until(|| hits_elsewhere() == spared);
            until(|| item_clear().is_ok() && item(1, 3) == 1 && item_peek(0, 3).is_some());
            item_clear().unwrap();
        }
    });
}

#[test]
fn a_backlog_past_its_bound_grows_coarse_and_drops_nothing() {
    alone(|| {
        let map = Map::default();
        let [ours, theirs] = [(); 2].map(|()| map.builder().build().unwrap());
        ours.set("untagged", 1).unwrap();
        for tag in [0, 100_500, u32::MAX] {
            ours.set_with(tag, 1, SetOptions::new().tag(tag)).unwrap();
        }
        let hits = |cache: &Cache| [0, 100_500, u32::MAX].map(|key| cache.is_valid(key).unwrap());
        map.refuses_writes.store(true, SeqCst);
        assert!(ours.invalidate_tags(0..100_000).is_err());
        assert_eq!(hits(&ours), [false, true, true]);
        assert!(ours.invalidate_tags(100_000..101_000).is_err());
        assert_eq!([hits(&ours), hits(&theirs)], [[false; 3], [true; 3]]);
        map.refuses_writes.store(false, SeqCst);
        until(|| hits(&theirs) == [false; 3]);
        assert!(ours.is_valid("untagged").unwrap());
    });
}

#[test]
fn a_hold_whose_release_fails_is_released_with_the_retry() {
    alone(|| {
        let maps = [Map::default(), Map::default()];
        let stores = maps.each_ref().map(|map| map.builder().build().unwrap());
        let held = maps[0].clone();
        let refuse = move || {
            held.refuses_writes.store(true, SeqCst);
            Ok(())
        };
        *maps[1].before_write.lock().unwrap() = Some(Box::new(refuse));
        assert_eq!(
            Cache::invalidate_tag_in_each(&stores, "t").unwrap().len(),
            1
        );
        maps[0].refuses_writes.store(false, SeqCst);
        let other = maps[0].builder().build().unwrap();
        until(|| {
            other.set_with("k", 1, SetOptions::new().tag("t")).is_ok()
                && other.is_valid("k").unwrap()
        });
    });
}

#[test]
fn a_tag_that_keeps_failing_does_not_make_the_backlog_coarse() {
    alone(|| {
        let maps = [Map::default(), Map::default()];
        let stores = maps.each_ref().map(|map| map.builder().build().unwrap());
        let options = SetOptions::new().tag("kept");
        stores[0].set_with("k", 1, options).unwrap();
        maps[0].refuses_writes.store(true, SeqCst);
        // Each try has a hold of its own, and these are more than the backlog's bound.
        for _ in 0..100_100 {
            Cache::invalidate_tag_in_each(&stores, "failing").unwrap();
        }
        assert!(stores[0].is_valid("k").unwrap());
    });
}

#[test]
fn finish_waits_until_the_store_has_what_it_has_refused() {
    alone(|| {
        assert_eq!([item(1, 1), item(1, 2)], [1, 1]);
        MAP.refuses_writes.store(true, SeqCst);
        assert!(chi::invalidate_tag(("refused", 1)).is_err());
        // Neither is stored, and the old value must go all the same.
        assert_eq!((item_refresh(2, 2), item_peek(0, 2)), (2, None));
        let error = chi::finish(0).unwrap_err().to_string();
        assert!(error.contains("yet to take an invalidation: 2"), "{error}");
        MAP.refuses_writes.store(false, SeqCst);
        chi::finish("never").unwrap();
        assert_eq!(hits_elsewhere(), 0);
    });
}
