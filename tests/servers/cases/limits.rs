//! Size limits, purging and sweeping, with more entries than one statement handles.

use std::time::Duration;

use chi::ManualClock;

use crate::support::{Store, on_each};

on_each!([sqlite, postgres, mysql, lmdb, moka] [
    the_least_recently_used_entry_is_discarded,
    purge_and_clear_reach_every_entry_and_keep_the_size_true,
    entries_that_never_come_back_do_not_pile_up,
    threads_that_write_together_keep_within_the_limit,
]);

fn the_least_recently_used_entry_is_discarded(store: Store) {
    let builder = store.builder().max_entries(3);
    let cache = builder.max_size_reduction_factor(1.0).build().unwrap();
    for key in ["a", "b", "c"] {
        cache.set(key, 1).unwrap();
    }
    cache.get::<i32>("a").unwrap();
    cache.set("d", 1).unwrap();
    let kept = ["a", "b", "c", "d"].map(|key| cache.is_valid(key).unwrap());
    assert_eq!(kept, [true, false, true, true]);
}

fn purge_and_clear_reach_every_entry_and_keep_the_size_true(store: Store) {
    let clock = ManualClock::new();
    let builder = store.builder().clock(clock.clone()).is_size_aware(true);
    let cache = builder.build().unwrap();
    for key in 0..300 {
        cache.set(("lasting", key), key).unwrap();
    }
    let lasting_size = cache.get_size().unwrap();
    for key in 0..300 {
        cache.set_with(("brief", key), key, "1 min").unwrap();
    }
    assert_eq!(cache.get_keys().unwrap().len(), 600);

    clock.advance(Duration::from_secs(60));
    cache.purge().unwrap();
    assert_eq!(cache.get_keys().unwrap().len(), 300);
    assert_eq!(cache.get_size().unwrap(), lasting_size);

    cache.clear().unwrap();
    assert_eq!(cache.get_keys().unwrap().len(), 0);
    assert_eq!(cache.get_size().unwrap(), 0);
}

fn entries_that_never_come_back_do_not_pile_up(store: Store) {
    let clock = ManualClock::new();
    let builder = store.builder().clock(clock.clone()).auto_remove_stale(true);
    let cache = builder.build().unwrap();
    for key in 0..300 {
        cache.set_with(key, key, "5 min").unwrap();
        clock.advance(Duration::from_secs(60));
    }
    let left = cache.get_keys().unwrap().len();
    assert!((5..50).contains(&left), "{left} are left");
}

fn threads_that_write_together_keep_within_the_limit(store: Store) {
    let cache = store.builder().max_entries(10).build().unwrap();
    std::thread::scope(|scope| {
        for seed in 0..20 {
            let (cache, mut rng) = (&cache, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..30 {
                    let key = rng.u8(..30);
                    match rng.u8(..4) {
                        0 => cache.remove(key).unwrap(),
                        1 => assert!(cache.get::<u8>(key).unwrap().is_none_or(|it| it == key)),
                        _ => cache.set(key, key).unwrap(),
                    }
                }
            });
        }
    });
    assert!(cache.get_keys().unwrap().len() <= 10);
    cache.clear().unwrap();
    assert_eq!(cache.get_size().unwrap(), 0);
}
