//! The round trips of batch functions. These have a program to themselves, since a function with tags has
//! every other function's store keep a ledger.

#[allow(dead_code, unused_imports, unused_macros)]
mod support;

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write, stdin};
use std::process::{Command, Stdio};
use std::sync::{LazyLock, Mutex, OnceLock};
use std::time::Duration;
use std::{env, thread};

use chi::{Cache, ManualClock, cached};

use crate::support::{Meter, Store};

type Users = HashMap<u64, String>;

/// Notes the ids of each query.
#[derive(Default)]
struct Db(Mutex<Vec<Vec<u64>>>);

impl Db {
    fn query(&self, ids: &[u64]) -> Users {
        self.0.lock().unwrap().push(ids.to_vec());
        users_of(ids)
    }
}

fn users_of(ids: &[u64]) -> Users {
    ids.iter().map(|&id| (id, format!("user {id}"))).collect()
}

/// `most` is the limit for 200 elements that all miss.
fn count(meter: &Meter, most: usize, cache: &Cache, users: impl Fn(&Db, &[u64]) -> Users) {
    let queries = |ids: &[u64]| {
        let db = Db::default();
        assert_eq!(users(&db, ids), users_of(ids));
        db.0.into_inner().unwrap()
    };
    let (mut unused, mut ids) = (0.., Vec::new());
    meter.assert_within(&[most, 2], || {
        ids = Vec::from_iter(unused.by_ref().take(200));
        assert_eq!(queries(&ids), [&ids[..]]);
        let misses = meter.lap();
        assert!(queries(&ids).is_empty());
        vec![misses, meter.lap()]
    });

    // So many move down from the ledger's head.
    let tags = (0..100).map(|id| ("order", id)).chain([("user", ids[7])]);
    cache.invalidate_tags(tags).unwrap();
    assert_eq!(queries(&ids), [[ids[7]]]);
    meter.assert_within(&[2], || {
        assert!(queries(&ids).is_empty());
        vec![meter.lap()]
    });
}

/// Has the store's address, in a process that runs a test as another build.
const OTHER_BUILD: &str = "OTHER_BUILD";

/// The body of a function that has two builds. The other build's waits for a line.
fn builds_of(ids: &[u64]) -> Vec<bool> {
    let is_other = env::var(OTHER_BUILD).is_ok();
    if is_other {
        eprintln!("computing");
        stdin().lines().next();
    }
    vec![is_other; ids.len()]
}

fn page(number: u64) -> Vec<u64> {
    Vec::from_iter(number * 200..(number + 1) * 200)
}

/// Counts misses while the other build computes the same elements, and then hits behind its entries.
fn count_beside_other_build(
    store: fn() -> Store,
    address: &OnceLock<String>,
    builds: fn(&[u64]) -> Vec<bool>,
) {
    if let Ok(given) = env::var(OTHER_BUILD) {
        address.set(given).unwrap();
        for number in 0.. {
            let Some(_) = stdin().lines().next() else {
                return;
            };
            assert_eq!(builds(&page(number)), [true; 200]);
            eprintln!("stored");
        }
    }
    let store = store();
    let meter = Meter::new(&store);
    address.set(meter.address.clone()).unwrap();
    let mut other = Command::new(env::current_exe().unwrap())
        .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(OTHER_BUILD, &store.address)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(other.stderr.take().unwrap()).lines();
    let mut go_on_until = |line: &str| {
        writeln!(other.stdin.as_ref().unwrap()).unwrap();
        assert_eq!(lines.next().unwrap().unwrap(), line);
    };
    let mut pages = (0..).map(page);
    meter.assert_within(&[20, 3], || {
        let ids = pages.next().unwrap();
        let trips = || {
            meter.lap();
            assert_eq!(builds(&ids), [false; 200]);
            meter.lap()
        };
        go_on_until("computing");
        let misses = trips();
        go_on_until("stored");
        vec![misses, trips()]
    });
    assert!(other.wait().unwrap().success());
}

fn count_renewals(meter: &Meter, clock: &ManualClock, users: impl Fn(&Db, &[u64]) -> Users) {
    let db = Db::default();
    let call_after = |seconds| {
        clock.advance(Duration::from_secs(seconds));
        assert_eq!(users(&db, &page(0)), users_of(&page(0)));
        vec![meter.lap()]
    };
    call_after(0);
    call_after(600);
    meter.assert_within(&[5], || call_after(600));
    assert_eq!(db.0.lock().unwrap().len(), 1);
}

#[test]
fn a_full_store_takes_few_round_trips() {
    static ADDRESS: OnceLock<String> = OnceLock::new();
    #[cached(batch(ids), skip(db), driver = "redis", url = ADDRESS.get().unwrap(), timeout = "20 s", on_set_error = "ignore")]
    fn users(db: &Db, ids: &[u64]) -> Users {
        db.query(ids)
    }
    let store = Store::redis();
    let (meter, db) = (Meter::new(&store), Db::default());
    ADDRESS.set(meter.address.clone()).unwrap();
    users(&db, &[1000]);
    store.servers[0].redis_cli("config set maxmemory 1");
    meter.assert_within(&[5], || {
        assert_eq!(users(&db, &page(0)), users_of(&page(0)));
        vec![meter.lap()]
    });
}

/// The tests on this store. `$place` gives the options that lead to it, from its `ADDRESS`.
macro_rules! on {
    ($store:ident, $most:literal, $($place:tt)+) => {
        mod $store {
            use super::*;

            #[test]
            fn a_blocking_batch_takes_few_round_trips() {
                static ADDRESS: OnceLock<String> = OnceLock::new();
                #[cached(
                    batch(id in ids), skip(db), tags = [("user", id)], controls,
                    timeout = "20 s", on_get_error = "panic", on_set_error = "panic", $($place)+
                )]
                fn users(db: &Db, ids: &[u64]) -> Users {
                    db.query(ids)
                }
                let store = Store::$store();
                let meter = Meter::new(&store);
                ADDRESS.set(meter.address.clone()).unwrap();
                count(&meter, $most, &users_cache(), users);
            }

            #[test]
            fn an_async_batch_takes_few_round_trips() {
                static ADDRESS: OnceLock<String> = OnceLock::new();
                #[cached(
                    batch(id in ids), skip(db), tags = [("user", id)], controls,
                    timeout = "20 s", on_get_error = "panic", on_set_error = "panic", $($place)+
                )]
                async fn users(db: &Db, ids: Vec<u64>) -> Users {
                    db.query(&ids)
                }
                let store = Store::$store();
                let meter = Meter::new(&store);
                ADDRESS.set(meter.address.clone()).unwrap();
                let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
                let call = |db: &Db, ids: &[u64]| runtime.block_on(users(db, ids.to_vec()));
                count(&meter, $most, &users_cache(), call);
            }

            #[test]
            fn a_batch_beside_another_build_takes_few_round_trips() {
                static ADDRESS: OnceLock<String> = OnceLock::new();
                #[cached(
                    batch(id in ids), tags = [("user", id)], release = env::var(OTHER_BUILD).is_ok().to_string(),
                    timeout = "20 s", on_get_error = "panic", on_set_error = "panic", $($place)+
                )]
                fn builds(ids: &[u64]) -> Vec<bool> {
                    builds_of(ids)
                }
                count_beside_other_build(Store::$store, &ADDRESS, builds);
            }

            #[test]
            fn a_batch_renews_its_idle_entries_in_few_round_trips() {
                static ADDRESS: OnceLock<String> = OnceLock::new();
                static CLOCK: LazyLock<ManualClock> = LazyLock::new(ManualClock::new);
                #[cached(
                    batch(ids), skip(db), expires_idle = 1000, clock = CLOCK.clone(),
                    timeout = "20 s", on_get_error = "panic", on_set_error = "panic", $($place)+
                )]
                fn users(db: &Db, ids: &[u64]) -> Users {
                    db.query(ids)
                }
                let store = Store::$store();
                let meter = Meter::new(&store);
                ADDRESS.set(meter.address.clone()).unwrap();
                count_renewals(&meter, &CLOCK, users);
            }
        }
    };
}

on!(redis, 5, driver = "redis", url = ADDRESS.get().unwrap());
// Many writes have a cluster asked about its listeners, which takes up to three trips to a node.
on!(
    redis_cluster,
    8,
    driver = "redis",
    url = ADDRESS.get().unwrap()
);
on!(
    memcached,
    6,
    driver = "memcached",
    servers = [ADDRESS.get().unwrap()]
);
on!(
    postgres,
    6,
    driver = "postgres",
    url = ADDRESS.get().unwrap()
);
on!(mysql, 6, driver = "mysql", url = ADDRESS.get().unwrap());
