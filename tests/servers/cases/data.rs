//! Keys and namespaces are only data.

use crate::support::{Store, noise, on_each, text};

on_each!([redis, redis_cluster, memcached_trio, sqlite, postgres, mysql, lmdb, moka] [
    awkward_keys_stay_distinct,
    awkward_namespaces_stay_apart,
    a_large_value_comes_back_whole,
]);

fn awkward_texts() -> Vec<String> {
    let texts = [
        "a", "A", "a ", " a", "a\0", "á", "a:b", "a%3Ab", "*", "a*", "?", "[a]", "\\", "%", "_",
        "{a}", "{}", "}", "a{0000}=", "'", "\"", "a'; --", "$1", "{now}", "a\r\nb", "../a",
    ];
    let long = ["x".repeat(900), "x".repeat(899) + "y", "x".repeat(5000)];
    texts.map(String::from).into_iter().chain(long).collect()
}

fn awkward_keys_stay_distinct(store: Store) {
    let (cache, keys) = (store.cache(), awkward_texts());
    for key in &keys {
        assert!(cache.add(key, key, "never").unwrap(), "{key:?}");
    }
    if store.driver != "memcached" {
        let value = |key| cache.get::<String>(key).unwrap().unwrap();
        let mut values: Vec<_> = cache.get_keys().unwrap().into_iter().map(value).collect();
        values.sort_by_key(|value| keys.iter().position(|key| key == value));
        assert_eq!(values, keys);
    }
    for key in &keys {
        assert_eq!(text(&cache, key).as_ref(), Some(key));
        cache.remove(key).unwrap();
        assert_eq!(text(&cache, key), None);
    }
}

fn awkward_namespaces_stay_apart(store: Store) {
    let mut names = awkward_texts();
    let caches: Vec<_> = names.iter().map(|name| store.namespace(name)).collect();
    for (cache, name) in caches.iter().zip(&names) {
        cache.set("key", name).unwrap();
    }
    let listed = caches[0].get_namespaces();
    for (cache, name) in caches.iter().zip(&names) {
        assert_eq!(text(cache, "key").as_ref(), Some(name));
        cache.clear().unwrap();
        assert_eq!(text(cache, "key"), None);
    }
    names.sort();
    match store.driver {
        "memcached" | "moka" => assert_eq!(listed.unwrap_err().kind(), chi::ErrorKind::Unsupported),
        _ => assert_eq!(listed.unwrap(), names),
    }
}

fn a_large_value_comes_back_whole(store: Store) {
    let (cache, value) = (store.cache(), noise(900 << 10));
    cache.set("key", &value).unwrap();
    assert!(cache.get::<Vec<u8>>("key").unwrap() == Some(value));
}
