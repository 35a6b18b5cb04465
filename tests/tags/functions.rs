//! Tags of cached functions, and how they pass to callers.

use std::sync::Barrier;
use std::time::Duration;

use chi::{cached, invalidate_tag};

use crate::rig::{Map, Runs, root};

#[test]
fn tags_pass_to_callers_whether_the_callee_hit_or_missed() {
    static RUNS: Runs = Runs::new();
    #[cached(tags = [("member", id), "members"])]
    fn profile(id: u64) -> usize {
        chi::tag(("team", id / 10));
        RUNS.next()
    }
    #[cached(driver = "file", root_dir = root(), l1_cache { driver = "memory" })]
    fn page(id: u64) -> usize {
        profile(id)
    }
    #[cached(driver = "mmap", root_dir = root(), cache_size = "1 MB")]
    fn site(id: u64) -> usize {
        page(id)
    }
    #[cached]
    fn top(id: u64) -> usize {
        site(id)
    }

    assert_eq!([profile(7), top(7), top(18), top(7)], [1, 1, 2, 1]);
    invalidate_tag(("member", 7u32)).unwrap();
    assert_eq!([site(7), top(7), top(18)], [3, 3, 2]);
    invalidate_tag(("team", 1)).unwrap();
    assert_eq!([top(7), top(18)], [3, 4]);
    invalidate_tag("members").unwrap();
    assert_eq!([top(7), page(18), top(18)], [5, 6, 6]);
}

#[test]
fn a_hit_in_memory_sees_an_invalidation_however_hot_it_is() {
    static RUNS: Runs = Runs::new();
    #[cached(tags = ["hot"])]
    fn hot() -> usize {
        RUNS.next()
    }
    #[cached]
    fn caller(_n: usize) -> usize {
        hot()
    }
    for round in 1..4 {
        assert!((0..500).all(|n| hot() == round && caller(n) == round));
        invalidate_tag("hot").unwrap();
    }
}

#[test]
fn an_invalidation_under_way_is_not_missed_at_any_depth() {
    static RUNS: Runs = Runs::new();
    #[cached]
    fn inner(_round: u32) -> usize {
        let run = RUNS.next();
        if run % 2 == 1 {
            invalidate_tag("under way").unwrap();
        }
        chi::tag("under way");
        run
    }
    #[cached]
    fn outer(round: u32) -> usize {
        inner(round)
    }
    // Later rounds are not timed.
    for round in 0..40 {
        let second = 2 * round as usize + 2;
        assert_eq!(
            [outer(round), outer(round), outer(round)],
            [second - 1, second, second]
        );
    }
}

#[test]
fn tags_pass_from_another_callers_computation() {
    static RUNS: Runs = Runs::new();
    static STARTED: Barrier = Barrier::new(2);
    #[cached(tags = ["awaited"])]
    async fn slow() -> usize {
        let run = RUNS.next();
        if run == 1 {
            STARTED.wait();
            STARTED.wait();
        }
        run
    }
    #[cached]
    async fn waiter() -> usize {
        slow().await
    }
    let first = std::thread::spawn(|| futures_executor::block_on(slow()));
    STARTED.wait();
    let mut waiting = Box::pin(waiter());
    assert!(crate::tasks::poll_once(&mut waiting).is_pending());
    STARTED.wait();
    assert_eq!(
        [futures_executor::block_on(waiting), first.join().unwrap()],
        [1, 1]
    );
    invalidate_tag("awaited").unwrap();
    assert_eq!(futures_executor::block_on(waiter()), 2);
}

#[test]
fn an_outdated_value_never_stands_in_for_an_error() {
    #[cached(key = (), tags = ["stale"], expires_in = "1 s", stale_if_error = "1 hour")]
    fn fetch(answer: Result<u8, ()>, invalidates: bool) -> Result<u8, ()> {
        if invalidates {
            invalidate_tag("stale").unwrap();
        }
        answer
    }
    let test = chi::testing::isolate();
    assert_eq!(fetch(Ok(1), false), Ok(1));
    test.clock().advance(Duration::from_secs(2));
    assert_eq!(
        [
            fetch(Err(()), false),
            fetch(Err(()), true),
            fetch(Err(()), false)
        ],
        [Ok(1), Err(()), Err(())]
    );
}

#[test]
fn a_failed_or_panicked_callee_still_passes_its_tags_and_leaves_none_behind() {
    static RUNS: Runs = Runs::new();
    #[cached(tags = [("failing", panics)])]
    fn failing(panics: bool) -> Result<(), ()> {
        if panics {
            std::panic::resume_unwind(Box::new(()));
        }
        Err(())
    }
    #[cached]
    fn lenient(panics: bool) -> usize {
        _ = std::panic::catch_unwind(|| failing(panics));
        RUNS.next()
    }
    #[cached]
    fn bystander() -> usize {
        RUNS.next()
    }
    assert!(std::panic::catch_unwind(|| failing(true)).is_err());
    assert_eq!([bystander(), lenient(false), lenient(true)], [1, 2, 3]);
    invalidate_tag(("failing", true)).unwrap();
    assert_eq!([bystander(), lenient(false), lenient(true)], [1, 2, 4]);
    invalidate_tag(("failing", false)).unwrap();
    assert_eq!(lenient(false), 5);
}

#[test]
fn controls_know_the_tags_and_a_secret_one_is_not_kept() {
    #[cached(driver = "file", root_dir = root(), controls, secret(token), tags = [("account", name), ("token", token)])]
    fn balance(name: String, token: &str) -> usize {
        name.len() + token.len()
    }
    balance_prime("ann".into(), "hunter2", 99).unwrap();
    assert_eq!(
        [balance("ann".into(), "hunter2"), balance("bo".into(), "x")],
        [99, 3]
    );
    let cache = balance_cache();
    for key in cache.get_keys().unwrap() {
        let inputs = cache.get_object(key).unwrap().unwrap().inputs().join(" ");
        assert!(
            inputs.contains("tag (\"account\", ") && !inputs.contains("token"),
            "{inputs}"
        );
    }
    invalidate_tag(("token", "hunter2")).unwrap();
    assert_eq!(
        [
            balance_peek("ann".into(), "hunter2"),
            balance_peek("bo".into(), "x")
        ],
        [None, Some(3)]
    );
}

#[test]
fn the_first_tag_of_a_long_chain_reaches_the_last() {
    // Long enough for the list to be made flat on the way.
    const LENGTH: u64 = 100_100;
    static RUNS: Runs = Runs::new();
    #[cached(tags = [("link", n)], controls)]
    fn link(n: u64) -> usize {
        if n == 0 { RUNS.next() } else { link(n - 1) }
    }
    let last = || (0..LENGTH).fold(0, |_, n| link(n));
    assert_eq!((last(), link_peek(50_000)), (1, Some(1)));
    invalidate_tag(("link", 0)).unwrap();
    assert_eq!([link_peek(50_000), link_peek(LENGTH - 1)], [None; 2]);
    link_clear().unwrap();
}

#[test]
fn the_first_value_to_inherit_a_tag_is_kept_unless_an_invalidation_may_have_been_lost() {
    #[cached(tags = ["inherited"])]
    fn callee() {}
    #[cached(tags = [])]
    fn untagged() {}

    for is_lost in [false, true] {
        let map = Map::default();
        let open = || {
            let map = map.clone();
            let config = chi::Config::new().driver("map", move |_| Ok(Box::new(map.clone())));
            config.builder().driver("map").build().unwrap()
        };
        let cache = open();
        cache.compute("untagged", (), untagged);
        cache.clear().unwrap();
        cache.compute("k", (), || {
            callee();
            if is_lost {
                open().invalidate_tag("inherited").unwrap();
                map.entries.lock().unwrap().clear();
            }
        });
        assert_eq!(cache.is_valid("k").unwrap(), !is_lost);
    }
}

#[test]
fn a_policys_data_and_the_tags_both_hold() {
    struct Twice;

    impl chi::ExpiryPolicy for Twice {
        fn is_fresh(&self, entry: &chi::Entry) -> bool {
            entry.policy_data::<u8>() != Some(2)
        }

        fn on_use(&self, _: &chi::Key, life: &mut chi::Lifespan) {
            life.set_data(life.data::<u8>().unwrap_or(0) + 1);
        }
    }
    static RUNS: [Runs; 2] = [Runs::new(), Runs::new()];
    #[cached(policy = Twice, tags = ["counted"])]
    fn in_memory() -> usize {
        RUNS[0].next()
    }
    #[cached(policy = Twice, tags = ["counted"], driver = "file", root_dir = root(), l1_cache { driver = "memory" })]
    fn layered() -> usize {
        RUNS[1].next()
    }
    for call in [in_memory, layered] {
        assert_eq!([(); 5].map(|()| call()), [1, 1, 1, 2, 2]);
        invalidate_tag("counted").unwrap();
        assert_eq!([(); 4].map(|()| call()), [3, 3, 3, 4]);
    }
}
