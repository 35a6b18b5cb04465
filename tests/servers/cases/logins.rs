//! Addresses and passwords.

use std::error::Error as _;

use chi::{Cache, Error, ErrorKind};

use crate::support::{PASSWORD, Store, builder, on_each};

on_each!([redis, postgres, mysql] [
    a_wrong_password_is_refused_and_never_shown,
    a_password_may_be_percent_encoded,
]);

fn everything_in(error: &Error) -> String {
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    let causes: String = causes.map(|cause| format!("{cause} {cause:?}")).collect();
    format!("{error} {error:?} {causes}")
}

fn a_wrong_password_is_refused_and_never_shown(store: Store) {
    let builder = builder(store.driver, &store.address.replace(PASSWORD, "hunter2"));
    let cache = builder.clone().build().unwrap();
    let error = cache.set("key", 1).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store, "{error}");
    let shown = format!("{} {builder:?} {cache:?}", everything_in(&error));
    assert!(
        shown.contains("127.0.0.1") && !shown.contains("hunter2"),
        "{shown}"
    );
    assert!(shown.to_lowercase().contains("password"), "{shown}");
}

fn a_password_may_be_percent_encoded(store: Store) {
    let url = store.address.replace(PASSWORD, "open%2Dsesame");
    let cache = builder(store.driver, &url).build().unwrap();
    cache.set("key", 1).unwrap();
    assert_eq!(store.cache().get("key").unwrap(), Some(1));
}

#[test]
fn a_bad_address_is_refused_when_the_cache_is_built_without_being_quoted() {
    for (driver, address, complaint) in [
        ("redis", "ann:hunter2@127.0.0.1", "expected the form"),
        ("redis", "redis://:hunter2@127.0.0.1:port", "host or port"),
        ("redis", "redis://:hunter2@127.0.0.1/first", "database"),
        ("redis", "redis://:1/hunter2@127.0.0.1", "%2F"),
        (
            "redis",
            "redis://127.0.0.1?password=hunter2",
            "unknown parameter",
        ),
        ("redis", "redis://127.0.0.1?ca_file=ca.pem", "rediss://"),
        (
            "redis",
            "rediss://127.0.0.1?ca_file=missing.pem",
            "cannot read",
        ),
        (
            "postgres",
            "host=127.0.0.1 password=hunter2",
            "expected the form",
        ),
        ("postgres", "postgres://ann:hunter2@/db", "no host"),
        ("postgres", "postgres://ann:hunter2@127.0.0.1:port", "port"),
        (
            "postgres",
            "postgres://ann:hunter2@127.0.0.1?sslmode=sometimes",
            "`sslmode`",
        ),
        (
            "postgres",
            "postgres://127.0.0.1?password=a&hunter2=b",
            "%26",
        ),
        ("mysql", "mysql://127.0.0.1/db?password=a&hunter2", "%26"),
        ("redis", "unix:///socket?pass=a&hunter2", "%26"),
        (
            "redis",
            "redis+sentinel://127.0.0.1/a?sentinel_password=a&hunter2",
            "%26",
        ),
        ("redis", "redis+sentinel://:hunter2@127.0.0.1", "no service"),
        ("mysql", "mysql://ann:hunter2@127.0.0.1", "no database"),
        (
            "mysql",
            "mysql://ann:hunter2@127.0.0.1/db?colour=red",
            "colour",
        ),
        ("redis", "redis://127.0.0.1,password=hunter2", "after a ?"),
        (
            "postgres",
            "postgres://127.0.0.1/db password=hunter2",
            "after a ?",
        ),
        (
            "mysql",
            "mysql://127.0.0.1/db&password=hunter2",
            "after a ?",
        ),
        (
            "mysql",
            "mysql://127.0.0.1/db?prefer_socket=true;password=hunter2",
            "prefer_socket",
        ),
        ("memcached", "ann:hunter2@127.0.0.1:1", "host:port"),
    ] {
        let error = builder(driver, address).build().unwrap_err();
        let shown = everything_in(&error);
        assert_eq!(error.kind(), ErrorKind::Config, "{shown}");
        assert!(
            shown.contains(complaint) && !shown.contains("hunter2"),
            "{shown}"
        );
    }
}

#[test]
fn no_driver_has_a_default_address() {
    for (driver, option) in [
        ("redis", "`url`"),
        ("postgres", "`url`"),
        ("mysql", "`url`"),
        ("memcached", "`servers`"),
    ] {
        let error = Cache::builder().driver(driver).build().unwrap_err();
        assert!(error.to_string().contains(option), "{error}");
    }
}
