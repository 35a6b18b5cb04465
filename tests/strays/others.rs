//! What other threads do while a computation is under way, and is none of its business.

use chi::cached;

use crate::rig::{Pause, elsewhere};
use crate::support::Runs;

static RUNS: [Runs; 6] = [const { Runs::new() }; 6];
static PAUSES: [Pause; 5] = [const { Pause::new() }; 5];

#[cached(track)]
fn bystander() -> u32 {
    let run = RUNS[0].next();
    (run == 1).then(|| PAUSES[0].here());
    run
}

#[cached(tags = ["unreached"])]
fn unreached() -> u32 {
    RUNS[1].next()
}

#[test]
fn what_it_cannot_reach_does_not_touch_it() {
    unreached();
    PAUSES[0].during(bystander, || {
        assert_eq!(unreached(), 1);
        chi::tag("unreached");
    });
    chi::invalidate_tag("unreached").unwrap();
    assert_eq!(bystander(), 1);
}

#[cached(tags = [("common", key)])]
fn common(key: u8) {}

#[cached(track)]
fn user_of_common(key: u8) -> u32 {
    common(key);
    let run = RUNS[2].next();
    (run == 1).then(|| PAUSES[1].here());
    run
}

#[test]
fn nor_does_another_call_of_its_function() {
    PAUSES[1].during(|| user_of_common(0), || assert_eq!(user_of_common(1), 2));
    chi::invalidate_tag(("common", 1)).unwrap();
    assert_eq!([user_of_common(0), user_of_common(1)], [1, 3]);
}

#[cached(tags = ["isolated"])]
fn isolated_leaf() {}

#[cached(track)]
fn isolated_top(calls: bool) -> u32 {
    calls.then(isolated_leaf);
    let run = RUNS[3].next();
    (run == 1).then(|| PAUSES[2].here());
    run
}

#[test]
fn nor_does_a_thread_in_a_tests_isolation() {
    PAUSES[2].during(
        || isolated_top(false),
        || {
            let _test = chi::testing::isolate();
            isolated_leaf();
        },
    );
    chi::invalidate_tag("isolated").unwrap();
    assert_eq!(isolated_top(false), 1);
}

#[cached(track)]
fn overlapping(_key: u8) -> u32 {
    let run = RUNS[4].next();
    (run == 1).then(|| PAUSES[3].here());
    elsewhere(|| chi::tag("overlapping"));
    run
}

#[test]
fn an_invalidation_outdates_only_the_calls_that_began_before_it() {
    PAUSES[3].during(
        || overlapping(0),
        || {
            chi::invalidate_tag("overlapping").unwrap();
            assert_eq!([overlapping(1), overlapping(1)], [2, 2]);
        },
    );
    assert_eq!([overlapping(1), overlapping(0)], [2, 3]);
}

#[cached(track)]
fn successive(key: u8) -> u32 {
    elsewhere(|| chi::tag(("successive", key)));
    let run = RUNS[5].next();
    (run == 1).then(|| PAUSES[4].here());
    run
}

#[test]
fn what_came_before_a_call_began_is_not_its_input() {
    PAUSES[4].during(|| successive(0), || assert_eq!(successive(1), 2));
    chi::invalidate_tag(("successive", 0)).unwrap();
    assert_eq!([successive(1), successive(0)], [2, 3]);
}
