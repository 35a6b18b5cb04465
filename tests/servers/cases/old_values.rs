//! Old values that stand in for slow and failing computations.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use chi::{Cache, ManualClock};

use crate::support::{Store, on_each};

on_each!([redis, memcached, postgres, mysql, sqlite, lmdb, moka] [
    while_one_caller_computes_the_others_get_the_old_value,
    a_failure_is_answered_with_the_old_value_and_not_tried_again_at_once,
]);

/// A cache whose key has the value 1, which expired a second ago.
fn with_old_value(store: &Store, soft_timeout: &str) -> (Cache, ManualClock) {
    let clock = ManualClock::new();
    let builder = store.builder().clock(clock.clone()).expires_in("1 hour");
    let stale = builder
        .stale_while_revalidate("1 hour")
        .retry_after("10 min");
    let cache = stale.soft_timeout(soft_timeout).build().unwrap();
    cache.compute("key", (), || 1);
    clock.advance(Duration::from_secs(3601));
    (cache, clock)
}

fn while_one_caller_computes_the_others_get_the_old_value(store: Store) {
    let (cache, _) = with_old_value(&store, "1 ms");
    let ((begun, has_begun), (finish, may_finish)) = (mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        let slow = move || begun.send(()).map(|()| may_finish.recv().unwrap()).unwrap();
        let computing = scope.spawn(|| cache.compute("key", (), slow));
        has_begun.recv().unwrap();
        assert_eq!(cache.compute("key", (), || 9), 1);
        finish.send(2).unwrap();
        assert_eq!(computing.join().unwrap(), 2);
    });
    assert_eq!(cache.compute("key", (), || 9), 2);
}

fn a_failure_is_answered_with_the_old_value_and_not_tried_again_at_once(store: Store) {
    let (cache, clock) = with_old_value(&store, "1 min");
    let call = |outcome: Result<u8, ()>| cache.try_compute("key", (), || outcome);
    assert_eq!([call(Err(())), call(Ok(2))], [Ok(1), Ok(1)]);
    clock.advance(Duration::from_secs(600));
    assert_eq!(call(Ok(3)), Ok(3));
    clock.advance(Duration::from_secs(3601));
    cache.remove("key").unwrap();
    assert_eq!(call(Err(())), Err(()));
}
