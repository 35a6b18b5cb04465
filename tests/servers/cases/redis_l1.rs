//! An L1 in front of Redis hears what others do.

use std::time::Duration;

use chi::Cache;

use crate::support::{
    Relay, Store, Workers, builder, eventually, free_port, on_each, text, with_faults, with_l1,
};

on_each!([redis, redis_cluster] [
    it_drops_what_others_write_remove_or_clear,
    it_keeps_its_own_writes_and_other_namespaces,
]);

fn is_in_l1(cache: &Cache, key: &str) -> bool {
    cache.l1_cache().unwrap().is_valid(key).unwrap()
}

fn it_drops_what_others_write_remove_or_clear(store: Store) {
    let (cache, other) = (with_l1(store.builder()).build().unwrap(), store.cache());
    let becomes = |expected: Option<&str>| {
        eventually("the L1 hears", || {
            text(&cache, "key").as_deref() == expected
        });
    };
    cache.set("key", "").unwrap();
    assert!(is_in_l1(&cache, "key"));
    Workers::start(&store, 1, "append").finish();
    becomes(Some(&"x".repeat(50)));

    other.set("key", "new").unwrap();
    becomes(Some("new"));
    other.remove("key").unwrap();
    becomes(None);

    cache.set("key", "again").unwrap();
    other.clear().unwrap();
    becomes(None);
}

fn it_keeps_its_own_writes_and_other_namespaces(store: Store) {
    let [cache, neighbour] =
        ["test", "neighbour"].map(|name| with_l1(store.builder().namespace(name)).build().unwrap());
    cache.set("own", "value").unwrap();
    neighbour.set("key", "value").unwrap();
    cache.set("key", "value").unwrap();

    store.cache().remove("key").unwrap();
    eventually("the L1 hears", || !is_in_l1(&cache, "key"));
    assert!(is_in_l1(&cache, "own") && is_in_l1(&neighbour, "key"));
}

#[test]
fn no_change_slips_in_between_the_first_read_and_the_subscription() {
    let store = Store::redis();
    for round in 0..30 {
        let builder = store.builder().namespace(round.to_string());
        let writer = builder.clone().build().unwrap();
        let reader = with_l1(builder).build().unwrap();
        writer.set("key", "old").unwrap();
        assert_eq!(text(&reader, "key").unwrap(), "old");
        writer.set("key", "new").unwrap();
        eventually("the L1 hears", || text(&reader, "key").unwrap() == "new");
    }
}

#[test]
fn it_empties_when_the_subscription_is_lost_and_again_when_it_is_back() {
    let mut store = Store::redis();
    let (cache, faults) = with_faults(with_l1(store.builder()));
    cache.set("key", "value").unwrap();
    store.servers[0].stop();
    eventually("the L1 is empty", || !is_in_l1(&cache, "key"));
    eventually("the loss is reported", || {
        !faults.lock().unwrap().is_empty()
    });

    cache.l1_cache().unwrap().set("key", "meanwhile").unwrap();
    store.servers[0].start();
    eventually("the L1 is empty again", || !is_in_l1(&cache, "key"));

    cache.set("key", "old").unwrap();
    store.cache().set("key", "new").unwrap();
    eventually("the L1 hears", || text(&cache, "key").unwrap() == "new");
}

#[test]
fn it_empties_when_the_server_freezes() {
    let store = Store::redis();
    let (cache, _) = with_faults(with_l1(store.builder().timeout("1 s")));
    eventually("the L1 is filled", || {
        cache.set("key", "value").is_ok() && is_in_l1(&cache, "key")
    });
    store.servers[0].pause();
    eventually("the L1 is empty", || !is_in_l1(&cache, "key"));
}

#[test]
fn one_that_may_not_subscribe_says_so_and_keeps_nothing_for_long() {
    let store = Store::redis();
    let server = &store.servers[0];
    server.redis_cli("acl setuser ann on >pw ~* &* +@all -subscribe");
    let url = format!("redis://ann:pw@127.0.0.1:{}", server.port);
    let (cache, faults) = with_faults(with_l1(builder("redis", &url)));
    for _ in 0..2 {
        cache.set("key", "old").unwrap();
        store.cache().set("key", "new").unwrap();
        eventually("the L1 lets go", || text(&cache, "key").unwrap() == "new");
    }
    eventually("the refusal is reported", || {
        format!("{faults:?}").contains("NOPERM")
    });
}

#[test]
fn one_that_can_still_read_but_not_connect_again_keeps_nothing_for_long() {
    let mut store = Store::redis();
    let (cache, faults) = with_faults(with_l1(store.builder()));
    let other = store.cache();
    cache.set("key", "old").unwrap();
    // The open connections stay, as they do when a name stops resolving.
    let (server, port) = (&mut store.servers[0], free_port());
    server.redis_cli(&format!("config set port {port}"));
    server.port = port;
    server.redis_cli("client kill type pubsub");
    eventually("the loss is reported", || {
        !faults.lock().unwrap().is_empty()
    });

    assert_eq!(text(&cache, "key").unwrap(), "old");
    other.set("key", "new").unwrap();
    eventually("the L1 lets go", || text(&cache, "key").unwrap() == "new");
}

#[test]
fn namespaces_share_one_subscriber_which_ends_with_the_last() {
    let store = Store::redis();
    let server = &store.servers[0];
    let subscribers = || server.redis_cli("client list type pubsub").lines().count();
    let open = |name| with_l1(store.builder().namespace(name)).build().unwrap();
    let (first, second) = (open("first"), open("second"));
    first.set("key", 1).unwrap();
    second.set("key", 1).unwrap();
    assert_eq!(subscribers(), 1);

    drop(first);
    eventually("one channel is left", || {
        server.redis_cli("pubsub channels *@0") == "chi1:second@0"
    });
    drop(second);
    eventually("only the test is connected", || {
        server.redis_cli("client list").lines().count() == 1
    });
}

#[test]
fn it_heeds_its_own_write_that_lands_after_it_timed_out() {
    let store = Store::redis();
    let relay = Relay::new(&store, Duration::ZERO);
    let (cache, _) = with_faults(with_l1(relay.builder().timeout("2 s")));
    eventually("a first write", || cache.set("key", "old").is_ok());
    relay.hold(Some("delayed"));
    cache.set("key", "delayed").unwrap_err();
    eventually("the L1 has the older value again", || {
        cache.get::<String>("key").is_ok() && is_in_l1(&cache, "key")
    });
    relay.hold(None);
    eventually("the L1 hears", || text(&cache, "key").unwrap() == "delayed");
}
