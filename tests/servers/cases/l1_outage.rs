//! An L1 while Redis is down. It has a program to itself, since a function with tags has every other
//! function's store keep a ledger.

#[allow(dead_code, unused_imports, unused_macros)]
mod support;

use std::net::TcpListener;
use std::sync::OnceLock;

use crate::support::{Store, eventually};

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
