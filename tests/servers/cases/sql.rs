//! What is particular to the SQL servers.

use std::time::Duration;
use std::{fs, thread};

use chi::ErrorKind;

use crate::support::{PASSWORD, Relay, Server, Store, builder, eventually, noise, on_each, text};

on_each!([postgres, mysql] [
    dropped_tables_are_created_again,
    a_limit_recovers_from_rows_deleted_by_hand,
    clear_removes_a_row_whose_key_is_damaged,
    looking_creates_no_table,
    a_batch_is_stored_a_page_at_a_time_and_counted_exactly,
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

fn clear_removes_a_row_whose_key_is_damaged(store: Store) {
    let cache = store.cache();
    cache.set("key", 1).unwrap();
    store.sql("UPDATE chi1_entries SET cache_key = cache_value");
    cache.clear().unwrap();
    assert_eq!(store.sql("SELECT COUNT(*) FROM chi1_entries"), "0");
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

fn looking_creates_no_table(store: Store) {
    let cache = store.cache();
    assert!(cache.get_namespaces().unwrap().is_empty());
    assert!(cache.get_keys().unwrap().is_empty());
    assert_eq!(cache.get_size().unwrap(), 0);
    assert_eq!(text(&cache, "key"), None);
    let tables = "SELECT COUNT(*) FROM information_schema.tables WHERE table_name LIKE 'chi1%'";
    assert_eq!(store.sql(tables), "0");
}

fn a_batch_is_stored_a_page_at_a_time_and_counted_exactly(store: Store) {
    let relay = Relay::new(&store, Duration::ZERO);
    for builder in [relay.builder(), relay.builder().max_entries(1100)] {
        let cache = builder.build().unwrap();
        cache.clear().unwrap();
        (0..20).for_each(|key| cache.set(key, "an older value").unwrap());
        let before = relay.traffic().requests;
        let entries = (0..1000).chain([999]).zip(0..);
        cache.set_multi(entries, "1 hour").unwrap();
        let requests = relay.traffic().requests - before;
        assert!(requests < 200, "{requests} round trips");

        assert_eq!(
            [0, 999].map(|key| cache.get(key).unwrap()),
            [Some(0), Some(1000)]
        );
        let counted = store.sql("SELECT SUM(entries), SUM(bytes) FROM chi1_stripes");
        assert_eq!(
            counted,
            store.sql("SELECT COUNT(*), SUM(size) FROM chi1_entries")
        );
        assert!(counted.starts_with("1000"));
    }
}

#[test]
fn a_statement_that_times_out_does_not_go_on_waiting_for_its_lock() {
    let store = Store::postgres();
    let cache = store.builder().timeout("1 s").build().unwrap();
    eventually("a first write", || cache.set("key", 1).is_ok());
    let sessions = |event: &str| {
        store.sql(&format!(
            "SELECT COUNT(*) FROM pg_stat_activity WHERE wait_event = '{event}'"
        ))
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            let until_told = "DO $$ BEGIN LOCK chi1_entries; \
                WHILE EXISTS (SELECT FROM chi1_stripes) LOOP PERFORM pg_sleep(0.05); END LOOP; END $$";
            store.sql(until_told)
        });
        eventually("the table is locked", || sessions("PgSleep") == "1");
        let read = cache.get::<i32>("key");
        eventually("no session waits", || sessions("relation") == "0");
        store.sql("DELETE FROM chi1_stripes");
        assert_eq!(read.unwrap_err().kind(), ErrorKind::Unavailable);
    });
}

#[test]
fn a_pooler_in_transaction_mode_serves_and_is_left_no_setting() {
    let mut store = Store::postgres();
    let pooler = Server::new();
    let settings = format!(
        "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {}\nunix_socket_dir =\npool_mode = transaction\ndefault_pool_size = 2\n\
         server_round_robin = 1\nauth_type = scram-sha-256\nauth_file = users",
        store.servers[0].port, pooler.port
    );
    fs::write(pooler.folder().join("pooler.ini"), settings).unwrap();
    fs::write(
        pooler.folder().join("users"),
        format!("\"chi\" \"{PASSWORD}\"\n"),
    )
    .unwrap();
    let pooler = pooler.launch("/usr/sbin/pgbouncer pooler.ini", "process up");
    store.address = format!(
        "postgres://chi:{PASSWORD}@127.0.0.1:{}/postgres",
        pooler.port
    );

    let cache = store.builder().on_get_error("panic").on_set_error("panic");
    let cache = cache.build().unwrap();
    thread::scope(|scope| {
        for thread in 0..8 {
            let cache = &cache;
            scope.spawn(move || {
                for call in 0..20 {
                    assert_eq!(cache.compute((thread, call), "never", || call), call);
                    assert_eq!(cache.get((thread, call)).unwrap(), Some(call));
                }
            });
        }
    });
    let traces = "SELECT (SELECT COUNT(*) FROM pg_settings WHERE source = 'session' \
                  AND name LIKE '%timeout') + (SELECT COUNT(*) FROM pg_prepared_statements)";
    assert_eq!([store.sql(traces), store.sql(traces)], ["0", "0"]);
}
