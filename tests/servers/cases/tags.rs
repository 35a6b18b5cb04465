//! Tags on every optional driver.

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use chi::{Cache, SetOptions};

use crate::support::{Relay, Store, builder, eventually, on_each, text, with_faults, with_l1};

on_each!([redis, redis_cluster, memcached, postgres, mysql, sqlite, lmdb] [
    a_tag_is_invalidated_for_every_client,
    a_tag_reaches_namespaces_that_the_writer_does_not_know,
]);

mod on_servers {
    use super::*;

    on_each!([redis, redis_cluster, memcached, postgres, mysql] [
        callers_who_invalidate_together_lose_no_tag_and_hurt_no_other,
    ]);
}

mod with_notices {
    use super::*;

    on_each!([redis, redis_cluster] [
        an_l1_drops_what_has_the_tag_and_nothing_else,
    ]);
}

fn a_tag_is_invalidated_for_every_client(store: Store) {
    let ((cache, faults), other) = (with_faults(store.builder()), store.cache());
    let compute = |key: &str, value| cache.compute(key, SetOptions::new().tag(key), || value);
    assert_eq!([compute("a", 1), compute("b", 1), compute("a", 2)], [1; 3]);
    other.invalidate_tag("a").unwrap();
    // Enough to move that one to a page of the ledger.
    (0..40).for_each(|tag| other.invalidate_tag(tag).unwrap());
    assert_eq!(
        [compute("a", 3), compute("b", 3), compute("a", 4)],
        [3, 1, 3]
    );
    if store.driver != "memcached" {
        assert_eq!(cache.get_keys().unwrap().len(), 2);
        assert_eq!(cache.get_entry_count().unwrap(), 2);
    }
    assert_eq!(format!("{:?}", faults.lock().unwrap()), "[]");
}

/// Invalidates the tag in the whole store. It does so in all of this process's memory too.
fn invalidate_in_stores(caches: &[Cache], tag: &str) {
    assert!(
        Cache::invalidate_tag_in_each(caches, tag)
            .unwrap()
            .is_empty()
    );
}

fn a_tag_reaches_namespaces_that_the_writer_does_not_know(store: Store) {
    let [known, unknown] = ["known", "unknown"].map(|name| store.namespace(name));
    let read = || unknown.get_multi::<u8>(["wide", "narrow"]).unwrap();
    for tag in ["wide", "narrow"] {
        unknown
            .set_with(tag, 1, SetOptions::new().tag(tag))
            .unwrap();
    }
    known.invalidate_tag("narrow").unwrap();
    invalidate_in_stores(&[known], "wide");
    assert_eq!(read(), [None, Some(1)]);
    if store.driver != "memcached" {
        assert_eq!(unknown.get_namespaces().unwrap(), ["unknown"]);
    }
}

fn callers_who_invalidate_together_lose_no_tag_and_hurt_no_other(store: Store) {
    let (cache, faults) = with_faults(store.builder().timeout("20 s"));
    (0..65).for_each(|key| {
        cache
            .set_with(key, key, SetOptions::new().tag(key))
            .unwrap()
    });
    thread::scope(|scope| {
        for number in 0..16 {
            let own = if number % 4 == 0 {
                as_another_process(&store, number)
            } else {
                cache.clone()
            };
            scope.spawn(move || {
                (0..4).for_each(|n| own.invalidate_tags([4 * number + n, 1000 + n]).unwrap())
            });
        }
    });
    let left = cache.get_multi::<u64>(0..65).unwrap();
    assert_eq!(Vec::from_iter(left.into_iter().flatten()), [64]);
    assert_eq!(format!("{:?}", faults.lock().unwrap()), "[]");
}

/// A cache that shares nothing with this process's others but the store, whose address it spells otherwise.
fn as_another_process(store: &Store, number: u64) -> Cache {
    let options = builder(
        store.driver,
        &store.address.replace("127.0.0.1", "localhost"),
    );
    options
        .timeout(Duration::from_secs(30 + number))
        .build()
        .unwrap()
}

fn an_l1_drops_what_has_the_tag_and_nothing_else(store: Store) {
    let cache = with_l1(store.builder()).build().unwrap();
    cache.set("plain", "value").unwrap();
    for tag in ["first", "second", "third"] {
        cache
            .set_with(tag, "value", SetOptions::new().tag(tag))
            .unwrap();
    }
    let in_l1 = || {
        ["plain", "first", "second", "third"]
            .map(|key| cache.l1_cache().unwrap().is_valid(key).unwrap())
    };
    cache.invalidate_tag("first").unwrap();
    // Its own notice, which comes later, is no second invalidation.
    cache
        .set_with("first", "value", SetOptions::new().tag("first"))
        .unwrap();
    let other = as_another_process(&store, 0);
    other.invalidate_tags(0..100).unwrap();
    other.invalidate_tag("second").unwrap();
    eventually("the L1 hears", || text(&cache, "second").is_none());
    assert_eq!(in_l1(), [true, true, false, true]);
}

#[test]
fn an_l1_outside_memory_hears_of_tags_too() {
    let (store, folder) = (Store::redis(), tempfile::tempdir().unwrap());
    let l1 = Cache::builder().driver("file").root_dir(&folder);
    let cache = store.builder().l1_cache(l1).build().unwrap();
    for tag in ["gone", "kept"] {
        cache
            .set_with(tag, "value", SetOptions::new().tag(tag))
            .unwrap();
    }
    as_another_process(&store, 0)
        .invalidate_tag("gone")
        .unwrap();
    eventually("the L1 hears", || text(&cache, "gone").is_none());
    assert!(cache.l1_cache().unwrap().is_valid("kept").unwrap());
}

#[test]
fn an_invalidation_on_redis_takes_one_trip_for_any_number_of_namespaces_or_500_tags() {
    let store = Store::redis();
    let relay = Relay::new(&store, Duration::ZERO);
    let open = |number: u8| {
        relay
            .builder()
            .namespace(number.to_string())
            .timeout(Duration::from_secs(5 + u64::from(number)))
            .build()
            .unwrap()
    };
    let caches = Vec::from_iter((0..7).map(open));
    caches[0].invalidate_tag("connect").unwrap();
    let trips = |act: &dyn Fn()| {
        let before = relay.traffic().requests;
        act();
        relay.traffic().requests - before
    };
    assert_eq!(trips(&|| invalidate_in_stores(&caches, "in seven")), 1);
    assert_eq!(trips(&|| caches[0].invalidate_tags(0..500).unwrap()), 1);
}

#[test]
fn callers_who_come_during_a_write_to_redis_share_the_next() {
    const CALLERS: usize = 40;
    let store = Store::redis();
    let relay = Relay::new(&store, Duration::ZERO);
    let cache = relay.builder().timeout("60 s").build().unwrap();
    cache.invalidate_tag("connect").unwrap();
    let (before, started) = (relay.traffic().requests, Barrier::new(CALLERS + 1));
    relay.hold(Some("EVAL"));
    thread::scope(|scope| {
        for tag in 0..CALLERS {
            let (cache, started) = (&cache, &started);
            scope.spawn(move || (started.wait(), cache.invalidate_tag(tag).unwrap()));
        }
        started.wait();
        // Round trips of another client give the callers time to queue.
        (0..200).for_each(|key| store.cache().set(key, key).unwrap());
        relay.hold(None);
    });
    let trips = relay.traffic().requests - before;
    assert!(trips < CALLERS / 4, "{trips} trips");
}

#[test]
fn a_damaged_ledger_on_redis_makes_reported_misses_and_is_begun_again() {
    let store = Store::redis();
    let (cache, faults) = with_faults(store.builder());
    let harms = [
        "redis.call('DEL', key)",
        "redis.call('SET', key, 'text')",
        "redis.call('HSET', key, 'head', 'short')",
        "for _, field in ipairs(redis.call('HKEYS', key)) do if field ~= 'head' then redis.call('HSET', key, field, 'odd') end end",
    ];
    for harm in harms {
        let compute = |value| cache.compute(harm, SetOptions::new().tag("t"), || value);
        assert_eq!(compute(1), 1);
        cache.invalidate_tag("t").unwrap();
        store.servers[0].redis_eval(&format!("local key = 'chi1:__chi_tags{{94c2}}#' {harm}"));
        assert_eq!([compute(2), compute(3)], [2, 2], "{harm}");
        let reported = std::mem::take(&mut *faults.lock().unwrap());
        assert!(
            format!("{reported:?}").contains("tags is lost or damaged"),
            "{harm}"
        );
        cache.invalidate_tag("t").unwrap();
        assert_eq!([compute(4), compute(5)], [4, 4], "{harm}");
    }
}

#[test]
fn on_redis_an_entry_outlives_a_million_invalidations_from_its_last_hit() {
    let store = Store::redis();
    let (cache, _) = with_faults(store.builder());
    let skip = |counts: u32| {
        let head =
            "local key = 'chi1:__chi_tags{94c2}#' local head = redis.call('HGET', key, 'head')";
        let count = format!("struct.pack('<I4', struct.unpack('<I4', head, 9) + {counts})");
        store.servers[0].redis_eval(&format!(
            "{head} redis.call('HSET', key, 'head', head:sub(1, 8) .. {count} .. head:sub(13))"
        ));
    };
    // With so many, some share a field of the ledger with one of the others.
    let tags = (0..2000).fold(SetOptions::new(), |options, n| options.tag(("own", n)));
    cache.set_multi([("unread", 1), ("read", 1)], tags).unwrap();
    cache.invalidate_tags(0..2000).unwrap();
    skip(1_000_000);
    assert_eq!(cache.get("read").unwrap(), Some(1));
    skip(200_000);
    cache.invalidate_tags(0..2000).unwrap();
    assert_eq!(
        cache.get_multi(["unread", "read"]).unwrap(),
        [None, Some(1)]
    );
}

#[test]
fn a_hit_on_redis_takes_two_trips_with_any_number_of_tags() {
    let store = Store::redis();
    let relay = Relay::new(&store, Duration::ZERO);
    let cache = relay.builder().build().unwrap();
    cache.compute("k", SetOptions::new().tag(0), || (0..40).for_each(chi::tag));
    (200..300).for_each(|tag| cache.invalidate_tag(tag).unwrap());
    let before = relay.traffic().requests;
    assert_eq!(cache.get("k").unwrap(), Some(()));
    assert_eq!(relay.traffic().requests - before, 2);
}

#[test]
fn a_hold_that_a_dead_writer_has_left_is_finished_once_it_has_lapsed() {
    let store = Store::redis();
    let cache = store.cache();
    let compute = |value| cache.compute("k", SetOptions::new().tag("held"), || value);
    invalidate_in_stores(std::slice::from_ref(&cache), "held");
    assert_eq!(compute(1), 1);
    let hold = |lapse: &str| {
        store.servers[0].redis_eval(&format!(
            "local key = 'chi1:__chi_tags{{94c2}}#' local id
            for _, field in ipairs(redis.call('HKEYS', key)) do
                if field ~= 'head' then id = redis.call('HGET', key, field):sub(9, 16) end
            end
            local head = redis.call('HGET', key, 'head'):sub(1, 24)
            redis.call('HSET', key, 'head', head .. id .. struct.pack('<I4I4', {lapse}))"
        ))
    };
    hold("0, 2^30");
    assert_eq!([compute(2), compute(3)], [2, 3]);
    hold("1, 0");
    eventually("the hold is released", || compute(4) == compute(5));
    assert_ne!(compute(6), 1);
}
