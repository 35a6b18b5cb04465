mod rig;

use std::time::Duration;

use rig::{ran, runs, runs_over};

#[chi::cached(max_size = 2, ttl_secs = 60, sync_writes = "by_key", sync_writes_buckets = 8)]
fn bounded(n: u8) -> u8 {
    ran(n)
}

#[chi::cached(ttl = "Duration::from_secs(60)", refresh = true, sync_lock = "mutex", unsync_reads = true, shards = 4)]
fn idle() {
    ran(())
}

#[chi::cached(ttl_millis = 1500, sync_writes = "disabled", companions = false)]
fn only_some() -> Option<u8> {
    ran(None)
}

#[chi::cached(ttl_millis = 1500, cache_none = true, companions_vis = "pub(crate)")]
fn none_too() -> Option<u8> {
    ran(None)
}

type AppResult<T> = Result<T, u8>;

#[chi::cached(ttl_secs = 1)]
fn aliased() -> AppResult<u8> {
    ran(Err(1))
}

#[derive(Clone)]
struct Token;

impl Token {
    fn time_left(&self) -> Duration {
        Duration::from_secs(5)
    }

    #[chi::cached(in_impl = true)]
    fn method(&self, n: u8) -> u8 {
        ran(n)
    }
}

#[chi::cached(expires = true)]
fn token() -> Token {
    ran(Token)
}

#[chi::cached(key = "String", convert = { name.to_owned() }, force_refresh = { again })]
fn forced(name: &str, #[allow(unused_variables)] again: bool) -> usize {
    ran(name.len())
}

#[chi::cached(ty = "LruTtlCache<u8, u8>", create = { LruTtlCache::builder().max_size(2).ttl(Duration::from_secs(60)).build().unwrap() })]
fn created(n: u8) -> u8 {
    ran(n)
}

#[chi::cached(disk = true, disk_dir = "moved", durable = false)]
fn on_disk() -> Result<u8, String> {
    ran(Ok(1))
}

// Half moved by hand, and guessed from the names.
#[chi::cached(ttl = "1 min", refresh = 0.9, max_size = "1 MB", skip(_b), l1_cache { driver = "memory" })]
fn mixed(a: u8, _b: u8) -> u8 {
    ran(a)
}

fn main() {
    assert_eq!(runs(|| [on_disk(), on_disk()]), 1);
    assert!(std::fs::exists("moved").unwrap());
    for two_for_a_minute in [bounded, created] {
        assert_eq!(runs(|| [1, 2, 1, 2, 3, 1].map(two_for_a_minute)), 4);
        assert_eq!(runs_over(&[59_000, 1_000], || two_for_a_minute(1)), 2);
    }
    assert_eq!(runs_over(&[59_000, 59_000, 60_000], idle), 2);
    assert_eq!(runs_over(&[0], only_some), 2);
    assert_eq!(runs_over(&[1_499, 1], none_too), 2);
    assert_eq!(runs_over(&[0], aliased), 1);
    assert_eq!(runs(|| [1, 2, 1].map(|n| Token.method(n))), 2);
    assert_eq!(runs_over(&[4_000, 1_000], token), 2);
    assert_eq!(runs(|| [forced("a", false), forced("a", true), forced("b", false)]), 2);
    assert_eq!(runs(|| [mixed(1, 1), mixed(1, 2)]), 1);
    let _ = (Token::time_left, Duration::ZERO);
}
