//! Tags on every optional driver.

use std::time::Duration;

use chi::SetOptions;

use crate::support::{Relay, Store, eventually, on_each, text, with_faults, with_l1};

on_each!([redis, redis_cluster, memcached, postgres, mysql, sqlite, lmdb] [
    a_tag_is_invalidated_for_every_client,
]);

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

#[test]
fn an_l1_in_front_of_redis_hears_of_a_tag_and_keeps_what_has_none() {
    let store = Store::redis();
    let cache = with_l1(store.builder()).build().unwrap();
    cache.set("plain", "value").unwrap();
    (cache.set_with("tagged", "value", SetOptions::new().tag("t"))).unwrap();
    assert!(cache.l1_cache().unwrap().is_valid("tagged").unwrap());
    store.cache().invalidate_tag("t").unwrap();
    eventually("the L1 hears", || text(&cache, "tagged").is_none());
    assert!(cache.l1_cache().unwrap().is_valid("plain").unwrap());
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
