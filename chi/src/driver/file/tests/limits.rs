//! Usage, the discard order and the growth of the folder.

use std::collections::BTreeMap;

use super::*;

#[test]
fn the_lowest_rank_goes_first_then_the_least_recently_used() {
    let (_root, store) = Store::fresh();
    let store = store.size_aware();
    for key in ["a", "b", "c", "d"] {
        store.set(key, "v");
    }
    store.set_with("ranked", "v", hints(|hints| hints.rank = 5));
    store.size_aware().get("a");
    store.peek(b"b").unwrap();
    store.set("c", "longer");
    assert_eq!(store.checked_usage(), Usage::new(20, 5));

    assert_eq!(store.shrink_to(4, Some("ranked")), ["b"]);
    let discarded = store.discard_to(Usage::new(12, 9), None).unwrap();
    assert_eq!(discarded.unwrap(), [Discarded::new(b"ranked".to_vec(), 7)]);
    assert_eq!(store.shrink_to(0, Some("a")), ["d", "c"]);
}

#[test]
fn random_work_agrees_with_a_model() {
    let (_root, plain) = Store::fresh();
    let store = plain.size_aware();
    let mut rng = fastrand::Rng::with_seed(7);
    // The rank, last use and size of each key.
    let mut model = BTreeMap::<String, (u64, usize, u64)>::new();
    let victims = |model: &BTreeMap<String, _>, spare: &str, count| {
        let mut keys: Vec<_> = model.keys().filter(|key| *key != spare).cloned().collect();
        keys.sort_by_cached_key(|key| model[key]);
        keys.truncate(count);
        keys
    };
    for step in 0..3500 {
        let key = rng.u32(..3000).to_string();
        match rng.u32(..100) {
            0 if model.len() > 3 => {
                let spare = victims(&model, "", 1).remove(0);
                let expected = victims(&model, &spare, 3);
                model.retain(|key, _| !expected.contains(key));
                assert_eq!(store.shrink_to(model.len() as u64, Some(&spare)), expected);
            }
            ..8 => {
                store.remove(key.as_bytes()).unwrap();
                model.remove(&key);
            }
            8..30 => {
                assert_eq!(store.get(&key).is_some(), model.contains_key(&key));
                model.entry(key).and_modify(|entry| entry.1 = step);
            }
            _ => {
                let (rank, value) = (rng.u64(..3), "v".repeat(rng.usize(..50)));
                let writer = if rng.bool() { &plain } else { &store };
                writer.set_with(&key, &value, hints(|hints| hints.rank = rank));
                model.insert(key.clone(), (rank, step, (key.len() + value.len()) as u64));
            }
        }
    }
    assert!(model.len() > 36 * 36, "the tree has three levels");
    let bytes = model.values().map(|entry| entry.2).sum();
    assert_eq!(store.checked_usage(), Usage::new(bytes, model.len() as u64));

    // The order also survives the compaction of the index.
    let order = victims(&model, "", usize::MAX);
    let (first, last) = order.split_at(order.len() - 200);
    assert_eq!(store.shrink_to(200, None), first);
    let index_len = || store.layout.index.metadata().unwrap().len();
    let sparse_len = index_len();
    store.purge(time(0)).unwrap();
    assert!(index_len() < sparse_len / 4);
    assert_eq!(store.shrink_to(0, None), last);
    assert_eq!([store.take_faults(), plain.take_faults()], [[], []]);
}

#[test]
fn a_fetch_writes_nothing_unless_the_cache_is_size_aware() {
    let (_root, store) = Store::fresh();
    store.set("k", "v");
    let snapshot = || [&store.layout.index, &store.path("k")].map(|path| fs::read(path).unwrap());
    let before = snapshot();
    store.get("k");
    assert_eq!(snapshot(), before);
}

#[test]
fn overwriting_one_key_takes_no_more_disk() {
    let (root, store) = Store::fresh();
    let footprint = || {
        let paths = contents(root.path()).into_iter();
        let lens = paths
            .filter(|path| path.is_file())
            .map(|path| path.metadata().unwrap().len());
        lens.collect::<Vec<_>>()
    };
    store.set("k", "v");
    let before = footprint();
    for rank in (0..10_000).rev() {
        store.set_with(
            "k",
            "v",
            Hints {
                rank,
                ..until(rank)
            },
        );
    }
    assert_eq!(footprint(), before);
}

#[test]
fn sweeps_keep_up_with_writers_that_each_write_once() {
    let (_root, store) = Store::fresh();
    store.set("lasting", "v");
    store.set_with(
        "stale",
        "v",
        hints(|hints| hints.expires_at = time(1).into()),
    );
    for now in 0..300 {
        let writer = store.with(|_| {});
        writer.set_with(&now.to_string(), "v", until(now + 50));
        assert!(writer.sweep(time(now)).unwrap());
    }
    assert_eq!(store.checked_usage().entries, 52);
    assert!(store.get("lasting").is_some() && store.get("stale").is_some());
}

#[test]
fn a_purge_of_5000_entries_leaves_only_the_fixed_files() {
    let (root, store) = Store::fresh();
    for n in 0..5000 {
        store.set_with(&n.to_string(), "v", until(10));
    }
    assert_eq!(store.purge(time(9)).unwrap(), Some(0));
    assert_eq!(store.purge(time(10)).unwrap(), Some(5000));
    assert_eq!(contents(root.path()).len(), 3);
    assert_eq!(store.layout.index.metadata().unwrap().len(), 4096);
}
