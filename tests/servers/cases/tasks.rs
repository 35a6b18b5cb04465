//! Many tasks on one Redis.

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use chi::{ErrorKind, ManualClock};
use tokio::task::JoinSet;

use crate::support::{Relay, Store, Workers, eventually, on_each, with_l1};

on_each!([redis, redis_cluster] [
    each_task_gets_its_own_reply,
    a_task_that_fails_leaves_its_key_free_at_once,
    a_task_that_is_cancelled_at_any_step_leaves_no_lease_to_be_renewed,
]);

fn block_on<F: Future>(future: F) -> F::Output {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(future)
}

fn each_task_gets_its_own_reply(store: Store) {
    let writer = store.cache();
    writer
        .set_multi((0..500).map(|key| (2 * key, key)), "never")
        .unwrap();
    for builder in [store.builder(), with_l1(store.builder())] {
        let cache = builder.build().unwrap();
        let task = |key: u32| {
            let cache = cache.clone();
            let expected = key.is_multiple_of(2).then_some(key / 2);
            async move { assert_eq!(cache.get_async(key).await.unwrap(), expected) }
        };
        for _ in 0..2 {
            block_on(async { JoinSet::from_iter((0..1000).map(task)).join_all().await });
        }
        assert!(cache.l1_cache().is_none_or(|l1| l1.is_valid(998).unwrap()));
    }
}

/// The clock stands still, so a caller that found a lease in its way would wait for good.
fn a_task_that_fails_leaves_its_key_free_at_once(store: Store) {
    let cache = store.builder().clock(ManualClock::new()).build().unwrap();
    for key in 0..200 {
        let failing = cache.try_compute_async(key, "never", || async { Err::<u32, _>(()) });
        assert_eq!(block_on(failing), Err(()));
        assert_eq!(
            block_on(cache.compute_async(key, "never", || async { key })),
            key
        );
        assert_eq!(cache.get(key).unwrap(), Some(key));
    }
    assert!(has_no_lease(&store));
}

fn a_task_that_is_cancelled_at_any_step_leaves_no_lease_to_be_renewed(store: Store) {
    let cache = store.cache();
    for key in 0..50 {
        let mut endless = pin!(cache.compute_async(key, "never", std::future::pending::<u32>));
        for _ in 0..key % 5 {
            let polled = endless
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()));
            assert!(polled.is_pending() && !cache.is_valid(key).unwrap());
        }
    }
    eventually("every key is free", || has_no_lease(&store));
}

fn has_no_lease(store: &Store) -> bool {
    (store.servers.iter()).all(|node| node.redis_cli("keys *{????}!*").is_empty())
}

#[test]
fn a_thousand_tasks_take_few_threads_connections_and_round_trips() {
    let mut store = Store::redis();
    let relay = Relay::new(&store, Duration::from_millis(2));
    store.address = relay.address.clone();
    let threads: usize = Workers::start(&store, 1, "tasks").finish()[0]
        .parse()
        .unwrap();
    let traffic = relay.traffic();
    assert!((1..=16).contains(&threads), "{threads} threads");
    assert!(traffic.accepted <= 16, "{} connections", traffic.accepted);
    // They made 7,000 calls, and only the 1,000 writes go alone.
    assert!(traffic.requests < 4000, "{} round trips", traffic.requests);
}

#[test]
fn tasks_on_a_frozen_server_all_get_an_answer() {
    let store = Store::redis();
    let cache = store.builder().timeout("300 ms").build().unwrap();
    eventually("a first write", || cache.set("key", 1).is_ok());
    store.servers[0].pause();
    let task = |_| {
        let cache = cache.clone();
        async move { cache.get_async::<u32>("key").await.unwrap_err().kind() }
    };
    let kinds = block_on(async { JoinSet::from_iter((0..5000).map(task)).join_all().await });
    assert_eq!(kinds, [ErrorKind::Unavailable; 5000]);
    store.servers[0].resume();
    eventually("hits resume", || {
        block_on(cache.get_async("key")).is_ok_and(|it| it == Some(1))
    });
}
