//! Several processes on one store.

use std::collections::HashMap;
use std::time::Duration;

use crate::support::{Store, Workers, noise, on_each, text};

on_each!([redis, redis_cluster, memcached, sqlite, postgres, mysql, lmdb] [
    eight_processes_cause_one_computation,
    a_lease_lasts_while_its_holder_lives_and_lapses_when_it_is_killed,
    use_counts_are_exact_across_processes,
    no_update_is_lost_when_eight_processes_share_a_key,
    a_writer_that_is_killed_leaves_a_whole_value_and_no_lock,
    a_value_removed_or_cleared_during_its_computation_is_not_stored,
]);

/// The store is new, so the processes also race to set it up.
fn eight_processes_cause_one_computation(store: Store) {
    let mut workers = Workers::start(&store, 8, "compute");
    assert_eq!(
        workers.lines(9),
        [&["asking"; 8][..], &["computing"]].concat()
    );
    workers.proceed();
    let answers = workers.finish();
    let stored: u32 = store.cache().get("key").unwrap().unwrap();
    assert_eq!(answers, vec![stored.to_string(); 8]);
}

fn a_lease_lasts_while_its_holder_lives_and_lapses_when_it_is_killed(store: Store) {
    let holder = Workers::start(&store, 1, "compute");
    assert_eq!(holder.lines(2), ["asking", "computing"]);
    let mut waiter = Workers::start(&store, 1, "compute");
    assert_eq!(waiter.lines(1), ["asking"]);
    let longer_than_a_term = Duration::from_secs(7);
    assert!(waiter.are_silent_for(longer_than_a_term));

    drop(holder);
    assert_eq!(waiter.lines(1), ["computing"]);
    waiter.proceed();
    let answer = waiter.finish()[0].parse().unwrap();
    assert_eq!(store.cache().get::<u32>("key").unwrap(), Some(answer));
}

fn use_counts_are_exact_across_processes(store: Store) {
    for task in ["spend", "spend-behind-l1"] {
        let mut uses = HashMap::new();
        for token in Workers::start(&store, 8, task).finish() {
            *uses.entry(token).or_insert(0) += 1;
        }
        assert_eq!(Vec::from_iter(uses.into_values()), [10; 40], "{task}");
    }
}

fn a_writer_that_is_killed_leaves_a_whole_value_and_no_lock(store: Store) {
    let cache = store.cache();
    for _ in 0..5 {
        Workers::start(&store, 2, "churn").lines(4);
        assert!(cache.get::<Vec<u8>>("key").unwrap() == Some(noise(100_000)));
        cache.remove("key").unwrap();
    }
}

fn no_update_is_lost_when_eight_processes_share_a_key(store: Store) {
    let cache = store.cache();
    cache.set("key", "").unwrap();
    Workers::start(&store, 8, "append").finish();
    assert_eq!(text(&cache, "key").unwrap().len(), 8 * 50);
}

fn a_value_removed_or_cleared_during_its_computation_is_not_stored(store: Store) {
    let cache = store.cache();
    let stored_despite = |meddle: &dyn Fn() -> chi::Result<()>| {
        let mut worker = Workers::start(&store, 1, "compute");
        assert_eq!(worker.lines(2), ["asking", "computing"]);
        meddle().unwrap();
        worker.proceed();
        worker.finish();
        cache.is_valid("key").unwrap()
    };
    assert!(!stored_despite(&|| cache.remove("key")));
    assert!(!stored_despite(&|| cache.clear()));
    assert!(stored_despite(&|| {
        cache.remove("another key")?;
        store.namespace("another").clear()
    }));
}
