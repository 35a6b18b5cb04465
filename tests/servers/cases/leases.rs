//! Many computations under way at once.

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use chi::testing::suite::lists;

use crate::support::{Meter, Relay, Store, on_each, with_faults};

on_each!([redis, memcached, postgres, mysql] [
    all_of_many_long_computations_keep_their_leases,
    ten_thousand_leases_are_renewed_in_few_trips,
]);

/// One by one, at 10 ms each, their renewals would take longer than a lease's term.
fn all_of_many_long_computations_keep_their_leases(store: Store) {
    const KEYS: usize = 700;
    let relay = Relay::new(&store, Duration::from_millis(10));
    let (cache, faults) = with_faults(relay.builder());
    cache.set("first", 0).unwrap();
    let [begun, done] = [(); 2].map(|()| Barrier::new(KEYS + 1));
    thread::scope(|scope| {
        for key in 0..KEYS {
            let (cache, begun, done) = (&cache, &begun, &done);
            scope.spawn(move || {
                cache.compute(key, "never", || {
                    begun.wait();
                    done.wait();
                    key
                })
            });
        }
        begun.wait();
        let before = relay.traffic().requests;
        // The servers time the leases, so this has to be real time.
        thread::sleep(Duration::from_secs(6));
        let requests = relay.traffic().requests - before;
        let purged = store.cache().purge();
        done.wait();
        assert!(purged.is_ok() || store.driver == "memcached");
        assert!(requests < KEYS / 4, "{requests} round trips");
    });
    let stored = store.cache();
    assert!((0..KEYS).all(|key| stored.get(key).unwrap() == Some(key)));
    assert_eq!(format!("{:?}", faults.lock().unwrap()), "[]");
}

fn ten_thousand_leases_are_renewed_in_few_trips(store: Store) {
    const KEYS: usize = 10_000;
    let meter = Meter::new(&store);
    let after = |step| {
        if step == "lease" {
            meter.lap();
            // Longer than a term, which the servers time.
            thread::sleep(Duration::from_secs(6));
            let trips = meter.lap();
            assert!(trips < 200, "{trips} round trips");
            assert_eq!(lists::count_leased(&store.cache(), KEYS).unwrap(), KEYS);
        }
    };
    lists::step_through(&meter.builder().build().unwrap(), KEYS, b"value", after).unwrap();
}
