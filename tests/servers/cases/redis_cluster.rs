//! A three-node Redis Cluster that changes under the cache.

use chi::Cache;

use crate::support::{PASSWORD, Server, Store, builder, eventually, free_port, with_l1};

fn fill(cache: &Cache) {
    cache
        .set_multi((0..60).map(|key| (key, key)), "never")
        .unwrap();
}

fn is_whole(cache: &Cache) -> bool {
    (0..60).all(|key| cache.get(key).is_ok_and(|value| value == Some(key)))
}

#[test]
fn a_namespace_spreads_over_the_nodes_and_is_listed_and_cleared_on_all() {
    let store = Store::redis_cluster();
    let cache = store.cache();
    let is_empty = |node: &Server| node.redis_cli("dbsize") == "0";
    fill(&cache);
    assert!(is_whole(&cache) && !store.servers.iter().any(is_empty));
    assert_eq!(cache.get_keys().unwrap().len(), 60);
    cache.clear().unwrap();
    assert!(store.servers.iter().all(is_empty));
}

#[test]
fn a_user_who_may_not_list_the_nodes_is_refused_a_clear_of_only_one() {
    let store = Store::redis_cluster();
    let allow = |rules: &str| {
        for node in &store.servers {
            node.redis_cli(&format!("acl setuser ann on >pw ~* &* {rules}"));
        }
    };
    fill(&store.cache());
    allow("+@all -cluster");
    let url = format!("redis://ann:pw@127.0.0.1:{}", store.servers[0].port);
    let cache = builder("redis", &url).build().unwrap();
    let error = cache.clear().unwrap_err();
    assert!(error.to_string().contains("cluster|slots"), "{error}");

    allow("+cluster|slots");
    cache.clear().unwrap();
    assert!(store.cache().get_keys().unwrap().is_empty());
}

#[test]
fn an_entry_is_found_during_and_after_the_move_of_its_slot() {
    let store = Store::redis_cluster();
    let cache = store.cache();
    cache.set("key", 1).unwrap();
    let (full, empty): (Vec<_>, Vec<_>) =
        (store.servers.iter()).partition(|node| node.redis_cli("dbsize") == "1");
    let (from, to) = (full[0], empty[0]);
    let (from_id, to_id) = (from.redis_cli("cluster myid"), to.redis_cli("cluster myid"));
    let name = from.redis_cli("--no-raw randomkey");
    let slot = from.redis_cli(&format!("--quoted-input cluster keyslot {name}"));

    to.redis_cli(&format!("cluster setslot {slot} importing {from_id}"));
    from.redis_cli(&format!("cluster setslot {slot} migrating {to_id}"));
    let destination = format!("127.0.0.1 {} {name} 0 5000 auth {PASSWORD}", to.port);
    from.redis_cli(&format!("--quoted-input migrate {destination}"));
    assert_eq!(to.redis_cli("dbsize"), "1");
    assert_eq!(cache.get("key").unwrap(), Some(1));

    for node in [to, from] {
        node.redis_cli(&format!("cluster setslot {slot} node {to_id}"));
    }
    assert!(cache.replace("key", 2, "never").unwrap());
    assert_eq!(cache.get("key").unwrap(), Some(2));
}

#[test]
fn hits_resume_when_a_replica_takes_over_from_the_node_in_the_url() {
    let mut store = Store::redis_cluster();
    let (bus_port, primary) = (free_port(), &store.servers[0]);
    let replica = Server::cluster_node(bus_port);
    primary.redis_cli(&format!(
        "cluster meet 127.0.0.1 {} {bus_port}",
        replica.port
    ));
    eventually("all nodes know each other", || {
        let mut nodes = store.servers.iter().chain([&replica]);
        nodes.all(|node| {
            let known = node.redis_cli("cluster nodes");
            known.lines().filter(|line| line.contains("master")).count() == 4
        })
    });
    replica.redis_cli(&format!(
        "cluster replicate {}",
        primary.redis_cli("cluster myid")
    ));
    let cache = store.cache();
    fill(&cache);
    eventually("the replica has caught up", || {
        replica.redis_cli("dbsize") == primary.redis_cli("dbsize")
    });

    store.servers[0].stop();
    replica.redis_cli("cluster failover takeover");
    eventually("hits resume", || is_whole(&cache));

    let url = format!("{}?addr=127.0.0.1:{}", store.address, store.servers[1].port);
    let newcomer = builder("redis", &url).build().unwrap();
    eventually("a new cache gets in by its second address", || {
        is_whole(&newcomer)
    });
    assert_eq!(newcomer.get_keys().unwrap().len(), 60);
}

#[test]
fn every_kind_of_write_works_while_its_slot_is_migrating() {
    let store = Store::redis_cluster();
    let cache = store.builder().on_set_error("panic").build().unwrap();
    cache.set("key", 1).unwrap();
    let (full, empty): (Vec<_>, Vec<_>) =
        (store.servers.iter()).partition(|node| node.redis_cli("dbsize") == "1");
    let (from, to) = (full[0], empty[0]);
    let name = from.redis_cli("--no-raw randomkey");
    let slot = from.redis_cli(&format!("--quoted-input cluster keyslot {name}"));
    let start_migrating = || {
        let (from_id, to_id) = (from.redis_cli("cluster myid"), to.redis_cli("cluster myid"));
        to.redis_cli(&format!("cluster setslot {slot} importing {from_id}"));
        from.redis_cli(&format!("cluster setslot {slot} migrating {to_id}"));
    };
    let value = || cache.get::<i32>("key").unwrap();

    // The lease stays on the old node, and the entry goes to the new one.
    cache.remove("key").unwrap();
    cache.compute("key", "never", || {
        start_migrating();
        2
    });
    assert_eq!((value(), to.redis_cli("dbsize")), (Some(2), "1".to_owned()));
    cache.set("key", 3).unwrap();
    assert!(cache.replace("key", 4, "never").unwrap());
    cache.remove("key").unwrap();
    assert_eq!(value(), None);

    cache.compute("key", "never", || {
        store.cache().remove("key").unwrap();
        5
    });
    assert_eq!((value(), to.redis_cli("dbsize")), (None, "0".to_owned()));
    cache.compute("key", "never", || 6);
    assert_eq!(value(), Some(6));
}

#[test]
fn a_busy_writer_publishes_only_while_some_node_has_a_subscriber() {
    let store = Store::redis_cluster();
    let writer = store.cache();
    let published = || -> usize {
        let calls = |node: &Server| {
            let info = node.redis_cli("info commandstats");
            let (_, rest) = info.split_once("cmdstat_publish:calls=")?;
            rest.split(',').next()?.parse::<usize>().ok()
        };
        store.servers.iter().filter_map(calls).sum()
    };
    eventually("a batch goes unpublished", || {
        let before = published();
        fill(&writer);
        published() == before
    });

    // It subscribes as the released version does: to the one channel, on any one node.
    let url = format!("redis://:{PASSWORD}@127.0.0.1:{}", store.servers[2].port);
    let reader = with_l1(builder("redis", &url)).build().unwrap();
    fill(&writer);
    assert!(is_whole(&reader));
    writer
        .set_multi((0..60).map(|key| (key, -1)), "never")
        .unwrap();
    eventually("the L1 hears", || {
        (0..60).all(|key| reader.get(key).unwrap() == Some(-1))
    });
}
