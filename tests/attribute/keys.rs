//! What is in a function's key.

use std::collections::{HashMap, HashSet};

use crate::stage::*;

#[cached(ns = "echo")]
fn echo(text: &str) -> String {
    ran(text.to_owned())
}

#[test]
fn a_process_that_exits_at_once_leaves_a_hit() {
    with_peers(SHARED, echo, || {
        assert_eq!(Peer::start().ask("x"), "x");
        assert_eq!((echo("x"), runs()), ("x".into(), 0));
    });
}

#[test]
fn the_keys_bytes_are_pinned() {
    on(ALL, || {
        echo("x");
        let keys = chi::cache("echo").unwrap().get_keys().unwrap();
        assert_eq!(
            keys.iter().map(ToString::to_string).collect::<Vec<_>>(),
            [r#"echo("x")"#]
        );
        assert_eq!(
            keys[0].to_bytes().escape_ascii().to_string(),
            r"\xf0chi-workspace attribute::keys::echo\xff\xff\xa6x\xff"
        );
    });
}

#[test]
fn hash_collections_ignore_order_and_vectors_do_not() {
    on(BOTH, || {
        #[cached]
        fn of_map(_map: HashMap<u32, u32>) -> u32 {
            run()
        }
        #[cached]
        fn of_set(_set: &HashSet<u32>) -> u32 {
            run()
        }
        #[cached]
        fn of_list(_list: Vec<u32>) -> u32 {
            run()
        }
        assert_eq!(
            (
                of_map((0..50).map(|n| (n, n)).collect()),
                of_map((0..50).rev().map(|n| (n, n)).collect())
            ),
            (1, 1)
        );
        assert_eq!(
            (of_set(&(0..50).collect()), of_set(&(0..50).rev().collect())),
            (2, 2)
        );
        assert_eq!((of_list(vec![1, 2]), of_list(vec![2, 1])), (3, 4));
    });
}

#[test]
fn floats_go_by_their_bits_and_arguments_do_not_run_together() {
    on(BOTH, || {
        #[cached]
        fn f(_x: f64, _a: &str, _b: &str) -> u32 {
            run()
        }
        assert_eq!(
            [0.0, -0.0, f64::NAN, f64::NAN].map(|x| f(x, "", "")),
            [1, 2, 3, 3]
        );
        assert_eq!((f(0.0, "ab", "c"), f(0.0, "a", "bc")), (4, 5));
    });
}

#[test]
fn a_skipped_argument_needs_no_serde() {
    on(BOTH, || {
        struct Connection;
        #[cached(skip(_connection))]
        fn row(_connection: &mut Connection, _id: u32) -> u32 {
            run()
        }
        assert_eq!([7, 7, 8].map(|id| row(&mut Connection, id)), [1, 1, 2]);
    });
}

#[test]
fn key_replaces_the_arguments_and_moves_none() {
    on(BOTH, || {
        #[cached(key = (name, city.to_lowercase()))]
        fn address(name: String, city: String) -> String {
            name + &city
        }
        assert_eq!(address("a".into(), "Oslo".into()), "aOslo");
        assert_eq!(address("a".into(), "OSLO".into()), "aOslo");
        assert_eq!(address("b".into(), "OSLO".into()), "bOSLO");
    });
}

#[test]
fn long_keys_that_differ_at_the_end_keep_apart() {
    on(ALL, || {
        let [a, b] = ["a", "b"].map(|end| "x".repeat(10_000) + end);
        #[cached(controls)]
        fn f(_text: &str) -> u32 {
            run()
        }
        assert_eq!((f(&a), f(&b), f(&a)), (1, 2, 1));
        f_clear().unwrap();
        assert_eq!(f(&a), 3);
    });
}

#[test]
fn an_array_of_any_length_is_a_key() {
    on(BOTH, || {
        type Signature = [u8; 64];
        #[cached(controls)]
        fn whole<const N: usize>(_owned: [u8; 64], _borrowed: &[u16; N]) -> u32 {
            run()
        }
        #[cached(key = (spelt, aliased.as_slice()), secret(spelt))]
        fn named(spelt: &[u8; 64], aliased: Signature) -> u32 {
            run()
        }
        let last = |byte| std::array::from_fn(|at| if at == 63 { byte } else { 0 });
        assert_eq!([1, 2, 1].map(|byte| whole(last(byte), &[0; 40])), [1, 2, 1]);
        assert_eq!(whole(last(1), &[1; 40]), 3);
        assert_eq!(
            [(1, 1), (1, 2), (2, 1), (1, 1)].map(|(a, b)| named(&last(a), last(b))),
            [4, 5, 6, 4]
        );
    });
}

#[cfg(unix)]
#[test]
fn a_path_that_is_not_utf8_is_cached_under_its_own_key() {
    use std::os::unix::ffi::OsStrExt;
    use std::path::Path;

    on(BOTH, || {
        #[cached]
        fn f(_paths: &[&Path]) -> u32 {
            run()
        }
        let call = |name: &[u8; 1]| f(&[Path::new(std::ffi::OsStr::from_bytes(name))]);
        assert_eq!([b"\xe9", b"\xe8", b"\xe9"].map(call), [1, 2, 1]);
    });
}

#[test]
fn each_release_has_its_own_entries() {
    #[cached(release = std::env::var("RELEASE").unwrap_or_default())]
    fn f() -> u32 {
        run()
    }
    with_peers(
        SHARED,
        |_| format!("{} {}", f(), runs()),
        || {
            let ask = |release| Peer::with(&[("RELEASE", release)]).ask("call");
            assert_eq!(["1", "1", "2"].map(ask), ["1 1", "1 0", "1 1"]);
        },
    );
}
