//! What a store refuses is found by `check`, and leaves no old value in service.

use chi::ErrorKind;

use crate::support::{Store, builder, noise, on_each, with_l1};

on_each!(
    [
        file,
        mmap,
        redis,
        redis_cluster,
        postgres,
        mysql,
        sqlite,
        lmdb
    ][a_check_leaves_nothing_behind]
);

fn a_check_leaves_nothing_behind(store: Store) {
    let cache = store.cache();
    cache.set("k", 1).unwrap();
    let state = || {
        (
            cache.get_size().unwrap(),
            cache.get_entry_count().unwrap(),
            cache.stats().sets,
        )
    };
    let before = state();
    cache.check().unwrap();
    assert_eq!(state(), before);
}

#[test]
fn a_check_fails_for_a_redis_user_who_lacks_any_right_that_calls_need() {
    let store = Store::redis();
    let address = format!("redis://app:pw@127.0.0.1:{}", store.servers[0].port);
    let check = |rights: &str| {
        store.servers[0].redis_cli(&format!("acl setuser app reset on >pw {rights}"));
        with_l1(builder("redis", &address))
            .on_get_error("ignore")
            .build()
            .unwrap()
            .check()
    };
    for (rights, cause) in [
        ("~other:* &* +@all", "trial read"),
        ("~* &* +@all -@write", "trial lease"),
        ("~* &* +@all -@scripting", "trial lease"),
    ] {
        let error = check(rights).unwrap_err().to_string();
        assert!(error.contains(cause), "{rights}: {error}");
    }
    check("~chi1:* &chi1:* +@all -@dangerous").unwrap();
    assert_eq!(store.servers[0].redis_cli("dbsize").trim(), "0");
    assert!(
        check("~* +@all")
            .unwrap_err()
            .to_string()
            .contains("cannot hear")
    );
}

#[test]
fn a_check_fails_for_a_database_that_is_read_only() {
    let store = Store::postgres();
    store.cache().check().unwrap();
    store.sql("CREATE FUNCTION refuse() RETURNS trigger AS $$ BEGIN RAISE 'no writes'; END $$ LANGUAGE plpgsql");
    store.sql("CREATE TRIGGER refuse BEFORE INSERT ON chi1_entries EXECUTE FUNCTION refuse()");
    assert_eq!(store.cache().check().unwrap_err().kind(), ErrorKind::Store);
}

#[test]
fn a_value_past_any_limit_of_redis_takes_the_old_one_with_it() {
    let limits = [
        ("proto-max-bulk-len 1mb", true),
        ("client-query-buffer-limit 1mb", false),
        ("maxmemory 1", false),
    ];
    for (limit, is_known) in limits {
        let store = Store::redis();
        let cache = store.cache();
        cache.set("k", noise(1)).unwrap();
        store.servers[0].redis_cli(&format!("config set {limit}"));
        assert_eq!(cache.set("k", noise(2 << 20)).is_ok(), is_known, "{limit}");
        assert_eq!(cache.get::<Vec<u8>>("k").unwrap(), None, "{limit}");
        assert_eq!(cache.stats().too_large, u64::from(is_known));
    }
}
