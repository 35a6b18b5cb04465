//! The round trips of batch functions. These have a program to themselves, since a function with tags has
//! every other function's store keep a ledger.

#[allow(dead_code, unused_imports, unused_macros)]
mod support;

use std::collections::HashMap;
use std::sync::{Mutex, OnceLock};

use chi::{Cache, cached};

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

/// A blocking and an async test on this store. `$place` gives the options that lead to it, from its `ADDRESS`.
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
