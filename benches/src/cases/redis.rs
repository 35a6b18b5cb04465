//! A Redis server on the loopback interface.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::Result;
use cached::{RedisCache, RedisCacheError};

use crate::race::{Case, Entrant, HOT_KEYS, Hits};
use crate::scratch::redis_url;
use crate::work::text;

pub const CASES: &[Case] = &[Case {
    name: "redis/hit",
    title: "`redis` hit, 1 KB",
    is_main: true,
    entrants: hit,
}];

fn hit() -> Result<Vec<Entrant>> {
    #[chi::cached(driver = "redis", url = redis_url()?, expires_in = "1 hour")]
    fn ours(key: u64) -> String {
        text(key)
    }
    #[cached::concurrent_cached(ty = "RedisCache<u64, String>", create = "{ store() }")]
    fn theirs(key: u64) -> Result<String, RedisCacheError> {
        Ok(text(key))
    }
    let (hits, bare) = (Hits::of(text), bare_get(&redis_url()?)?);
    Ok(vec![
        hits.by("chi", ours)?,
        hits.by("`cached`'s Redis store", |key| {
            theirs(key).expect("Redis works")
        })?,
        hits.by("a bare `GET`", bare)?,
    ])
}

/// Its pool tests a connection with a `PING` before each use.
fn store() -> RedisCache<u64, String> {
    RedisCache::builder("hit")
        .ttl(Duration::from_secs(3600))
        .connection_string(&redis_url().expect("the server is running"))
        .build()
        .expect("Redis works")
}

/// One round trip on one connection: the least that any client can do.
fn bare_get(url: &str) -> Result<impl Fn(u64) -> String + use<>> {
    let mut connection = redis::Client::open(url)?.get_connection()?;
    for key in 0..HOT_KEYS {
        redis::Cmd::set(key, text(key)).exec(&mut connection)?;
    }
    let connection = RefCell::new(connection);
    Ok(move |key| {
        let reply = redis::Cmd::get(key).query(&mut *connection.borrow_mut());
        reply.expect("Redis works")
    })
}
