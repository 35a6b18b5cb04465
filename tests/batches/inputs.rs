//! Tags, and what else a run is made from.

use super::{ask, asked, tens};
use crate::stage::*;

#[cached(tags = [("rate", zone)], controls)]
fn rate(zone: u8) -> u32 {
    u32::from(zone)
}

#[cached(batch(id in ids), batch_size = 2, tags = [("row", id), "rows"], controls)]
fn rows(ids: &[u8]) -> Vec<u32> {
    chi::tag(("first", ids[0]));
    rate(ids[0]);
    tens(ids)
}

/// What is asked for again once `tag` has been invalidated.
fn outdated_by(tag: impl Serialize, call: impl Fn() -> Vec<u32>) -> String {
    let before = call();
    asked();
    chi::invalidate_tag(tag).unwrap();
    assert_eq!(call(), before);
    asked()
}

#[test]
fn an_element_has_its_own_tags_and_all_that_its_run_has_declared_or_called() {
    on(ALL, || {
        let call = || rows(&[1, 2, 3, 4]);
        assert_eq!(outdated_by(("first", 3), call), "[3, 4]");
        assert_eq!(outdated_by(("rate", 1), call), "[1, 2]");
        assert_eq!(outdated_by(("row", 2), call), "[2]");
        assert_eq!(outdated_by("rows", call), "[1, 2] [3, 4]");
        assert_eq!(outdated_by(("row", 9), call), "");
    });
}

#[test]
fn a_caller_takes_the_tags_of_the_elements_that_it_asked_for() {
    on(ALL, || {
        #[cached]
        fn page(is_cached: bool) -> Vec<u32> {
            ran(if is_cached {
                rows(&[1, 2])
            } else {
                rows_uncached(&[5, 6])
            })
        }
        rows(&[1, 3]);
        // The first element of each page is a hit, or is not cached at all.
        for (is_cached, row, expected) in [
            (true, 3, 0),
            (true, 1, 1),
            (true, 2, 1),
            (false, 6, 1),
            (false, 1, 0),
        ] {
            let before = (page(is_cached), runs()).1;
            chi::invalidate_tag(("row", row)).unwrap();
            assert_eq!((page(is_cached), runs()).1 - before, expected, "row {row}");
        }
    });
}

#[test]
fn an_uncached_batch_inside_a_run_tags_all_its_elements() {
    on(BOTH, || {
        #[cached(batch(ids))]
        fn outer(ids: &[u8]) -> Vec<u32> {
            rows_uncached(ids)
        }
        assert_eq!(outdated_by(("row", 2), || outer(&[1, 2])), "[1, 2]");
    });
}

#[test]
fn a_result_of_another_length_still_gives_its_tags_to_the_caller() {
    on(BOTH, || {
        #[cached(batch(id in ids), tags = [("short", id)])]
        fn short(ids: &[u8]) -> Vec<u32> {
            tens(ids).split_off(1)
        }
        #[cached]
        fn caller() -> Vec<u32> {
            short(&[1, 2])
        }
        assert_eq!(
            (&*outdated_by(("short", 1), caller), faults().len()),
            ("[1, 2]", 2)
        );
    });
}

#[test]
fn a_tag_that_is_invalidated_during_a_run_outdates_its_element_alone() {
    on(ALL, || {
        #[cached(batch(id in ids), tags = [("held", id)])]
        async fn f(ids: &[u8]) -> Vec<u32> {
            vec![run_holding_async(1).await; ids.len()]
        }
        let call = GATE.drive_to(f(&[1, 2, 3]));
        chi::invalidate_tag(("held", 2)).unwrap();
        GATE.open();
        assert_eq!(
            (block_on(call), block_on(f(&[1, 2, 3]))),
            (vec![1; 3], vec![1, 2, 1])
        );
    });
}

#[test]
fn track_follows_the_elements_that_a_caller_used() {
    on(ALL, || {
        #[cached(batch(ids), controls, expires_with = |value| *value)]
        fn leaves(ids: &[u8]) -> Vec<u32> {
            tens(ids)
        }
        #[cached(track)]
        fn top(ids: Vec<u8>) -> Vec<u32> {
            ran(leaves(&ids))
        }
        let calls = || (top(vec![1, 2]), top(vec![2, 3]), runs()).2;
        assert_eq!(calls(), 2);
        leaves_invalidate(&[3]).unwrap();
        assert_eq!((calls(), &*asked()), (3, "[1, 2] [3] [3]"));
        advance(15);
        assert_eq!((calls(), &*asked()), (4, "[1]"));
    });
}

#[test]
fn a_batch_with_track_follows_the_callees_of_each_run() {
    on(ALL, || {
        #[cached(batch(ids), batch_size = 2, track)]
        async fn f(ids: &[u8]) -> Vec<u32> {
            ask(ids);
            vec![rate(ids[0]); ids.len()]
        }
        block_on(f(&[1, 2, 3, 4]));
        rate_prime(3, 30).unwrap();
        assert_eq!(
            (block_on(f(&[1, 2, 3, 4])), &*asked()),
            (vec![1, 1, 30, 30], "[1, 2] [3, 4] [3, 4]")
        );
    });
}

#[test]
fn a_run_that_gives_many_tags_to_many_entries_is_warned_of_outside_memory() {
    #[cached(batch(ids))]
    fn f(ids: &[u32]) -> Vec<u32> {
        ids.iter()
            .inspect(|id| chi::tag(("many", id)))
            .copied()
            .collect()
    }
    let obey = |len: &str| {
        f(&Vec::from_iter(0..len.parse().unwrap()))
            .len()
            .to_string()
    };
    with_peers(BOTH, obey, || {
        assert_eq!(Peer::stderr(&[], &["50"]), [""; 0]);
        let said = Peer::stderr(&[], &["400"]).concat();
        assert_eq!(
            said.contains("stores every tag of a run"),
            store() == "file",
            "{said}"
        );
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_that_all_elements_watch_is_read_once() {
    on(MEMORY, || {
        #[cached(batch(ids), watch_content = folder().join("model"))]
        fn f(ids: &[u8]) -> Vec<u8> {
            ran(ids.to_vec())
        }
        let megabytes_read = || {
            let counts = std::fs::read_to_string("/proc/self/io").unwrap();
            counts
                .split_whitespace()
                .nth(1)
                .unwrap()
                .parse::<u64>()
                .unwrap()
                >> 20
        };
        std::fs::write(folder().join("model"), vec![0; 1 << 20]).unwrap();
        let (ids, before) = (Vec::from_iter(0..100), megabytes_read());
        assert_eq!((f(&ids), f(&ids), runs()), (ids.clone(), ids, 1));
        assert!(megabytes_read() - before < 10);
    });
}
