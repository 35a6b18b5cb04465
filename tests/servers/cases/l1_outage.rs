//! An L1 that stops hearing from Redis. These have a program to themselves, since a function with tags has
//! every other function's store keep a ledger.

#[allow(dead_code, unused_imports, unused_macros)]
mod support;

use std::net::TcpListener;
use std::sync::OnceLock;

use chi::{CacheBuilder, SetOptions};

use crate::support::{Store, eventually, with_l1};

#[test]
fn in_an_outage_it_keeps_new_values_and_old_ones_for_errors_until_the_server_is_heard() {
    static ADDRESS: OnceLock<String> = OnceLock::new();
    #[chi::cached(
        driver = "redis", url = ADDRESS.get().unwrap(), l1_cache { driver = "memory" },
        expires_in = "1 hour", stale_if_error = "1 hour", on_get_error = "ignore", on_set_error = "ignore",
        key = name, tags = [name], controls,
    )]
    fn call(name: &str, answer: Result<u8, ()>) -> Result<u8, ()> {
        answer
    }
    let mut store = Store::redis();
    ADDRESS.set(store.address.clone()).unwrap();
    let (cache, l1) = (call_cache(), call_cache().l1_cache().unwrap().clone());
    assert_eq!([call("old", Ok(1)), call("invalidated", Ok(1))], [Ok(1); 2]);
    store.servers[0].stop();
    let is_expired = |key| l1.exists_and_is_expired(key).unwrap();
    eventually("the copies expire", || {
        l1.get_keys().unwrap().into_iter().all(is_expired)
    });
    cache.invalidate_tag("invalidated").unwrap_err();
    assert_eq!(
        [call("old", Err(())), call("invalidated", Err(()))],
        [Ok(1), Err(())]
    );

    // The subscriber's further tries leave it alone.
    assert_eq!(call("new", Ok(2)), Ok(2));
    let refuser = TcpListener::bind(("127.0.0.1", store.servers[0].port)).unwrap();
    refuser.incoming().take(8).for_each(drop);
    drop(refuser);
    assert_eq!([call("new", Ok(3)), call("old", Err(()))], [Ok(2), Ok(1)]);

    store.servers[0].start();
    eventually("the L1 is emptied", || l1.get_keys().unwrap().is_empty());
}

#[test]
fn an_l1_that_is_gone_no_longer_counts_as_lagging() {
    #[chi::cached]
    fn callee() {}
    let store = Store::redis();
    let open = |builder: CacheBuilder, timeout| builder.timeout(timeout).build().unwrap();
    let tracking = open(store.builder().track(true), "20 s");
    let listening = open(with_l1(store.builder()), "21 s");
    let options = SetOptions::new().tag("listening");
    listening.set_with("k", 1, options).unwrap();
    drop(listening);
    // Every tag is invalidated, with no notice.
    store.servers[0].redis_eval(
        "local key, one = 'chi1:__chi_tags{94c2}#', struct.pack('<I4I4', 1, 0)
        redis.call('HSET', key, 'head', redis.call('HGET', key, 'head'):sub(1, 8) .. one .. one)",
    );
    let caller = |value| tracking.compute("caller", (), || (callee(), value).1);
    assert_eq!([caller(1), caller(2)], [1, 1]);
}
