//! Each kind of input, met on a thread that the body has started.

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use chi::{Cache, ManualClock, SetOptions, cached};

use crate::rig::elsewhere;
use crate::support::Runs;

static RUNS: [Runs; 15] = [const { Runs::new() }; 15];
static CLOCK: LazyLock<ManualClock> = LazyLock::new(ManualClock::new);

#[cached(controls, tags = [("leaf", key)])]
fn leaf(key: u8) -> u8 {
    key
}

#[cached(track)]
fn of_leaf(key: u8) -> u32 {
    elsewhere(|| {
        if key < 2 {
            leaf(key)
        } else {
            leaf_peek(key).unwrap_or(0)
        }
    });
    RUNS[0].next()
}

#[test]
fn a_callees_key_and_tags_count_whether_it_hits_misses_or_is_peeked_at() {
    let all = || [of_leaf(0), of_leaf(1), of_leaf(2)];
    leaf_prime(1, 1).unwrap();
    assert_eq!([all(), all()], [[1, 2, 3]; 2]);
    leaf_invalidate(0).unwrap();
    assert_eq!(all(), [4, 2, 3]);
    chi::invalidate_tag(("leaf", 0)).unwrap();
    assert_eq!(all(), [5, 2, 3]);
    leaf_invalidate(1).unwrap();
    leaf_prime(2, 2).unwrap();
    assert_eq!(all(), [5, 6, 7]);
    leaf_clear().unwrap();
    assert_eq!(all(), [8, 9, 10]);
}

#[cached(expires_in = "10 s", clock = CLOCK.clone())]
fn brief() {}

#[cached(expires_in = "10 s", clock = CLOCK.clone(), refresh_ahead = 0.99)]
fn brief_and_refreshed() {}

#[cached(track, clock = CLOCK.clone())]
fn of_brief(_key: u8, is_refreshed: bool) -> u32 {
    elsewhere(|| {
        if is_refreshed {
            brief_and_refreshed()
        } else {
            brief()
        }
    });
    RUNS[1].next()
}

#[test]
fn a_callees_expiry_counts_whether_it_hits_or_misses() {
    let all = || [(0, false), (1, false), (0, true), (1, true)].map(|(a, b)| of_brief(a, b));
    assert_eq!([all(), all()], [[1, 2, 3, 4]; 2]);
    CLOCK.advance(Duration::from_secs(10));
    assert_eq!(all(), [5, 6, 7, 8]);
}

#[cached(watch_content = path)]
fn watching(path: &Path) {}

#[chi::tracked]
fn marked() {}

#[cached(track, controls)]
fn of_folder(folder: &Path) -> u32 {
    elsewhere(|| {
        watching(&folder.join("watched"));
        chi::depend_on_file(folder.join("file"));
        chi::depend_on_content(folder.join("content"));
        chi::depend_on_env("STRAY_VARIABLE");
        marked();
    });
    RUNS[2].next()
}

#[test]
fn files_variables_and_code_count() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(of_folder(folder.path()), 1);
    for (name, run) in ["watched", "file", "content"].into_iter().zip(2..) {
        std::fs::write(folder.path().join(name), "new").unwrap();
        assert_eq!([(); 2].map(|()| of_folder(folder.path())), [run; 2]);
    }
    let cache = of_folder_cache();
    let entry = cache.get_object(&cache.get_keys().unwrap()[0]).unwrap();
    let inputs = format!("{:?}", entry.unwrap().inputs());
    for name in ["STRAY_VARIABLE", "kinds::marked", "kinds::watching"] {
        assert!(inputs.contains(name), "{inputs}");
    }
}

#[cached(track)]
fn of_passing_bytes(path: &Path) -> String {
    elsewhere(|| chi::depend_on_content(path));
    if RUNS[3].next() == 1 {
        std::fs::write(path, "passing").unwrap();
    }
    std::fs::read_to_string(path).unwrap()
}

#[test]
fn bytes_that_change_after_they_were_hashed_are_not_served_once_they_are_put_back() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(of_passing_bytes(file.path()), "passing");
    std::fs::write(file.path(), "").unwrap();
    assert_eq!(of_passing_bytes(file.path()), "");
}

#[cached(track)]
fn tagged_late() -> u32 {
    let run = RUNS[4].next();
    if run == 1 {
        chi::invalidate_tag("late").unwrap();
    }
    elsewhere(|| chi::tag("late"));
    run
}

#[test]
fn a_tag_is_as_old_as_the_computation() {
    assert_eq!([tagged_late(), tagged_late(), tagged_late()], [1, 2, 2]);
    chi::invalidate_tag("late").unwrap();
    assert_eq!(tagged_late(), 3);
}

static BY_HAND: LazyLock<Cache> =
    LazyLock::new(|| Cache::builder().driver("memory").build().unwrap());

#[cached(track)]
fn of_computed(_key: u8, is_async: bool) -> u32 {
    let options = SetOptions::new().tag(("computed", is_async));
    elsewhere(|| match is_async {
        true => futures_executor::block_on(BY_HAND.compute_async(is_async, options, || async {})),
        false => BY_HAND.compute(is_async, options, || ()),
    });
    RUNS[5].next()
}

#[test]
fn the_tags_of_a_computed_entry_count_whether_it_hits_or_misses() {
    let all = || [(0, false), (1, false), (0, true), (1, true)].map(|(a, b)| of_computed(a, b));
    assert_eq!([all(), all()], [[1, 2, 3, 4]; 2]);
    chi::invalidate_tag(("computed", false)).unwrap();
    assert_eq!(all(), [5, 6, 3, 4]);
    chi::invalidate_tag(("computed", true)).unwrap();
    assert_eq!(all(), [5, 6, 7, 8]);
}

#[cached(tags = ["doomed"])]
fn panicking() {
    panic!("as planned");
}

#[cached(track)]
fn of_panic() -> u32 {
    std::thread::spawn(panicking).join().unwrap_err();
    RUNS[6].next()
}

#[test]
fn so_do_those_of_a_callee_that_panics() {
    assert_eq!([of_panic(), of_panic()], [1, 1]);
    chi::invalidate_tag("doomed").unwrap();
    assert_eq!(of_panic(), 2);
}

#[cached]
fn middle() -> u32 {
    elsewhere(|| chi::tag("nested"));
    RUNS[7].next()
}

#[cached(track)]
fn top() -> u32 {
    elsewhere(middle)
}

#[test]
fn a_callee_of_a_tracking_computation_follows_its_own_threads() {
    assert_eq!([top(), top()], [1, 1]);
    chi::invalidate_tag("nested").unwrap();
    assert_eq!(top(), 2);
}

#[cached(track)]
fn chain(length: u32) -> u32 {
    match length {
        0 => elsewhere(|| chi::tag("chain")),
        _ => _ = elsewhere(|| chain(length - 1)),
    }
    RUNS[8].next()
}

#[test]
fn a_recursion_is_followed_through_threads() {
    assert_eq!([chain(1), chain(3), chain(3)], [2, 4, 4]);
    chi::invalidate_tag("chain").unwrap();
    assert_eq!(chain(3), 8);
}

#[cached(track)]
fn deep(level: u32) -> u32 {
    elsewhere(|| chi::tag(("deep", level)));
    level.checked_sub(1).map(deep);
    RUNS[9].next()
}

#[test]
fn each_level_of_a_deep_recursion_has_the_inputs_below_it_and_none_above() {
    let test = || {
        assert_eq!(deep(1999), 2000);
        chi::invalidate_tag(("deep", 1990)).unwrap();
        assert_eq!([deep(1989), deep(1999)], [1990, 2010]);
    };
    let thread = std::thread::Builder::new().stack_size(256 << 20);
    thread.spawn(test).unwrap().join().unwrap();
}

static REFRESH_CLOCK: LazyLock<ManualClock> = LazyLock::new(ManualClock::new);

#[cached(track, expires_in = "10 s", stale_while_revalidate = "1 hour", clock = REFRESH_CLOCK.clone())]
fn refreshed() -> u32 {
    let run = RUNS[10].next();
    elsewhere(|| chi::tag(("refreshed", run)));
    run
}

#[test]
fn a_refresh_in_the_background_follows_its_threads() {
    assert_eq!(refreshed(), 1);
    REFRESH_CLOCK.advance(Duration::from_secs(10));
    assert_eq!(refreshed(), 1);
    chi::finish("1 min").unwrap();
    assert_eq!(refreshed(), 2);
    chi::invalidate_tag(("refreshed", 2)).unwrap();
    assert_eq!(refreshed(), 3);
}

#[cached]
fn untracked() -> u32 {
    elsewhere(|| chi::tag("untracked"));
    RUNS[11].next()
}

#[test]
fn without_track_nothing_of_this_counts() {
    assert_eq!(untracked(), 1);
    chi::invalidate_tag("untracked").unwrap();
    assert_eq!(untracked(), 1);
}

#[cached(track, skip(cache))]
fn reads_by_hand(cache: &Cache, way: u8) -> u32 {
    let found: Option<u8> = elsewhere(|| match way {
        0 => cache.get("read").unwrap(),
        1 => cache.get_multi(["read"]).unwrap().remove(0),
        _ => futures_executor::block_on(cache.get_async("read")).unwrap(),
    });
    assert_eq!(found, Some(1));
    RUNS[12].next()
}

#[test]
fn so_does_a_tagged_entry_that_is_read_by_hand() {
    let cache = Cache::builder().build().unwrap();
    for way in 0..3 {
        let set = || (cache.set_with("read", 1, SetOptions::new().tag("read by hand"))).unwrap();
        set();
        let first = reads_by_hand(&cache, way);
        assert_eq!(reads_by_hand(&cache, way), first);
        chi::invalidate_tag("read by hand").unwrap();
        set();
        assert_eq!(reads_by_hand(&cache, way), first + 1, "way {way}");
    }
}

#[cached(version = 1)]
fn paid_leaf() -> u32 {
    RUNS[13].next()
}

#[cached(version = 1)]
fn paid_branch() -> u32 {
    paid_leaf();
    RUNS[14].next()
}

#[cached(track)]
fn pays() -> (u32, u32) {
    (paid_leaf(), paid_branch())
}

#[test]
fn a_callee_with_a_version_and_no_callees_is_not_computed_again_for_a_tracking_caller() {
    assert_eq!((paid_leaf(), paid_branch()), (1, 1));
    assert_eq!(pays(), (1, 2));
}

static ROUNDS: Runs = Runs::new();

fn go_round(turns: u32) {
    elsewhere(|| round(turns));
}

#[cached(track, controls)]
fn round(turns: u32) -> u32 {
    (turns > 0).then(|| go_round(turns - 1));
    ROUNDS.next()
}

#[test]
fn a_recursion_through_a_helper_is_followed_too() {
    assert_eq!([round(1), round(1)], [2, 2]);
    round_invalidate(0).unwrap();
    assert_eq!(round(1), 4);
}

static DESCENTS: Runs = Runs::new();

#[cached(version = 1, controls)]
fn paid_descent(level: u8) -> u32 {
    level.checked_sub(1).map(paid_descent);
    DESCENTS.next()
}

#[cached(track)]
fn descends() -> u32 {
    paid_descent(1)
}

#[test]
fn one_that_calls_itself_is_followed_to_its_other_keys() {
    paid_descent(1);
    let before = descends();
    paid_descent_invalidate(0).unwrap();
    assert_eq!(descends(), before + 2);
}
