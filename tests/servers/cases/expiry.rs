//! What a server is told of an entry's expiry, and how often.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, SystemTime};

use chi::{CacheBuilder, ManualClock};

use crate::support::{Relay, Store, eventually, on_each};

on_each!([redis, memcached, postgres, mysql] [
    by_default_an_entry_is_dropped_a_day_after_it_could_last_be_served,
    hits_close_together_renew_an_idle_entry_once,
]);

/// The hours for which the server will keep its only entry, to the nearest.
fn hours_left(store: &Store) -> Option<u64> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let seconds = match store.driver {
        "redis" => {
            let script = "return redis.call('TTL', redis.call('RANDOMKEY'))";
            store.servers[0].redis_eval(script).parse().ok()?
        }
        "memcached" => {
            let mut server = TcpStream::connect(&store.address).unwrap();
            server.write_all(b"lru_crawler metadump hash\r\n").unwrap();
            let mut items = BufReader::new(server).lines().map(Result::unwrap);
            let item = items.find(|line| line.starts_with("key=chi1%3Ae") || line == "END");
            let date = item
                .unwrap()
                .split(['=', ' '])
                .nth(3)
                .unwrap()
                .parse::<u64>();
            date.ok()? - now
        }
        _ => {
            let nanos = store
                .sql("SELECT discard_at FROM chi1_entries")
                .parse::<i64>();
            Some(nanos.unwrap())
                .filter(|&it| it != i64::MAX)?
                .cast_unsigned()
                / 1_000_000_000
                - now
        }
    };
    Some((seconds + 1800) / 3600)
}

fn by_default_an_entry_is_dropped_a_day_after_it_could_last_be_served(store: Store) {
    let hours = |builder: CacheBuilder| {
        builder.build().unwrap().set("key", 1).unwrap();
        hours_left(&store)
    };
    let expiring = || store.builder().expires_in("2 hours");
    assert_eq!(hours(expiring()), Some(26));
    assert_eq!(hours(expiring().busy_lock("3 hours")), Some(29));
    assert_eq!(hours(store.builder().expires_idle("1 hour")), Some(25));
    assert_eq!(hours(expiring().expires_on_backend(2)), Some(4));
    assert_eq!(hours(expiring().auto_remove_stale(true)), Some(2));
    assert_eq!(hours(expiring().expires_on_backend(false)), None);
    assert_eq!(hours(store.builder()), None);
}

fn hits_close_together_renew_an_idle_entry_once(store: Store) {
    let (relay, clock) = (Relay::new(&store, Duration::ZERO), ManualClock::new());
    let idle = relay.builder().clock(clock.clone()).expires_idle("10 s");
    let cache = idle.clone().build().unwrap();
    let hit_after = |millis| {
        clock.advance(Duration::from_millis(millis));
        cache.get::<u32>("key").unwrap().is_some()
    };
    cache.set("key", 1).unwrap();
    assert!(hit_after(9000));
    let before = relay.traffic().requests;
    assert!((0..100).all(|_| hit_after(1)));
    assert_eq!(relay.traffic().requests - before, 100);
    assert_eq!([hit_after(9899), hit_after(10_000)], [true, false]);

    let counted = idle.num_uses(3).build().unwrap();
    counted.set("key", 1).unwrap();
    let hits = (0..5).filter(|_| counted.get::<u32>("key").unwrap().is_some());
    assert_eq!(hits.count(), 3);
}

#[test]
fn hits_do_not_queue_behind_a_renewal_that_will_do_for_them() {
    let store = Store::postgres();
    let (relay, clock) = (Relay::new(&store, Duration::ZERO), ManualClock::new());
    let cache = relay
        .builder()
        .clock(clock.clone())
        .expires_idle("10 s")
        .build()
        .unwrap();
    let hits = || cache.get::<u32>("key").unwrap().is_some();
    cache.set("key", 1).unwrap();
    clock.advance(Duration::from_secs(9));
    relay.hold(Some("COMMIT\0"));
    thread::scope(|scope| {
        scope.spawn(|| assert!(hits()));
        let renewing = "SELECT COUNT(*) FROM pg_stat_activity WHERE state = 'idle in transaction'";
        eventually("the renewal is under way", || store.sql(renewing) == "1");
        assert!(hits());
        relay.hold(None);
    });
    clock.advance(Duration::from_secs(9));
    assert!(hits());
}
