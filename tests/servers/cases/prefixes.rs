//! Programs that share a server under prefixes of their own.

use chi::{Cache, ErrorKind};

use crate::support::{Store, builder, eventually, on_each, text, with_l1};

on_each!([redis, memcached, postgres, mysql] [
    each_prefix_has_its_own_entries_and_the_default_is_chi1,
]);

fn each_prefix_has_its_own_entries_and_the_default_is_chi1(store: Store) {
    let prefixes = ["chi1", "chi1_entries", "2-Shop.v1"];
    let caches = prefixes.map(|prefix| store.builder().prefix(prefix).build().unwrap());
    for (cache, prefix) in caches.iter().zip(prefixes) {
        assert_eq!(cache.compute("key", "never", || prefix.to_owned()), prefix);
    }
    assert_eq!(text(&store.cache(), "key").unwrap(), "chi1");
    caches[1].clear().unwrap();
    let found = caches.each_ref().map(|cache| text(cache, "key"));
    assert_eq!(found, [Some("chi1".into()), None, Some("2-Shop.v1".into())]);

    if store.driver != "memcached" {
        let namespaces = caches
            .each_ref()
            .map(|it| it.get_namespaces().unwrap().len());
        assert_eq!(namespaces, [1, 0, 1]);
    }
    let table = match store.driver {
        "postgres" => r#""2-Shop.v1_entries""#,
        "mysql" => "`2-Shop.v1_entries`",
        _ => return,
    };
    assert_eq!(store.sql(&format!("SELECT COUNT(*) FROM {table}")), "1");
}

#[test]
fn rights_to_the_prefix_are_enough_even_for_an_l1() {
    let store = Store::redis();
    let server = &store.servers[0];
    server.redis_cli("acl setuser ann on >pw ~shop:* &shop:* +@all -@dangerous");
    let ann = builder(
        "redis",
        &format!("redis://ann:pw@127.0.0.1:{}", server.port),
    )
    .prefix("shop");
    let cache = with_l1(ann.clone()).build().unwrap();
    cache.set("key", "old").unwrap();
    ann.build().unwrap().set("key", "new").unwrap();
    eventually("the L1 hears", || text(&cache, "key").unwrap() == "new");
    assert_eq!(server.redis_cli("acl log"), "");
}

#[test]
fn a_prefix_that_would_need_escaping_is_refused() {
    for prefix in ["", "a:b", "a*", "{a}", "a b", "a\"; DROP", &"a".repeat(41)] {
        let error = builder("redis", "redis://127.0.0.1:1")
            .prefix(prefix)
            .build()
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().contains("bad `prefix`"), "{error}");
    }
    let error = Cache::builder()
        .driver("sqlite")
        .prefix("a")
        .build()
        .unwrap_err();
    assert!(error.to_string().contains("means nothing"), "{error}");
}

#[test]
fn the_command_finds_a_namespace_under_each_prefix_and_creates_no_table() {
    let store = Store::postgres();
    let place = |prefix| {
        Cache::builder()
            .driver("postgres")
            .url(&store.address)
            .timeout("20 s")
            .prefix(prefix)
    };
    let prefixes = ["shop", "blog", "unused"];
    for prefix in &prefixes[..2] {
        place(*prefix).build().unwrap().set("key", prefix).unwrap();
    }
    let config = prefixes.into_iter().fold(chi::Config::new(), |config, it| {
        config.storage(it, place(it))
    });
    let caches = config.caches(None).unwrap().into_iter();
    let found: Vec<_> = caches
        .map(|cache| text(&cache.unwrap(), "key").unwrap())
        .collect();
    assert_eq!(found, ["blog", "shop"]);
    assert_eq!(
        store.sql("SELECT COUNT(*) FROM pg_tables WHERE tablename LIKE 'unused%'"),
        "0"
    );
}
