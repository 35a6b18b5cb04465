//! Functions that return a `Vec`.

use std::rc::Rc;

use super::{ask, asked, tens};
use crate::stage::*;

#[test]
fn the_body_is_given_what_is_missing_once_each_in_order() {
    on(ALL, || {
        #[cached(batch(ids))]
        fn f(ids: &[u8]) -> Vec<u32> {
            tens(ids)
        }
        assert_eq!(
            (f(&[3, 1, 3, 2]), &*asked()),
            (vec![30, 10, 30, 20], "[3, 1, 2]")
        );
        assert_eq!(
            (f(&[5, 2, 4, 5, 1]), &*asked()),
            (vec![50, 20, 40, 50, 10], "[5, 4]")
        );
        assert_eq!(
            (f(&[1, 1, 5]), f(&[]), &*asked()),
            (vec![10, 10, 50], vec![], "")
        );
    });
}

#[test]
fn batch_size_bounds_each_run_even_with_no_cache() {
    on(&["memory", "file", "null"], || {
        #[cached(batch(ids), batch_size = 2)]
        async fn f(ids: Vec<u8>) -> Vec<u32> {
            tens(&ids)
        }
        assert_eq!(
            block_on(f(vec![1, 2, 1, 3, 4, 5])),
            [10, 20, 10, 30, 40, 50]
        );
        assert_eq!(asked(), "[1, 2] [3, 4] [5]");
    });
}

#[cached(batch(ids), batch_size = 1 + 1)]
fn in_pairs(ids: &[u8]) -> Vec<u32> {
    tens(ids)
}

#[test]
fn batch_size_holds_while_chi_is_disabled() {
    let obey = |_: &str| format!("{:?} {}", in_pairs(&[1, 2, 3]), asked());
    with_peers(MEMORY, obey, || {
        let mut peer = Peer::with(&[("CHI_DISABLE", "1")]);
        assert_eq!(
            [peer.ask("call"), peer.ask("call")],
            ["[10, 20, 30] [1, 2] [3]"; 2]
        );
    });
}

#[test]
fn the_other_arguments_are_part_of_each_key() {
    on(BOTH, || {
        #[cached(batch(ids), batch_size = 1)]
        fn f(prefix: String, ids: &[u8], suffix: &str) -> Vec<String> {
            ask(ids);
            ids.iter()
                .map(|id| format!("{prefix}{id}{suffix}"))
                .collect()
        }
        assert_eq!(f("a".into(), &[1, 2], "."), ["a1.", "a2."]);
        assert_eq!(
            [
                f("b".into(), &[1], "."),
                f("a".into(), &[1], "!"),
                f("a".into(), &[2], ".")
            ],
            [["b1."], ["a1!"], ["a2."]]
        );
        assert_eq!(asked(), "[1] [2] [1] [1]");
    });
}

#[test]
fn key_names_the_element() {
    on(BOTH, || {
        #[cached(batch(word in words), key = word.to_lowercase())]
        fn f(words: &[&str]) -> Vec<usize> {
            ask(words);
            words.iter().map(|word| word.len()).collect()
        }
        assert_eq!(
            (f(&["Ada", "ADA", "bo"]), f(&["ada"])),
            (vec![3, 3, 2], vec![3])
        );
        assert_eq!(asked(), r#"["Ada", "bo"]"#);
    });
}

#[test]
fn stats_count_elements() {
    on(BOTH, || {
        #[cached(batch(ids), controls)]
        fn f(ids: &[u8]) -> Vec<u32> {
            tens(ids)
        }
        f(&[1, 2, 3]);
        f(&[2, 3, 4, 4]);
        let stats = f_cache().stats();
        assert_eq!(
            (stats.hits, stats.misses(), stats.computations, stats.sets),
            (3, 4, 4, 4)
        );
    });
}

#[test]
fn a_result_of_another_length_is_reported_and_not_stored() {
    on(ALL, || {
        #[cached(batch(ids))]
        fn f(ids: &[u8]) -> Vec<u32> {
            tens(ids).into_iter().filter(|&it| it != 0).collect()
        }
        assert_eq!((f(&[1, 0]), &*asked()), (vec![10], "[1, 0]"));
        assert_eq!((f(&[1]), &*asked()), (vec![10], "[1]"));
        assert_eq!(
            (f(&[1, 0, 2, 2]), &*asked()),
            (vec![10, 20, 20], "[0, 2] [1, 0, 2, 2]")
        );
        assert_eq!((f(&[2]), &*asked()), (vec![20], "[2]"));
        let faults = faults();
        assert_eq!(faults.len(), 2);
        assert!(
            faults[0]
                .to_string()
                .contains("length 1 for a list of length 2"),
            "{faults:?}"
        );
    });
}

#[test]
fn an_error_is_returned_and_earlier_runs_stay_stored() {
    on(ALL, || {
        #[cached(batch(ids), batch_size = 2)]
        async fn f(ids: &[u8]) -> Result<Vec<u32>, Rc<str>> {
            Some(tens(ids))
                .filter(|all| !all.contains(&0))
                .ok_or("no".into())
        }
        fn is_send<T: Send>(it: T) -> T {
            it
        }
        assert_eq!(
            (block_on(is_send(f(&[1, 2, 3, 0, 4]))), &*asked()),
            (Err("no".into()), "[1, 2] [3, 0]")
        );
        assert_eq!(
            (block_on(f(&[1, 2, 3, 4])), &*asked()),
            (Ok(vec![10, 20, 30, 40]), "[3, 4]")
        );
    });
}

#[test]
fn an_element_that_is_an_error_is_not_stored() {
    on(BOTH, || {
        #[cached(batch(words))]
        fn f(words: &[&str]) -> Vec<std::io::Result<u8>> {
            ask(words);
            words
                .iter()
                .map(|it| it.parse().map_err(std::io::Error::other))
                .collect()
        }
        let call = |words| Vec::from_iter(f(words).into_iter().map(Result::ok));
        assert_eq!(call(&["1", "x", "1"]), [Some(1), None, Some(1)]);
        assert_eq!(call(&["x", "1", "x"]), [None, Some(1), None]);
        // Such an error cannot be copied for the repeat.
        assert_eq!(asked(), r#"["1", "x"] ["x"] ["x"]"#);
    });
}

#[test]
fn a_value_with_no_clone_is_repeated_through_serde() {
    on(BOTH, || {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        struct Row(u32);
        #[cached(batch(ids))]
        fn f(ids: &[u8]) -> Vec<Row> {
            tens(ids).into_iter().map(Row).collect()
        }
        assert_eq!(
            (f(&[1, 1]), f(&[1, 1]), &*asked()),
            (vec![Row(10), Row(10)], vec![Row(10), Row(10)], "[1]")
        );
    });
}

#[test]
fn the_hooks_see_one_element_at_a_time() {
    on(BOTH, || {
        #[cached(batch(ids), cache_if = |value| *value != 0, expires_with = |value| *value)]
        fn f(ids: &[u8]) -> Vec<u32> {
            tens(ids)
        }
        f(&[0, 1, 2]);
        advance(15);
        f(&[0, 1, 2]);
        assert_eq!(asked(), "[0, 1, 2] [0, 1]");
    });
}

#[test]
fn an_element_with_no_key_is_computed_with_the_rest_and_reported_once() {
    on(BOTH, || {
        #[derive(Clone, Debug)]
        struct Id(u8);
        impl Serialize for Id {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                match self.0 % 2 {
                    0 => to.serialize_u8(self.0),
                    _ => Err(serde::ser::Error::custom("odd")),
                }
            }
        }
        #[cached(batch(ids))]
        fn f(ids: &[Id]) -> Vec<u32> {
            tens(&Vec::from_iter(ids.iter().map(|it| it.0)))
        }
        for expected in ["[2, 1, 4, 3]", "[1, 3]"] {
            assert_eq!(f(&[2, 1, 4, 3].map(Id)), [20, 10, 40, 30]);
            assert_eq!((&*asked(), faults().len()), (expected, 1));
        }
    });
}

#[test]
fn each_element_watches_its_own_file() {
    on(ALL, || {
        #[cached(batch(name in names), watch_content = folder().join(name))]
        async fn f(names: &[&str]) -> Vec<String> {
            ask(names);
            let read = |name| std::fs::read_to_string(folder().join(name)).unwrap();
            names.iter().map(read).collect()
        }
        let write = |name, text| std::fs::write(folder().join(name), text).unwrap();
        _ = (write("a", "1"), write("b", "2"));
        assert_eq!(block_on(f(&["a", "b"])), ["1", "2"]);
        write("b", "three");
        assert_eq!(block_on(f(&["a", "b"])), ["1", "three"]);
        assert_eq!(asked(), r#"["a", "b"] ["b"]"#);
    });
}

#[test]
fn the_elements_of_a_secret_list_are_not_written_down() {
    on(&["file"], || {
        #[cached(batch(token in tokens), secret(tokens), tags = [("token", token)])]
        fn f(tokens: &[&str]) -> Vec<usize> {
            ran(tokens.iter().map(|it| it.len()).collect())
        }
        assert_eq!(
            (f(&["hunter2"]), f(&["hunter2"]), runs()),
            (vec![7], vec![7], 1)
        );
        let has_secret = |file| {
            std::fs::read(file)
                .unwrap()
                .windows(7)
                .any(|it| it == b"hunter2")
        };
        assert!(!files().into_iter().any(has_secret));
    });
}
