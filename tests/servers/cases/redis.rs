//! What is particular to one Redis server.

use std::time::Duration;

use chi::ErrorKind;

use crate::support::{
    PASSWORD, Relay, Server, Store, builder, eventually, free_port, text, with_faults, with_l1,
};

fn statistic(server: &Server, name: &str) -> u64 {
    let info = server.redis_cli("info stats");
    let value = info.lines().find_map(|line| line.strip_prefix(name));
    value.unwrap()[1..].trim().parse().unwrap()
}

/// The commands that ran since the statistics were reset, other than the test's own.
fn commands(server: &Server) -> Vec<String> {
    let info = server.redis_cli("info commandstats");
    let lines = info
        .lines()
        .filter_map(|line| line.strip_prefix("cmdstat_"));
    let calls = lines.filter(|line| !line.starts_with("auth") && !line.starts_with("config"));
    calls
        .map(|line| line.split(',').next().unwrap().to_owned())
        .collect()
}

#[test]
fn a_hit_is_one_command_and_namespaces_share_a_connection() {
    let store = Store::redis();
    let caches = Vec::from_iter((0..100).map(|number| store.namespace(&number.to_string())));
    caches.iter().for_each(|cache| cache.set("key", 1).unwrap());
    store.servers[0].redis_cli("config resetstat");
    for cache in &caches {
        assert_eq!(cache.compute("key", "never", || 2), 1);
    }
    assert_eq!(commands(&store.servers[0]), ["get:calls=100"]);
    assert_eq!(
        statistic(&store.servers[0], "total_connections_received"),
        2
    );
}

#[test]
fn clearing_scans_and_spares_foreign_keys() {
    let store = Store::redis();
    let (server, cache) = (&store.servers[0], store.cache());
    server.redis_cli("set chi1:test foreign");
    cache
        .set_multi((0..3000).map(|key| (key, key)), "never")
        .unwrap();
    assert_eq!(cache.get_keys().unwrap().len(), 3000);
    cache.clear().unwrap();
    assert_eq!(server.redis_cli("--scan"), "chi1:test");
    let is_blunt = |command: &String| command.starts_with("keys") || command.starts_with("flush");
    assert!(!commands(server).iter().any(is_blunt));
}

#[test]
fn the_server_is_told_the_expiry_and_drops_the_entry() {
    let store = Store::redis();
    let server = &store.servers[0];
    let cache = store.builder().auto_remove_stale(true).build().unwrap();
    let time_to_live = || {
        let reply = server.redis_eval("return redis.call('TTL', redis.call('RANDOMKEY'))");
        reply.parse::<i64>().unwrap()
    };
    cache.set_with("key", 1, "1 hour").unwrap();
    assert!((3000..=3600).contains(&time_to_live()));
    cache.set_with("key", 1, "never").unwrap();
    assert_eq!(time_to_live(), -1);
    cache.set_with("key", 1, "now").unwrap();
    eventually("the entry is gone", || server.redis_cli("dbsize") == "0");
}

#[test]
fn a_key_of_another_type_is_damage_that_the_next_write_mends() {
    let store = Store::redis();
    let cache = store.cache();
    cache.set("key", "old").unwrap();
    let script = "local k = redis.call('RANDOMKEY') redis.call('DEL', k) redis.call('LPUSH', k, 1)";
    store.servers[0].redis_eval(script);
    assert!(cache.add("key", "new", "never").unwrap());
    assert_eq!(text(&cache, "key").unwrap(), "new");
}

#[test]
fn a_full_server_refuses_writes_but_still_reads_and_removes() {
    let store = Store::redis();
    let cache = store.cache();
    cache.set("key", "old").unwrap();
    store.servers[0].redis_cli("config set maxmemory 1");
    for _ in 0..5 {
        let error = cache.set("other", "new").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Store);
        assert!(error.to_string().contains("OOM"), "{error}");
    }
    assert_eq!(text(&cache, "key").unwrap(), "old");
    cache.remove("key").unwrap();
    assert_eq!(text(&cache, "key"), None);
}

#[test]
fn databases_are_separate() {
    let store = Store::redis();
    let second = builder("redis", &format!("{}/2", store.address));
    let second = second.build().unwrap();
    second.set("key", "second").unwrap();
    assert_eq!(text(&store.cache(), "key"), None);
    store.cache().clear().unwrap();
    assert_eq!(text(&second, "key").unwrap(), "second");
}

#[test]
fn the_documented_acl_is_enough_and_one_server_needs_no_cluster_command() {
    let store = Store::redis();
    let server = &store.servers[0];
    server.redis_cli("acl setuser ann on >pw ~chi1:* &chi1:* +@all -@dangerous -cluster");
    let url = format!("redis://ann:pw@127.0.0.1:{}", server.port);
    let cache = with_l1(builder("redis", &url)).on_set_error("panic");
    let cache = cache.build().unwrap();
    assert_eq!(cache.compute("key", "never", || 1), 1);
    assert_eq!(store.cache().get("key").unwrap(), Some(1));
    cache.clear().unwrap();
    assert_eq!(store.cache().get::<i32>("key").unwrap(), None);
}

#[test]
fn a_unix_socket_serves_as_well() {
    let server = Server::new().redis("--unixsocket {folder}/socket");
    let url = format!(
        "unix://{}/socket?pass={PASSWORD}",
        server.folder().display()
    );
    let cache = with_l1(builder("redis", &url)).build().unwrap();
    cache.set("key", 1).unwrap();
    assert_eq!(server.redis_cli("dbsize"), "1");
}

#[test]
fn tls_needs_a_trusted_server_and_can_show_a_client_certificate() {
    let server = Server::new();
    server.make_certificates();
    let port = free_port();
    let server = server.redis(&format!(
        "--tls-port {port} --tls-cert-file peer.pem --tls-key-file peer.key \
         --tls-ca-cert-file ca.pem"
    ));
    let folder = server.folder().display();
    let trusting = |authority: &str| {
        let files = format!("cert_file={folder}/peer.pem&key_file={folder}/peer.key");
        let url = format!("rediss://:{PASSWORD}@127.0.0.1:{port}");
        builder(
            "redis",
            &format!("{url}?ca_file={folder}/{authority}.pem&{files}"),
        )
    };

    let error = trusting("stranger").build().unwrap().set("key", "old");
    let error = error.unwrap_err().to_string();
    assert!(error.contains("certificate"), "{error}");

    let reader = with_l1(trusting("ca")).build().unwrap();
    reader.set("key", "old").unwrap();
    trusting("ca").build().unwrap().set("key", "new").unwrap();
    eventually("the L1 hears", || text(&reader, "key").unwrap() == "new");
}

#[test]
fn a_user_without_channel_rights_works_and_is_told_if_an_l1_goes_unwarned() {
    let store = Store::redis();
    let server = &store.servers[0];
    server.redis_cli("acl setuser ann on >pw ~chi1:* resetchannels +@all -@dangerous");
    let url = format!("redis://ann:pw@127.0.0.1:{}", server.port);
    let (cache, faults) = with_faults(builder("redis", &url));
    assert_eq!(cache.compute("key", "never", || 1), 1);
    assert!(cache.replace("key", 2, "never").unwrap());
    cache.remove("key").unwrap();
    cache.clear().unwrap();
    assert!(faults.lock().unwrap().is_empty());

    let other = with_l1(store.builder()).build().unwrap();
    other.set("key", 3).unwrap();
    cache.set("key", 4).unwrap();
    assert!(format!("{faults:?}").contains("may not publish"));
}

#[test]
fn a_write_that_meets_a_replica_is_repeated_on_a_new_connection() {
    let store = Store::redis();
    let relay = Relay::new(&store, Duration::ZERO);
    let cache = relay.builder().build().unwrap();
    cache.set("key", "old").unwrap();
    store.servers[0].redis_cli(&format!("replicaof 127.0.0.1 {}", free_port()));
    let error = cache.replace("key", "new", "never").unwrap_err();
    assert!(error.to_string().contains("READONLY"), "{error}");
    assert_eq!(relay.traffic().accepted, 2);
}
