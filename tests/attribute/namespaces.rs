//! One namespace, one store.

use crate::stage::*;

#[test]
fn functions_that_share_a_namespace_share_its_limit_but_no_entries() {
    on(MEMORY, || {
        #[cached(ns = "pair", max_entries = 2)]
        fn f(_key: u8) -> u32 {
            run()
        }
        #[cached(namespace = "pair")]
        fn g(_key: u8) -> u32 {
            run()
        }
        assert_eq!(
            [g(1), f(1), g(1), f(1), g(2), f(1), g(1)],
            [1, 2, 1, 2, 3, 2, 4]
        );
    });
}

#[test]
fn expiry_is_each_functions_own() {
    on(ALL, || {
        #[cached(ns = "mixed", expires_in = 10)]
        fn brief() -> u32 {
            run()
        }
        #[cached(ns = "mixed")]
        fn lasting() -> u32 {
            run()
        }
        assert_eq!((brief(), lasting()), (1, 2));
        advance(10);
        assert_eq!((brief(), lasting()), (3, 2));
    });
}

#[cached]
fn nameless() -> u32 {
    run()
}

#[test]
fn the_default_namespace_is_the_functions_path() {
    on(BOTH, || {
        nameless();
        assert_eq!(
            chi::cache("attribute::namespaces::nameless")
                .unwrap()
                .get_keys()
                .unwrap()
                .len(),
            1
        );
    });
}

#[test]
fn the_cache_is_the_attributes_even_before_the_first_call() {
    on(MEMORY, || {
        #[cached(ns = "early", driver = "file", max_entries = 7)]
        fn f() -> u32 {
            run()
        }
        let cache = chi::cache("early").unwrap();
        assert_eq!(
            (cache.driver_name(), cache.max_entries()),
            ("file", Some(7))
        );
        assert_eq!((f(), f()), (1, 1));
        cache.clear().unwrap();
        assert_eq!(f(), 2);
    });
}

#[test]
fn a_disagreement_names_both_functions_and_they_run_uncached() {
    on(MEMORY, || {
        #[cached(ns = "disputed", driver = "file")]
        fn on_disk() -> u32 {
            run()
        }
        #[cached(ns = "disputed", driver = "memory")]
        fn in_memory() -> u32 {
            run()
        }
        assert_eq!((on_disk(), on_disk(), in_memory()), (1, 2, 3));
        let reported = faults().remove(0);
        for error in [
            reported,
            chi::cache("disputed").unwrap_err(),
            chi::check().unwrap_err(),
        ] {
            assert_eq!(error.kind(), chi::ErrorKind::Config);
            assert!(
                ["on_disk`", "in_memory`", "`driver`"]
                    .iter()
                    .all(|part| error.to_string().contains(part)),
                "{error}"
            );
        }
    });
}

#[test]
fn a_result_without_serde_stays_in_memory_and_says_so_once() {
    on(SHARED, || {
        #[derive(Clone)]
        struct Opaque(u32);
        #[cached(controls)]
        fn f() -> Opaque {
            Opaque(run())
        }
        assert_eq!((f().0, f().0), (1, 1));
        let notices = faults();
        assert!(
            matches!(&notices[..], [notice] if notice.to_string().contains("stays in memory")),
            "{notices:?}"
        );
        f_clear().unwrap();
        assert_eq!(f().0, 2);
    });
}

#[cached(ns = "cleared")]
fn cleared() -> u32 {
    run()
}

#[test]
fn another_process_can_clear_a_namespace() {
    with_peers(
        SHARED,
        |name| format!("{:?}", chi::cache(name).unwrap().clear()),
        || {
            assert_eq!((cleared(), nameless()), (1, 2));
            assert_eq!(Peer::start().ask("cleared"), "Ok(())");
            // An L1 keeps its copy for that copy's lifetime.
            if let Some(l1) = chi::cache("cleared").unwrap().l1_cache() {
                l1.clear().unwrap();
            }
            assert_eq!((cleared(), nameless()), (3, 2));
        },
    );
}

#[test]
fn two_callbacks_for_one_store_are_a_disagreement_and_one_named_twice_is_not() {
    on(MEMORY, || {
        fn note(_: &chi::Eviction) {}
        #[cached(ns = "one callback", on_evict = note)]
        fn first() {}
        #[cached(ns = "one callback", on_evict = note)]
        fn second() {}
        #[cached(ns = "two callbacks", on_evict = note)]
        fn third() {}
        #[cached(ns = "two callbacks", on_evict = |_| ())]
        fn fourth() {}

        for function in [first, second, third, fourth] {
            function();
        }
        assert_eq!(chi::cache("one callback").unwrap().stats().sets, 2);
        let error = faults().remove(0);
        assert!(error.to_string().contains("`on_evict`"), "{error}");
    });
}
