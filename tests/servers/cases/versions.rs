//! The builds of a rolling deploy on one store.

use crate::support::{Store, Workers, eventually, on_each};

on_each!([redis, redis_cluster, memcached, sqlite, postgres, mysql, lmdb] [
    two_builds_compute_side_by_side_and_each_hits_its_own,
    a_removal_drops_both_versions_and_stops_both_computations,
    a_computation_from_before_a_removal_does_not_join_a_later_version,
]);

/// The process whose result the build has been given, and the bytes that it has read so far.
fn answer(build: &Workers) -> (u32, u64) {
    let line = build.lines(1).remove(0);
    let (computer, read) = line.split_once(' ').expect("it has not computed");
    (computer.parse().unwrap(), read.parse().unwrap())
}

fn computing(store: &Store, release: &str) -> Workers {
    let build = Workers::start(store, 1, &format!("build-{release}"));
    assert_eq!(build.lines(1), ["computing"]);
    build
}

fn go_on(build: &mut Workers) -> (u32, u64) {
    build.proceed();
    answer(build)
}

fn hit(store: &Store, release: &str) -> u32 {
    answer(&Workers::start(store, 1, &format!("build-{release}"))).0
}

fn two_builds_compute_side_by_side_and_each_hits_its_own(store: Store) {
    let (mut a, mut b) = (computing(&store, "a"), computing(&store, "b"));
    let (of_b, of_a) = (go_on(&mut b).0, go_on(&mut a).0);
    assert_eq!([hit(&store, "a"), hit(&store, "b")], [of_a, of_b]);

    let of_c = go_on(&mut computing(&store, "c")).0;
    assert_eq!([hit(&store, "a"), hit(&store, "c")], [of_a, of_c]);
    computing(&store, "b");
    if store.driver != "memcached" {
        assert_eq!(store.cache().get_keys().unwrap().len(), 1);
    }
}

fn a_removal_drops_both_versions_and_stops_both_computations(store: Store) {
    for is_over in [true, false] {
        let mut builds = ["a", "b"].map(|release| computing(&store, release));
        let mut end = || builds.iter_mut().for_each(|it| _ = go_on(it));
        is_over.then(&mut end);
        store.cache().clear().unwrap();
        (!is_over).then(end);
    }
    for release in ["a", "b"] {
        go_on(&mut computing(&store, release));
    }
}

fn a_computation_from_before_a_removal_does_not_join_a_later_version(store: Store) {
    let mut a = computing(&store, "a");
    store.cache().clear().unwrap();
    let of_b = go_on(&mut computing(&store, "b")).0;
    go_on(&mut a);
    assert_eq!(hit(&store, "b"), of_b);
    computing(&store, "a");
}

#[test]
fn one_build_does_not_empty_the_l1_of_another() {
    let store = Store::redis();
    let mut a = computing(&store, "a");
    let before = go_on(&mut a);
    go_on(&mut computing(&store, "b"));
    // Notices arrive in order, so the build has heard any about its key once a later one has come.
    let watcher = crate::support::with_l1(store.builder()).build().unwrap();
    watcher.set("later", 1).unwrap();
    store.cache().remove("later").unwrap();
    eventually("the notice comes", || {
        watcher.get::<u32>("later").unwrap().is_none()
    });
    assert_eq!([go_on(&mut a), go_on(&mut a)], [before; 2]);
}

#[test]
fn a_hit_takes_one_request_on_the_newest_version_and_two_on_an_older() {
    let store = Store::redis();
    for release in ["a", "b"] {
        go_on(&mut computing(&store, release));
    }
    let requests = |release| {
        store.servers[0].redis_cli("config resetstat");
        hit(&store, release);
        let stats = store.servers[0].redis_cli("info commandstats");
        let gets = stats
            .lines()
            .find_map(|it| it.strip_prefix("cmdstat_get:calls="));
        gets.unwrap().split(',').next().unwrap().to_owned()
    };
    assert_eq!([requests("b"), requests("a")], ["1", "2"]);
}
