//! A function's own table in memory, once it is past the first calls, which are timed.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::stage::*;

/// Its `Clone` is the user's code, so it is boxed.
#[derive(Clone, Debug, PartialEq)]
struct Boxed(u32);

/// Odd keys are too long to be held inline.
fn text(key: u32) -> String {
    "long ".repeat(key as usize % 2 * 5) + &key.to_string()
}

#[derive(Clone, Copy)]
struct Expected {
    run: u32,
    expires: u64,
    uses_left: u32,
    last_use: u32,
}

#[test]
fn functions_of_every_sort_of_value_share_one_exact_order_and_exact_counts() {
    on(&["memory", "raw_memory"], || {
        const LIMIT: usize = 40;
        #[cached(ns = "tables", max_entries = LIMIT, auto_remove_stale = false, controls)]
        fn copied(_key: u32) -> u32 {
            run()
        }
        #[cached(ns = "tables", expires_in = 30, auto_remove_stale = false, controls)]
        fn cloned(_key: &str) -> String {
            run().to_string()
        }
        #[cached(ns = "tables", num_uses = 3, auto_remove_stale = false, controls)]
        async fn boxed(_key: u32) -> Boxed {
            Boxed(run())
        }

        let (mut rng, mut now) = (fastrand::Rng::with_seed(1), 0);
        let (mut model, mut hits) = (HashMap::<_, Expected>::new(), 0);
        for step in 0..20_000 {
            let name @ (function, key) = (rng.u8(..3), rng.u32(..25));
            match rng.u8(..100) {
                0 => {
                    advance(7);
                    now += 7;
                }
                1..4 => {
                    match function {
                        0 => copied_invalidate(key).unwrap(),
                        1 => cloned_invalidate(&text(key)).unwrap(),
                        _ => block_on(boxed_invalidate(key)).unwrap(),
                    }
                    model.remove(&name);
                }
                _ => {
                    let is_good = |entry: &Expected| now < entry.expires && entry.uses_left > 0;
                    let good = model.get(&name).copied().filter(is_good);
                    hits += u64::from(good.is_some());
                    let mut entry = good.unwrap_or(Expected {
                        run: runs() + 1,
                        expires: [u64::MAX, now + 30, u64::MAX][usize::from(function)],
                        uses_left: [u32::MAX, u32::MAX, 3][usize::from(function)],
                        last_use: step,
                    });
                    (entry.uses_left, entry.last_use) = (entry.uses_left - 1, step);
                    let got = match function {
                        0 => copied(key),
                        1 => cloned(&text(key)).parse().unwrap(),
                        _ => block_on(boxed(key)).0,
                    };
                    assert_eq!(got, entry.run, "step {step}");
                    model.insert(name, entry);
                    if model.len() > LIMIT {
                        let oldest = model.values().map(|entry| entry.last_use).min();
                        model.retain(|_, entry| Some(entry.last_use) != oldest);
                    }
                }
            }
        }
        let (cache, runs) = (copied_cache(), u64::from(runs()));
        let stats = cache.stats();
        assert_eq!(
            (stats.hits, stats.misses(), stats.computations, stats.sets),
            (hits, runs, runs, runs)
        );
        assert_eq!(cache.get_keys().unwrap().len(), model.len());
    });
}

#[test]
fn a_cache_handle_sees_and_limits_what_a_bare_function_has_stored() {
    #[cached(ns = "bare table")]
    fn square(n: u64) -> u64 {
        n * n
    }
    on(MEMORY, || {
        (0..5000).for_each(|n| assert_eq!(square(n), n * n));
        let cache = chi::cache("bare table").unwrap();
        let stored = cache.dump::<u64>().unwrap();
        assert!(stored.into_values().eq((0..5000).map(|n| n * n)));
        cache.set_max_entries(10).unwrap();
        cache.set_expires_in(5).unwrap();
        (5000..5010).for_each(|n| _ = square(n));
        advance(5);
        cache.purge().unwrap();
        assert_eq!(
            (cache.get_entry_count().unwrap(), cache.stats().evictions),
            (0, 5000)
        );
    });
}

#[test]
fn threads_in_one_recursion_compute_each_key_once() {
    on(MEMORY, || {
        #[cached]
        fn paths(x: u8, y: u8) -> u128 {
            ran(if x == 0 || y == 0 {
                1
            } else {
                paths(x - 1, y) + paths(x, y - 1)
            })
        }
        assert_eq!(
            together(4, |_| paths(40, 40)),
            [107_507_208_733_336_176_461_620; 4]
        );
        assert_eq!(runs(), 41 * 41 - 1);
    });
}

#[test]
fn no_thread_is_served_a_value_from_before_its_own_invalidation() {
    on(MEMORY, || {
        static SOURCES: [AtomicU64; 4] = [const { AtomicU64::new(0) }; 4];
        #[cached(controls, max_entries = 3)]
        fn read(source: usize) -> Vec<u64> {
            vec![SOURCES[source].load(SeqCst)]
        }
        together(4, |own| {
            for version in 1..1000 {
                SOURCES[own].store(version, SeqCst);
                read_invalidate(own).unwrap();
                assert_eq!(read(own), [version]);
                (0..60).for_each(|turn| _ = read(turn % 4));
            }
        });
        // A busy machine may have made a waiter lose its patience.
        assert!(
            faults()
                .iter()
                .all(|fault| fault.to_string().contains("patience"))
        );
    });
}
