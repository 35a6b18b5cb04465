//! `keep_versions`. Each peer is a build, whose name is its `release`.

use chi::driver::{Change, Driver, Hints, Stored};

use crate::stage::*;

/// With a driver of the user's, which does not tell who has a lease.
const STORES: &[&str] = &["file", "mmap", "layered", "custom"];

chi::config! {
    driver "wrapper" = |settings| Ok(Box::new(Wrapper(chi::driver::open("file", settings)?))),
    storage "custom" { driver = "wrapper" }
}

/// As the contract allows, it heeds a lease in `store` alone.
struct Wrapper(Box<dyn Driver>);

impl Driver for Wrapper {
    fn inner(&self) -> Option<&dyn Driver> {
        Some(&*self.0)
    }

    fn fetch(&self, key: &[u8]) -> chi::Result<Option<Vec<u8>>> {
        self.0.fetch(key)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> chi::Result<Stored> {
        self.0.store(key, value, hints)
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> chi::Result<Stored> {
        self.0.update(key, &mut |found| match decide(found) {
            Change::Put(value, _) => Change::Put(value, Hints::default()),
            change => change,
        })
    }

    fn remove(&self, key: &[u8]) -> chi::Result<()> {
        self.0.remove(key)
    }

    fn keys(&self) -> chi::Result<Vec<Vec<u8>>> {
        self.0.keys()
    }
}

pub fn build() -> String {
    std::env::var("BUILD").unwrap_or_default()
}

/// Names the build, and how many bodies it has run.
pub fn made() -> String {
    format!("{}{}", build(), run())
}

fn start(name: &str) -> Peer {
    Peer::with(&[("BUILD", name)])
}

/// What a new process of each of these builds answers.
fn answers(builds: &str, order: &str) -> String {
    let answer = |name: char| start(&name.to_string()).ask(order);
    Vec::from_iter(builds.chars().map(answer)).join(" ")
}

#[cached(release = build(), controls, tags = [("page", id)])]
fn page(id: u32) -> String {
    made()
}

#[cached(release = build(), keep_versions = 3)]
async fn three() -> String {
    made()
}

#[cached(release = build(), keep_versions = 1)]
fn one() -> String {
    made()
}

#[cached(release = build(), controls, single_flight = "never")]
fn slow() -> Result<String, ()> {
    say_and_wait().map(|()| made())
}

/// It has more leases than `file` keeps open.
#[cached(release = build(), batch(ids), ns = "shared", single_flight = "never")]
fn slow_batch(ids: &[u8]) -> Result<Vec<String>, ()> {
    say_and_wait().map(|()| vec![made(); ids.len()])
}

#[cached(ns = "shared", controls)]
fn neighbour() {}

fn say_and_wait() -> Result<(), ()> {
    crate::support::say("computing");
    (crate::support::listen() == "go").then_some(()).ok_or(())
}

#[cached(release = build(), num_uses = 3)]
fn counted() -> String {
    made()
}

#[cached(release = build(), expires_in = if build() == "a" { 100 } else { 10 }, controls)]
fn mortal() -> String {
    made()
}

#[cached(release = build(), expires_in = 10, stale_if_error = 100, skip(fails))]
fn fragile(fails: bool) -> Result<String, ()> {
    (!fails).then(made).ok_or(())
}

#[cached(release = build(), expires_in = 100, refresh_ahead = 0.5)]
fn renewed() -> String {
    made()
}

#[cached(release = build(), expires_idle = 10, controls)]
fn idle() -> String {
    made()
}

#[cached(release = build(), batch(ids), expires_idle = 10, controls)]
fn idle_batch(ids: &[u8]) -> Vec<String> {
    vec![made(); ids.len()]
}

/// Build "b" soon has a result that is not to be stored.
#[cached(release = build(), expires_in = if build() == "b" { 10 } else { 1000 }, stale_if_error = 100, cache_if = |it: &String| it != "b2", skip(fails))]
fn picky(fails: bool) -> Result<String, ()> {
    (!fails).then(made).ok_or(())
}

#[cached(release = build(), driver = "file", max_size = "1000 B")]
fn bulky() -> String {
    format!("{:<860}", made())
}

#[cached(release = build(), watch_content = folder().join("input"))]
fn watching() -> String {
    made()
}

#[cached(release = build(), driver = "file", max_entries = 5, max_size_reduction_factor = 1, controls)]
fn limited(_id: u32) -> String {
    made()
}

/// Its shape is the build's, though the function that returns it has one fingerprint.
#[derive(Clone)]
struct Shaped(u32);

impl Serialize for Shaped {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &*build() {
            "a" => (self.0, true).serialize(serializer),
            _ => ("new", self.0, 1.5).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Shaped {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match &*build() {
            "a" => <(u32, bool)>::deserialize(deserializer).map(|it| Self(it.0)),
            _ => <(String, u32, f64)>::deserialize(deserializer).map(|it| Self(it.1)),
        }
    }
}

#[cached]
fn shaped() -> Shaped {
    Shaped(run())
}

#[cached(release = build())]
fn callee() -> String {
    made()
}

#[cached(track)]
fn caller() -> String {
    format!("{}+{}", callee(), made())
}

/// An order of several words does each, and gives the last one's answer.
fn obey(order: &str) -> String {
    let answer = |word: &str| match word {
        "skip" => run().to_string(),
        "page" => page(1),
        "peek" => page_peek(1).unwrap_or("-".into()),
        "three" => block_on(three()),
        "one" => one(),
        "slow" => slow().unwrap_or("failed".into()),
        "batch" => slow_batch(&Vec::from_iter(0..40)).unwrap().concat(),
        "tail" => slow_batch(&Vec::from_iter(20..40)).unwrap().concat(),
        "head" => slow_batch(&Vec::from_iter(0..20)).unwrap().concat(),
        "counted" => counted(),
        "mortal" => mortal(),
        "fragile" => fragile(false).unwrap(),
        "failing" => fragile(true).unwrap_or("failed".into()),
        "renewed" => renewed(),
        "finish" => format!("{:?}", chi::finish("1 min")),
        "idle" => idle(),
        "idle_batch" => idle_batch(&[1, 2, 3]).concat(),
        "purge_batch" => format!("{:?}", idle_batch_cache().purge()),
        "purge" => format!("{:?}", idle_cache().purge()),
        "picky" => picky(false).unwrap(),
        "picky!" => picky(true).unwrap_or("failed".into()),
        "bulky" => bulky().trim().to_owned(),
        "watching" => watching(),
        "shaped" => format!("{}/{}", shaped().0, faults().len()),
        "caller" => caller(),
        "waits" => total(|stats| stats.waits).to_string(),
        "refresh" => page_refresh(1),
        _ => match word.split_once('=').unwrap() {
            ("limited", id) => limited(id.parse().unwrap()),
            (_, seconds) => (advance(seconds.parse().unwrap()), String::new()).1,
        },
    };
    Vec::from_iter(order.split(' ').map(answer)).pop().unwrap()
}

fn counts(cache: &chi::Cache) -> (usize, u64) {
    (
        cache.get_keys().unwrap().len(),
        cache.get_entry_count().unwrap(),
    )
}

#[test]
fn each_build_hits_its_own_and_the_key_is_listed_once() {
    with_peers(STORES, obey, || {
        assert_eq!(answers("ab", "page"), "a1 b1");
        assert_eq!(answers("abab", "skip page"), "a1 b1 a1 b1");
        assert_eq!(answers("abc", "peek"), "a1 b1 -");
        assert_eq!(counts(&page_cache()), (1, 2));
        let key = &page_cache().get_keys().unwrap()[0];
        let old = page_cache().get_old_versions(key).unwrap();
        let old = Vec::from_iter(old.iter().map(|it| it.value::<String>().unwrap()));
        assert_eq!(old, ["a1"]);

        page_cache().purge_old_versions().unwrap();
        assert_eq!(counts(&page_cache()), (1, 1));
        assert_eq!(answers("ab", "peek"), "- b1");
    });
}

#[test]
fn the_most_recently_stored_versions_are_kept() {
    with_peers(STORES, obey, || {
        assert_eq!(answers("abac", "page"), "a1 b1 a1 c1");
        assert_eq!(answers("abc", "peek"), "- b1 c1");
        assert_eq!(answers("abcd", "three"), "a1 b1 c1 d1");
        assert_eq!(answers("bcda", "skip three"), "b1 c1 d1 a2");
        assert_eq!(
            answers("ab", "one") + &answers("ba", "skip one"),
            "a1 b1b1 a2"
        );
    });
}

#[test]
fn whatever_outdates_a_key_drops_every_version() {
    fn key() -> chi::Key {
        page_cache().get_keys().unwrap().remove(0)
    }
    let ways: [(fn(), u64); 9] = [
        (|| page_invalidate(1).unwrap(), 0),
        (|| page_clear().unwrap(), 0),
        (|| drop(page_refresh(1)), 1),
        (|| page_prime(1, "primed".into()).unwrap(), 1),
        (|| page_cache().set(key(), "set").unwrap(), 1),
        (|| page_cache().set_multi([(key(), "set")], ()).unwrap(), 1),
        (|| page_cache().remove(key()).unwrap(), 0),
        (|| page_cache().expire(key()).unwrap(), 1),
        (|| chi::invalidate_tag(("page", 1)).unwrap(), 2),
    ];
    with_peers(STORES, obey, || {
        page_peek(1);
        for (way, (outdate, most_left)) in ways.into_iter().enumerate() {
            assert_eq!(answers("ab", "page"), "a1 b1");
            outdate();
            assert_eq!(answers("ab", "peek"), "- -", "way {way}");
            assert!(counts(&page_cache()).1 <= most_left, "way {way}");
        }
    });
}

#[test]
fn a_slot_that_a_removal_has_left_behind_does_not_come_back() {
    with_peers(&["file"], obey, || {
        assert_eq!(answers("ab", "page"), "a1 b1");
        let builder = chi::Cache::builder().driver("file").root_dir(folder());
        let by_hand = builder.namespace(page_cache().namespace()).build().unwrap();
        by_hand.remove(&by_hand.get_keys().unwrap()[0]).unwrap();
        assert_eq!(counts(&by_hand), (0, 1));
        assert_eq!(answers("ba", "skip page"), "b2 a2");
    });
}

#[test]
fn two_builds_compute_one_key_side_by_side_and_both_results_stay() {
    with_peers(SHARED, obey, || {
        for (first_ends_first, is_warm) in
            [(true, false), (false, false), (true, true), (false, true)]
        {
            slow_clear().unwrap();
            if is_warm {
                let mut earlier = start("z");
                assert_eq!(
                    [earlier.ask("slow"), earlier.ask("go")],
                    ["computing", "z1"]
                );
            }
            let (mut a, mut b) = (start("a"), start("b"));
            assert_eq!([a.ask("slow"), b.ask("slow")], ["computing"; 2]);
            match first_ends_first {
                true => assert_eq!([a.ask("go"), b.ask("go")], ["a1", "b1"]),
                false => assert_eq!([b.ask("go"), a.ask("go")], ["b1", "a1"]),
            }
            assert_eq!(answers("ab", "skip slow"), "a1 b1");
            assert_eq!([a.ask("waits"), b.ask("waits")], ["0"; 2]);
        }
    });
}

#[test]
fn two_builds_compute_one_batch_side_by_side() {
    with_peers(SHARED, obey, || {
        let (mut a, mut b) = (start("a"), start("b"));
        assert_eq!([a.ask("batch"), b.ask("tail")], ["computing"; 2]);
        let results = ["a1".repeat(40), "b1".repeat(20)];
        assert_eq!([a.ask("go"), b.ask("go")], results);
        assert_eq!([a.ask("batch"), b.ask("tail")], results);
        assert_eq!([a.ask("waits"), b.ask("waits")], ["0"; 2]);
    });
}

#[test]
fn a_batch_goes_beside_another_build_only_for_the_keys_that_it_holds() {
    with_peers(SHARED, obey, || {
        let (mut a, mut b, mut twin) = (start("a"), start("b"), start("b"));
        assert_eq!([a.ask("head"), b.ask("tail")], ["computing"; 2]);
        assert_eq!(twin.ask("skip batch"), "computing");
        assert_eq!(b.ask("go"), "b1".repeat(20));
        assert_eq!(twin.ask("go"), "b2".repeat(20) + &"b1".repeat(20));
        assert_eq!(a.ask("go"), "a1".repeat(20));
    });
}

#[test]
fn the_hits_of_a_batch_keep_its_older_versions_from_going_idle() {
    with_peers(SHARED, obey, || {
        let mut a = start("a");
        assert_eq!(a.ask("idle_batch"), "a1a1a1");
        assert_eq!(answers("b", "idle_batch"), "b1b1b1");
        for _ in 0..4 {
            assert_eq!(a.ask("wait=6 purge_batch idle_batch"), "a1a1a1");
        }
        assert_eq!(a.ask("wait=11 idle_batch"), "a2a2a2");
    });
}

#[test]
fn a_batch_keeps_its_results_when_another_function_of_its_namespace_is_cleared() {
    with_peers(&["file", "layered"], obey, || {
        let mut a = start("a");
        assert_eq!(a.ask("batch"), "computing");
        neighbour();
        neighbour_clear().unwrap();
        assert_eq!(a.ask("go"), "a1".repeat(40));
        assert_eq!(answers("a", "skip batch"), "a1".repeat(40));
    });
}

#[test]
fn the_second_build_keeps_its_result_if_the_first_fails_and_leaves_nothing_if_it_fails() {
    with_peers(SHARED, obey, || {
        let (mut a, mut b) = (start("a"), start("b"));
        assert_eq!([a.ask("slow"), b.ask("slow")], ["computing"; 2]);
        assert_eq!([b.ask("fail"), a.ask("fail")], ["failed"; 2]);
        assert_eq!(counts(&slow_cache()), (0, 0));
        assert_eq!([a.ask("slow"), b.ask("slow")], ["computing"; 2]);
        assert_eq!([a.ask("fail"), b.ask("go")], ["failed", "b1"]);
        assert_eq!(answers("b", "skip slow"), "b1");
    });
}

#[test]
fn the_processes_of_the_second_build_still_share_one_run() {
    with_peers(SHARED, obey, || {
        let (mut a, mut b, mut twin) = (start("a"), start("b"), start("b"));
        assert_eq!([a.ask("slow"), b.ask("slow")], ["computing"; 2]);
        assert_eq!(a.ask("go"), "a1");
        twin.tell("skip slow");
        assert_eq!([b.ask("go"), twin.hear()], ["b1"; 2]);
    });
}

#[test]
fn an_invalidation_stops_the_computations_of_both_builds() {
    with_peers(SHARED, obey, || {
        let (mut a, mut b) = (start("a"), start("b"));
        assert_eq!([a.ask("slow"), b.ask("slow")], ["computing"; 2]);
        slow_invalidate().unwrap();
        assert_eq!([a.ask("go"), b.ask("go")], ["a1", "b1"]);
        assert_eq!(counts(&slow_cache()), (0, 0));
    });
}

#[test]
fn a_computation_from_before_an_invalidation_does_not_join_a_later_version() {
    with_peers(STORES, obey, || {
        let (mut a, mut b) = (start("a"), start("b"));
        assert_eq!(a.ask("slow"), "computing");
        slow_invalidate().unwrap();
        assert_eq!(
            [b.ask("slow"), b.ask("go"), a.ask("go")],
            ["computing", "b1", "a1"]
        );
        assert_eq!([b.ask("slow"), a.ask("slow")], ["b1", "computing"]);
    });
}

#[test]
fn a_refresh_in_the_background_replaces_only_its_own_version() {
    with_peers(STORES, obey, || {
        assert_eq!(answers("ab", "renewed"), "a1 b1");
        assert_eq!(
            answers("ab", "wait=60 skip renewed finish renewed"),
            "a2 b2"
        );
        assert_eq!(answers("ab", "wait=60 skip skip renewed"), "a2 b2");
    });
}

#[test]
fn each_version_counts_its_own_uses() {
    with_peers(STORES, obey, || {
        assert_eq!(answers("ab", "counted"), "a1 b1");
        assert_eq!(answers("aabba", "skip counted"), "a1 a1 b1 b1 a2");
    });
}

#[test]
fn an_old_version_outlives_a_newer_one_that_has_expired() {
    with_peers(SHARED, obey, || {
        assert_eq!(answers("ab", "mortal"), "a1 b1");
        advance(50);
        mortal_cache().purge().unwrap();
        assert_eq!(answers("ab", "wait=50 skip mortal"), "a1 b2");
        assert_eq!(answers("a", "wait=50 skip mortal"), "a1");
        assert_eq!(answers("a", "wait=100 skip mortal"), "a2");
    });
}

#[test]
fn an_old_version_that_is_in_use_does_not_go_idle() {
    with_peers(SHARED, obey, || {
        assert_eq!(answers("ab", "idle"), "a1 b1");
        let order = ["skip wait=7 idle purge"; 9].join(" ") + " idle";
        assert_eq!(answers("a", &order), "a1");
    });
}

#[test]
fn a_result_that_is_not_stored_drops_only_its_own_versions_old_value() {
    with_peers(STORES, obey, || {
        for order in ["ab", "ba"] {
            chi::cache("builds::versions::picky")
                .unwrap()
                .clear()
                .unwrap();
            answers(order, "picky");
            assert_eq!(answers("b", "wait=20 skip picky"), "b2");
            assert_eq!(answers("ab", "wait=20 picky!"), "a1 failed");
        }
    });
}

#[test]
fn a_value_that_fits_only_alone_is_stored() {
    with_peers(&["file"], obey, || {
        assert_eq!(
            answers("ab", "bulky") + &answers("b", "skip bulky"),
            "a1 b1b1"
        );
    });
}

#[test]
fn a_build_falls_back_on_its_own_old_value_and_no_other() {
    with_peers(STORES, obey, || {
        assert_eq!(answers("ab", "fragile"), "a1 b1");
        assert_eq!(answers("abc", "wait=20 failing"), "a1 b1 failed");
    });
}

#[test]
fn a_changed_file_replaces_only_the_entry_of_the_build_that_sees_it() {
    with_peers(STORES, obey, || {
        let write = |text| std::fs::write(folder().join("input"), text).unwrap();
        write("first");
        assert_eq!(answers("ab", "watching"), "a1 b1");
        for text in ["second", "third"] {
            write(text);
            assert_eq!(answers("b", "skip watching"), "b2");
        }
        write("first");
        assert_eq!(answers("a", "skip watching"), "a1");
    });
}

#[test]
fn old_versions_count_towards_a_limit_and_go_first() {
    with_peers(&["file"], obey, || {
        start("a").ask("limited=1 limited=2");
        start("b").ask("limited=1 limited=2 limited=3");
        assert_eq!(answers("a", "skip limited=1"), "a1");
        assert_eq!(counts(&limited_cache()), (3, 5));
        start("b").ask("limited=4 limited=5");
        assert_eq!(counts(&limited_cache()), (5, 5));
        // No key is evicted for the sake of one.
        start("c").ask("limited=1 limited=2");
        assert_eq!(counts(&limited_cache()), (5, 5));
    });
}

#[test]
fn the_shape_of_the_result_is_part_of_the_version() {
    with_peers(STORES, obey, || {
        assert_eq!(
            answers("a", "shaped") + &answers("b", "skip shaped"),
            "1/02/1"
        );
        assert_eq!(answers("abab", "skip skip shaped"), "1/0 2/0 1/0 2/0");
    });
}

#[test]
fn tracked_code_is_part_of_the_version() {
    with_peers(STORES, obey, || {
        assert_eq!(answers("ab", "caller"), "a1+a2 b1+b2");
        assert_eq!(answers("abab", "skip caller"), "a1+a2 b1+b2 a1+a2 b1+b2");
    });
}

#[test]
fn a_key_with_one_version_takes_no_more_room_and_the_newest_is_one_read() {
    with_peers(&["file"], obey, || {
        #[cached(release = build(), controls)]
        fn timed() -> String {
            advance(5);
            "value".into()
        }
        timed();
        let key = &timed_cache().get_keys().unwrap()[0];
        let computed = timed_cache().get_size().unwrap();
        timed_cache().set(key, "value").unwrap();
        assert_eq!(timed_cache().get_size().unwrap(), computed);

        answers("a", "page");
        page(1);
        let (before, size) = (page_cache().stats(), page_cache().get_size().unwrap());
        page(1);
        let read = page_cache().stats().bytes_read - before.bytes_read;
        assert!(read > 0 && read < size / 2, "{read} of {size}");
    });
}
