//! The drivers' methods on lists of keys, which batch functions are built on.

use std::fmt::Write as _;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use chi::SetOptions;
use chi::testing::Subject;
use chi::testing::suite::{Rig, lists, run};

use crate::support::{
    Meter, PASSWORD, Relay, Server, Store, builder, on_each, text, with_faults, with_l1,
};

on_each!([redis, redis_cluster, memcached, memcached_trio, postgres, mysql, sqlite, lmdb] [
    conditions_and_leases_hold_for_each_key,
    a_long_list_is_served,
    overlapping_lists_are_served,
]);

mod with_a_limit {
    use super::*;

    on_each!([redis, memcached, mysql][a_value_that_is_too_large_spoils_no_other_write]);
}

mod with_a_lost_reply {
    use super::*;

    on_each!([redis, memcached][a_computed_value_survives_the_loss_of_the_reply_to_its_write]);
}

mod on_a_slow_link {
    use super::*;

    on_each!([redis, memcached, postgres, mysql][an_answer_that_keeps_coming_does_not_time_out]);
}

mod counted {
    use super::*;

    on_each!([redis, redis_cluster, memcached, memcached_trio, postgres, mysql] [
        round_trips_do_not_grow_with_the_list,
        large_values_go_a_few_at_a_time,
        the_ledger_answers_for_200_tags_in_one_trip,
    ]);
}

mod on_one_machine {
    use super::*;

    on_each!([file, shared_mem, sqlite, lmdb][ten_thousand_leases_take_no_descriptor_each]);
}

fn check(store: &Store, behaviour: fn(&Rig) -> chi::Result<()>) {
    run(Subject::new(store.builder()), false, behaviour);
}

fn conditions_and_leases_hold_for_each_key(store: Store) {
    check(&store, lists::a_write_happens_only_over_what_it_expects);
    check(
        &store,
        lists::each_key_is_leased_or_busy_and_is_read_either_way,
    );
    check(&store, lists::only_a_write_that_is_done_ends_its_lease);
    check(&store, lists::a_public_store_leaves_its_lease_standing);
    check(&store, lists::a_clear_revokes_the_leases_of_a_list);
    check(&store, lists::one_of_two_rival_writes_wins_each_key);
}

fn a_long_list_is_served(store: Store) {
    check(&store, lists::a_long_list_of_long_values_comes_back_whole);
}

fn overlapping_lists_are_served(store: Store) {
    check(&store, lists::overlapping_lists_fail_no_call);
    // The server would have taken a second to notice.
    if store.driver == "postgres" {
        let log = fs::read_to_string(store.servers[0].folder().join("log")).unwrap();
        assert!(!log.contains("deadlock"));
    }
}

fn a_value_that_is_too_large_spoils_no_other_write(store: Store) {
    if store.driver == "redis" {
        store.servers[0].redis_cli("config set proto-max-bulk-len 2mb");
    }
    check(
        &store,
        lists::a_value_that_is_too_large_spoils_no_other_write,
    );
}

fn round_trips_do_not_grow_with_the_list(store: Store) {
    let meter = Meter::new(&store);
    let cache = meter.builder().build().unwrap();
    let [store, release, remove] = match store.driver {
        // Many writes have a cluster asked about its listeners, which takes up to three trips to a node.
        "redis" if store.servers.len() > 1 => [1 + 3, 1, 1 + 3],
        "redis" => [1, 1, 1],
        "memcached" => [2, 2, 1],
        _ => [2, 1, 2],
    };
    let (miss, lease, hit) = (1, 1, 1);
    for count in [1, 200, 1024] {
        meter.assert_within(&[miss, lease, store, hit, lease + release, remove], || {
            let mut laps = Vec::new();
            lists::step_through(&cache, count, b"value", |_| laps.push(meter.lap())).unwrap();
            laps
        });
    }
}

fn large_values_go_a_few_at_a_time(store: Store) {
    let meter = Meter::new(&store);
    let cache = meter.builder().build().unwrap();
    lists::step_through(&cache, 60, &vec![7; 400_000], |_| {}).unwrap();
    // MySQL is sent two digits for each byte.
    let most = if store.driver == "mysql" {
        10 << 20
    } else {
        5 << 20
    };
    assert!(meter.longest_trip() < most, "{}", meter.longest_trip());
}

fn an_answer_that_keeps_coming_does_not_time_out(store: Store) {
    // They take 6 s, and are more than one SQL statement reads and than the sockets' buffers hold.
    let (keys, value) = (0..300, "x".repeat(100_000));
    let entries = keys.clone().map(|key| (key, &value));
    store.cache().set_multi(entries, "never").unwrap();
    let relay = Relay::narrow(&store, 5_000_000);
    let (cache, faults) = with_faults(relay.builder().timeout("2 s"));
    let found: Vec<Option<String>> = cache.get_multi(keys).unwrap();
    assert_eq!(format!("{:?}", faults.lock().unwrap()), "[]");
    assert!(found == vec![Some(value); 300]);
}

fn the_ledger_answers_for_200_tags_in_one_trip(store: Store) {
    let meter = Meter::new(&store);
    let cache = meter.builder().build().unwrap();
    let tags = (0..200).fold(SetOptions::new(), |options, id| options.tag(("user", id)));
    cache.set_with("key", 1, tags).unwrap();
    // So many move down from the ledger's head.
    cache.invalidate_tags(0..500).unwrap();
    meter.assert_within(&[2], || {
        assert_eq!(cache.get("key").unwrap(), Some(1));
        vec![meter.lap()]
    });
}

fn ten_thousand_leases_take_no_descriptor_each(store: Store) {
    let descriptors = || fs::read_dir("/proc/self/fd").unwrap().count();
    let (cache, before) = (store.cache(), descriptors());
    // The other tests of this process open some too.
    lists::step_through(&cache, 10_000, b"value", |_| {
        assert!(descriptors() < before + 2000)
    })
    .unwrap();
}

fn a_computed_value_survives_the_loss_of_the_reply_to_its_write(store: Store) {
    let relay = Relay::new(&store, Duration::ZERO);
    let (cache, faults) = with_faults(with_l1(relay.builder()));
    cache.compute("key", "never", || {
        relay.lose_reply_to("the value");
        "the value".to_owned()
    });
    assert_eq!(relay.traffic().lost_replies, 1);
    // The L1 is given only what the store is known to have taken.
    for tier in [cache.l1_cache().unwrap(), &store.cache()] {
        assert_eq!(text(tier, "key").unwrap(), "the value");
    }
    assert_eq!(format!("{:?}", faults.lock().unwrap()), "[]");
}

/// Marks the first node's slots, with one connection for all of them.
fn set_slots(node: &Server, state: &str, other: &Server) {
    let (id, mut commands) = (
        other.redis_cli("cluster myid"),
        format!("auth {PASSWORD}\r\n"),
    );
    (0..=5460)
        .for_each(|slot| write!(commands, "cluster setslot {slot} {state} {id}\r\n").unwrap());
    let mut stream = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
    write!(stream, "{commands}quit\r\n").unwrap();
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n".repeat(5463));
}

#[test]
fn conditions_and_leases_hold_on_redis_while_slots_migrate() {
    let store = Store::redis_cluster();
    let [from, to] = [0, 1].map(|at| &store.servers[at]);
    set_slots(to, "importing", from);
    set_slots(from, "migrating", to);
    check(&store, lists::a_long_list_of_long_values_comes_back_whole);
    conditions_and_leases_hold_for_each_key(store);
}

#[test]
fn many_reads_on_redis_are_one_mget_or_else_a_pipeline() {
    let store = Store::redis();
    let server = &store.servers[0];
    store.cache().set_multi([(1, 1), (3, 3)], "never").unwrap();
    server.redis_cli("acl setuser ann on >pw ~* &* +@all -mget");
    let restricted = builder(
        "redis",
        &format!("redis://ann:pw@127.0.0.1:{}", server.port),
    );
    for (builder, calls) in [
        (store.builder(), "_mget:calls=1,"),
        (restricted, "_get:calls=3,"),
    ] {
        server.redis_cli("config resetstat");
        let values = builder.build().unwrap().get_multi([1, 2, 3]).unwrap();
        assert_eq!(values, [Some(1), None, Some(3)]);
        assert!(server.redis_cli("info commandstats").contains(calls));
    }
}
