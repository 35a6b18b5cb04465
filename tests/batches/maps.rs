//! Functions that return a map.

use std::collections::{BTreeMap, HashMap};

use super::{ask, asked};
use crate::stage::*;

/// Only even ids have a row.
fn rows<M: FromIterator<(u8, u32)>>(ids: &[u8]) -> M {
    ask(ids);
    let found = ids.iter().filter(|&id| id % 2 == 0);
    found.map(|&id| (id, u32::from(id) * 10)).collect()
}

#[test]
fn an_element_that_the_map_lacks_is_asked_for_again() {
    on(ALL, || {
        #[cached(batch(ids))]
        fn f(ids: &[u8]) -> HashMap<u8, u32> {
            rows(ids)
        }
        assert_eq!(f(&[1, 2, 2, 1]), HashMap::from([(2, 20)]));
        assert_eq!(f(&[4, 2, 1]), HashMap::from([(2, 20), (4, 40)]));
        assert_eq!(asked(), "[1, 2] [4, 1]");
    });
}

#[test]
fn an_absence_is_stored_for_negative_expires_in() {
    on(ALL, || {
        #[cached(batch(ids), negative_expires_in = 10)]
        fn f(ids: &[u8]) -> BTreeMap<u8, u32> {
            rows(ids)
        }
        for (seconds, expected) in [(0, "[1, 2]"), (9, ""), (0, ""), (1, "[1]")] {
            advance(seconds);
            assert_eq!(
                (f(&[1, 2]), &*asked()),
                (BTreeMap::from([(2, 20)]), expected)
            );
        }
    });
}

#[test]
fn an_absence_is_not_a_none_or_an_empty_value() {
    on(BOTH, || {
        #[cached(batch(ids), negative_expires_in = 10)]
        fn optional(ids: &[u8]) -> HashMap<u8, Option<u8>> {
            ran(ids
                .iter()
                .filter(|&&id| id == 1)
                .map(|&id| (id, None))
                .collect())
        }
        #[cached(batch(ids), negative_expires_in = 10)]
        fn bytes(ids: &[u8]) -> HashMap<u8, Vec<u8>> {
            ran(ids
                .iter()
                .filter(|&&id| id == 1)
                .map(|&id| (id, vec![]))
                .collect())
        }
        for _ in 0..2 {
            assert_eq!(
                (optional(&[1, 2]), bytes(&[1, 2]), runs()),
                ([(1, None)].into(), [(1, vec![])].into(), 2)
            );
        }
    });
}

#[test]
fn a_key_that_nobody_asked_for_is_returned_and_not_stored() {
    on(BOTH, || {
        #[cached(batch(ids))]
        fn f(ids: &[u8]) -> BTreeMap<u8, u32> {
            rows::<Vec<_>>(ids).into_iter().chain([(8, 80)]).collect()
        }
        assert_eq!(
            (f(&[2]), f(&[2])),
            ([(2, 20), (8, 80)].into(), [(2, 20)].into())
        );
        assert_eq!((f(&[8]), &*asked()), ([(8, 80)].into(), "[2] [8]"));
    });
}

#[test]
fn the_keys_need_not_have_the_type_of_the_elements() {
    on(BOTH, || {
        #[cached(batch(words))]
        fn owned(words: &[&str]) -> HashMap<String, usize> {
            ran(words.iter().map(|it| (it.to_string(), it.len())).collect())
        }
        #[cached(batch(words))]
        fn borrowed<'a>(words: &[&'a str]) -> HashMap<&'a str, usize> {
            ran(words.iter().map(|it| (*it, it.len())).collect())
        }
        #[cached(batch(ids))]
        fn narrower(ids: &[u64]) -> HashMap<i32, u64> {
            ran(ids.iter().map(|&it| (it as i32, it)).collect())
        }
        #[cached(batch(ids))]
        fn by_reference(ids: &[&u8]) -> HashMap<u8, u8> {
            ran(ids.iter().map(|&&it| (it, it)).collect())
        }
        for _ in 0..2 {
            assert_eq!((owned(&["ab"])["ab"], borrowed(&["ab"])["ab"]), (2, 2));
            assert_eq!(
                (narrower(&[7])[&7], by_reference(&[&7])[&7], runs()),
                (7, 7, 4)
            );
        }
    });
}

#[test]
fn another_spelling_of_a_key_is_not_taken_for_an_absence() {
    on(BOTH, || {
        #[cached(batch(name in names), key = name.to_lowercase(), negative_expires_in = 10)]
        fn f(names: &[&str]) -> HashMap<String, u8> {
            names.iter().map(|it| (it.to_lowercase(), 1)).collect()
        }
        assert_eq!(
            [f(&["Bob"]), f(&["Bob"]), f(&["bob"])].map(|it| it.len()),
            [1; 3]
        );
    });
}

#[test]
fn verifying_finds_a_value_where_an_absence_was_stored() {
    #[derive(Serialize, Deserialize)]
    struct Row;
    #[cached(batch(ids), negative_expires_in = 10)]
    fn f(ids: &[u8]) -> HashMap<u8, Row> {
        ids.iter()
            .filter(|_| is_peer())
            .map(|&id| (id, Row))
            .collect()
    }
    with_peers(
        &["file"],
        |_| format!("{} {}", f(&[1]).len(), faults().len()),
        || {
            assert!(f(&[1]).is_empty());
            assert_eq!(Peer::with(&[("CHI_VERIFY", "1")]).ask("call"), "1 1");
        },
    );
}

#[test]
fn elements_that_cannot_be_made_into_keys_are_computed_each_time_with_one_warning() {
    #[cached(batch(ids))]
    fn f(ids: &[u8]) -> HashMap<String, u8> {
        ids.iter().map(|&id| (id.to_string(), id)).collect()
    }
    with_peers(
        MEMORY,
        |_| f(&[7])["7"].to_string(),
        || {
            let said = Peer::stderr(&[], &["call", "call"]);
            assert!(
                matches!(&said[..], [line] if line.contains("cannot be made into keys")),
                "{said:?}"
            );
        },
    );
}

#[test]
fn an_absence_that_is_in_doubt_still_outdates_the_old_value() {
    on(BOTH, || {
        #[cached(batch(name in names), key = name.to_lowercase(), negative_expires_in = 99, expires_in = 10, stale_if_error = 60, controls)]
        fn f(names: &[&str]) -> Result<HashMap<String, u32>, ()> {
            let run = run();
            let found = names.iter().filter(|it| run == 1 || **it == "Bob");
            Ok(found.map(|it| (it.to_lowercase(), run)).collect())
        }
        f(&["ann", "cy"]).unwrap();
        assert_eq!(
            (f_refresh(&["ann", "Bob"]), f_peek(&["ann"])),
            (Ok([("bob".into(), 2)].into()), None)
        );
        advance(11);
        assert_eq!(f(&["cy", "Bob"]), Ok([("bob".into(), 3)].into()));
        f_prime(&["Bob"], Ok([("bob".into(), 9)].into())).unwrap();
        assert_eq!(f_peek(&["bob"]), None);
    });
}
