//! What is particular to the SQL servers.

use crate::support::{Store, builder, noise, on_each, text};

on_each!([postgres, mysql] [
    dropped_tables_are_created_again,
    a_limit_recovers_from_rows_deleted_by_hand,
]);

fn dropped_tables_are_created_again(store: Store) {
    let cache = store.cache();
    cache.set("key", "old").unwrap();
    store.sql("DROP TABLE chi1_entries, chi1_stripes, chi1_leases");
    assert_eq!(text(&cache, "key"), None);
    cache.set("key", "new").unwrap();
    assert_eq!(store.sql("SELECT COUNT(*) FROM chi1_entries"), "1");
}

fn a_limit_recovers_from_rows_deleted_by_hand(store: Store) {
    let cache = store.builder().max_entries(10).build().unwrap();
    (0..10).for_each(|key| cache.set(key, key).unwrap());
    store.sql("DELETE FROM chi1_entries");
    (10..20).for_each(|key| cache.set(key, key).unwrap());
    assert_eq!(cache.get_keys().unwrap().len(), 10);
}

#[test]
fn a_role_that_may_not_create_tables_uses_those_that_exist() {
    let store = Store::postgres();
    store.sql("CREATE ROLE ann LOGIN PASSWORD 'open-sesame'");
    let cache = builder("postgres", &store.address.replace("//chi:", "//ann:"));
    let cache = cache.build().unwrap();
    store.sql("REVOKE CREATE ON SCHEMA public FROM PUBLIC");
    let error = cache.set("key", "value").unwrap_err();
    assert!(error.to_string().contains("permission denied"), "{error}");

    store.namespace("owner's").set("key", 1).unwrap();
    store.sql("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO ann");
    cache.set("key", "value").unwrap();
    assert_eq!(text(&cache, "key").unwrap(), "value");
}

#[test]
fn a_value_over_max_allowed_packet_is_not_stored_and_takes_the_older_one_away() {
    let store = Store::mysql();
    let cache = store.cache();
    cache.set("key", noise((8 << 20) - 2048)).unwrap();
    assert!(cache.is_valid("key").unwrap());
    cache.set("key", noise(8 << 20)).unwrap();
    assert!(!cache.is_valid("key").unwrap());
}
