//! A cached function, from its configuration to an outage and back.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use chi::{ErrorKind, cached};

use crate::support::{PASSWORD, Store, eventually};

static URL: OnceLock<String> = OnceLock::new();
static SERVER: OnceLock<String> = OnceLock::new();
static RUNS: AtomicU32 = AtomicU32::new(0);

chi::config! {
    storage "shared" {
        driver = "redis",
        url = URL.get().ok_or("the server has not started")?,
        timeout = "20 s",
        credentials = || ("", PASSWORD),
        prefix = "shop",
        max_connections = 4,
        idle_timeout = "1 min",
        on_get_error = "ignore",
        on_set_error = "ignore",
    }
    namespace "functions" { storage = "shared" }
    namespace "unlisted" {
        driver = "memcached",
        servers = [SERVER.get().ok_or("the server has not started")?],
        timeout = "20 s",
    }
}

#[cached(ns = "functions", controls)]
fn double(number: u32) -> u32 {
    RUNS.fetch_add(1, SeqCst);
    number * 2
}

#[cached(ns = "functions")]
async fn triple(number: u32) -> u32 {
    RUNS.fetch_add(1, SeqCst);
    number * 3
}

#[cached(ns = "unlisted", controls)]
fn ticket(_name: &str) -> u32 {
    RUNS.fetch_add(1, SeqCst)
}

#[cached(ns = "unlisted", controls)]
fn receipt(_name: &str) -> u32 {
    RUNS.fetch_add(1, SeqCst)
}

fn memcached_clears_one_function_and_spares_the_other() {
    let long = "long".repeat(1000);
    let call_all = || [ticket("a"), ticket(&long), receipt("a"), receipt(&long)];
    assert_eq!([call_all(), call_all()], [[0, 1, 2, 3]; 2]);
    ticket_clear().unwrap();
    assert_eq!([call_all(), call_all()], [[4, 5, 2, 3]; 2]);
    receipt_clear().unwrap();
    assert_eq!(call_all(), [4, 5, 6, 7]);
    ticket_clear().unwrap();
    assert_eq!(call_all(), [8, 9, 6, 7]);
    RUNS.store(0, SeqCst);
}

/// What the two functions return, and how many of them ran.
fn call_both() -> (u32, u32, u32) {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let (doubled, tripled) = runtime
        .unwrap()
        .block_on(async { (double(1), triple(1).await) });
    (doubled, tripled, RUNS.swap(0, SeqCst))
}

/// One test, because a program has one configuration.
#[test]
fn functions_share_a_server_and_outlast_it() {
    let mut store = Store::redis();
    URL.set(format!("redis://127.0.0.1:{}", store.servers[0].port))
        .unwrap();
    let memcached = Store::memcached();
    SERVER.set(memcached.address.clone()).unwrap();
    chi::check().unwrap();
    memcached_clears_one_function_and_spares_the_other();

    assert_eq!(call_both(), (2, 3, 2));
    assert_eq!(call_both(), (2, 3, 0));
    assert!(store.servers[0].redis_cli("randomkey").starts_with("shop:"));
    double_clear().unwrap();
    assert_eq!(call_both(), (2, 3, 1));

    store.servers[0].stop();
    assert_eq!(call_both(), (2, 3, 2));
    assert_eq!(
        double_invalidate(1).unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    assert_eq!(chi::check().unwrap_err().kind(), ErrorKind::Unavailable);

    store.servers[0].start();
    eventually("hits resume", || call_both() == (2, 3, 0));
}
