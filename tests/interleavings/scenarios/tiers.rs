//! One key in a store and its L1.

use chi::Cache;

use crate::store::Bytes;
use crate::{explore, race};

/// A cache with an L1, and one that sees only its store. That has a value which the L1 has yet to copy.
fn tiers() -> (Cache, Cache) {
    let store = Bytes::default();
    let alone = store.builder().build().unwrap();
    alone.set(0, 9_u8).unwrap();
    let tiers = store.builder().l1_cache(Cache::builder().driver("memory"));
    (tiers.build().unwrap(), alone)
}

fn get(cache: &Cache) -> Option<u8> {
    cache.get(0).unwrap()
}

#[test]
fn once_a_removal_or_a_clear_returns_no_tier_has_the_value() {
    for forget in [|cache: &Cache| cache.remove(0), Cache::clear] {
        explore(120, move || {
            let (cache, _) = tiers();
            race(3, |number| {
                if number > 0 {
                    return assert!(matches!(get(&cache), None | Some(9)));
                }
                forget(&cache).unwrap();
                assert_eq!(get(&cache), None);
            });
            assert_eq!(get(&cache), None);
        });
    }
}

#[test]
fn after_racing_writes_the_l1_agrees_with_the_store() {
    explore(240, || {
        let (cache, store) = tiers();
        race(4, |number| match number {
            0 => _ = get(&cache),
            1 => cache.remove(0).unwrap(),
            _ => cache.set(0, number).unwrap(),
        });
        assert_eq!(get(&cache), get(&store));
    });
}
