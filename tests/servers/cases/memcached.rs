//! What is particular to memcached.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use chi::{Cache, ErrorKind};

use crate::support::{Server, Store, builder, eventually, noise, text};

/// The first line of the server's reply.
fn ask(server: &Server, command: &str) -> String {
    let mut stream = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    stream
        .write_all(format!("{command}\r\n").as_bytes())
        .unwrap();
    BufReader::new(stream).lines().next().unwrap().unwrap()
}

fn hits(cache: &Cache) -> Vec<u32> {
    let is_hit = |&key: &u32| cache.get(key).is_ok_and(|value| value == Some(key));
    (0..150).filter(is_hit).collect()
}

fn filled(store: &Store) -> Cache {
    let cache = store.cache();
    (0..150).for_each(|key| cache.set(key, key).unwrap());
    cache
}

#[test]
fn a_server_that_fails_or_leaves_takes_only_its_own_keys() {
    let mut store = Store::memcached_trio();
    let cache = filled(&store);
    let addresses: Vec<_> = store.address.split(',').collect();
    let without_first = builder("memcached", &format!("{},{}", addresses[2], addresses[1]));
    let without_first = without_first.build().unwrap();

    store.servers[0].stop();
    let survivors = hits(&cache);
    assert!((60..140).contains(&survivors.len()), "{survivors:?}");
    assert_eq!(hits(&without_first), survivors);

    assert_eq!(cache.clear().unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(hits(&cache).is_empty());
}

#[test]
fn a_batch_is_gathered_from_all_the_servers_in_order() {
    let store = Store::memcached_trio();
    let values = filled(&store).get_multi::<u32>(0..400_u32).unwrap();
    let expected = (0..400).map(|key| (key < 150).then_some(key));
    assert_eq!(values, expected.collect::<Vec<_>>());
}

#[test]
fn an_evicted_generation_brings_no_cleared_entry_back() {
    let store = Store::memcached();
    let cache = store.cache();
    cache.set("cleared", "value").unwrap();
    cache.clear().unwrap();
    cache.set("later", "value").unwrap();
    let generation_of_test = "chi1:g:9f86d081884c7d659a2feaa0c55ad015";
    let reply = ask(&store.servers[0], &format!("delete {generation_of_test}"));
    assert_eq!(reply, "DELETED");

    cache.set("latest", "value").unwrap();
    let found = ["cleared", "later", "latest"].map(|key| text(&cache, key).is_some());
    assert_eq!(found, [false, false, true]);
}

#[test]
fn an_oversized_value_is_not_stored_and_takes_the_older_one_away() {
    let store = Store::memcached();
    let cache = store.cache();
    cache.set("key", "old").unwrap();
    cache.set("key", noise(2 << 20)).unwrap();
    assert_eq!(text(&cache, "key"), None);
    assert_eq!(
        cache.compute("key", "never", || noise(2 << 20)).len(),
        2 << 20
    );
    assert_eq!(
        cache.compute("key", "never", || "small".to_owned()),
        "small"
    );
}

#[test]
fn long_lifetimes_are_not_mistaken_for_dates_nor_zero_for_ever() {
    let store = Store::memcached();
    let cache = store.builder().auto_remove_stale(true).build().unwrap();
    for lifetime in ["29 days", "30 days", "31 days", "2 years", "200 years"] {
        cache.set_with(lifetime, "value", lifetime).unwrap();
        assert_eq!(text(&cache, lifetime).unwrap(), "value");
    }
    cache.set_with("brief", "value", "1 ms").unwrap();
    let keeper_of_stale = store.cache();
    eventually("the server drops it", || {
        keeper_of_stale
            .get_stale::<String>("brief")
            .unwrap()
            .is_none()
    });
}

#[test]
fn what_needs_a_list_of_keys_is_refused_by_name() {
    let store = Store::memcached();
    let error = store.cache().get_keys().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("cannot list"), "{error}");
    let error = store.builder().max_size("1 MB").build().unwrap_err();
    assert!(error.to_string().contains("max_size"), "{error}");
}

#[test]
fn a_server_without_cas_is_an_error_and_not_an_endless_retry() {
    let server = Server::new().launch("memcached -l 127.0.0.1 -p {port} --disable-cas", "");
    let cache = builder("memcached", &format!("127.0.0.1:{}", server.port));
    let error = cache.build().unwrap().add("key", 1, "never").unwrap_err();
    assert!(error.to_string().contains("CAS disabled"), "{error}");
}
