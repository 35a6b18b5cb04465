//! A process that forks while it uses a store. `forks.rs` beside the worker has the other half.

use crate::support::{Store, Workers, eventually, on_each};

on_each!([redis, redis_cluster, memcached, postgres, mysql, sqlite, lmdb, moka] [
    both_processes_work_after_a_fork_amid_calls,
    a_child_does_not_release_its_parents_lease,
]);

fn both_processes_work_after_a_fork_amid_calls(store: Store) {
    Workers::start(&store, 1, "fork-amid-calls").finish();
}

fn a_child_does_not_release_its_parents_lease(store: Store) {
    Workers::start(&store, 1, "fork-in-a-computation").finish();
}

#[test]
fn a_child_born_in_an_outage_finds_the_server_again() {
    let mut store = Store::redis();
    store.servers[0].stop();
    let worker = Workers::start(&store, 1, "fork-in-an-outage");
    assert_eq!(worker.lines(1), ["forked"]);
    store.servers[0].start();
    worker.finish();
}

#[test]
fn a_child_renews_its_own_leases() {
    let store = Store::redis();
    let mut worker = Workers::start(&store, 1, "fork-under-a-lease");
    assert_eq!(worker.lines(1), ["computing"]);
    let script = "return redis.call('PEXPIRETIME', redis.call('KEYS', '*child*')[1])";
    let first = store.servers[0].redis_eval(script);
    eventually("the lease is renewed", || {
        store.servers[0].redis_eval(script) != first
    });
    worker.proceed();
    worker.finish();
}

#[test]
fn a_childs_l1_serves_nothing_from_before_the_fork_and_hears_for_itself() {
    Workers::start(&Store::redis(), 1, "fork-behind-an-l1").finish();
}
