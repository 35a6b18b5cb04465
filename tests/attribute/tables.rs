//! A function's own table in memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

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

#[test]
fn a_copy_value_is_copied_and_its_own_clone_never_runs() {
    #[derive(Copy, Debug, PartialEq)]
    struct Point(u32);
    #[allow(clippy::non_canonical_clone_impl)]
    impl Clone for Point {
        fn clone(&self) -> Self {
            ran(Self(0))
        }
    }
    #[cached(controls, expires_in = 10)]
    fn point(n: u32) -> Point {
        Point(n)
    }
    on(&["memory", "raw_memory"], || {
        point_prime(1, Point(1)).unwrap();
        (0..2000).for_each(|n| assert_eq!((point(1), point(n)), (Point(1), Point(n))));
        assert_eq!((point_peek(7), runs()), (Some(Point(7)), 0));
    });
}

#[test]
fn a_clone_may_make_its_own_table_grow_and_empty_it() {
    static MEDDLES: AtomicBool = AtomicBool::new(false);
    /// With `Copy`, a wide one is too large for a bucket.
    #[derive(Copy)]
    struct Value<const WORDS: usize>([u64; WORDS]);
    struct Small(u64);
    fn meddle() {
        if MEDDLES.swap(false, SeqCst) {
            (100..3000).for_each(|n| _ = (wide(n), small(n)));
            (wide_clear().and(small_clear())).unwrap();
        }
    }
    #[allow(clippy::non_canonical_clone_impl)]
    impl<const WORDS: usize> Clone for Value<WORDS> {
        fn clone(&self) -> Self {
            meddle();
            *self
        }
    }
    impl Clone for Small {
        fn clone(&self) -> Self {
            meddle();
            Self(self.0)
        }
    }
    #[cached(controls)]
    fn wide(n: u64) -> Value<9> {
        Value([n; 9])
    }
    #[cached(controls)]
    fn small(n: u64) -> Small {
        Small(n)
    }
    on(MEMORY, || {
        for call in [|| wide(7).0[8], || small(7).0] {
            // Enough hits for the shard's readers to stop taking its lock.
            (0..200).for_each(|_| assert_eq!(call(), 7));
            MEDDLES.store(true, SeqCst);
            assert_eq!((call(), MEDDLES.load(SeqCst)), (7, false));
        }
    });
}

#[test]
fn a_slow_clone_holds_up_no_other_call() {
    static IS_SLOW: AtomicBool = AtomicBool::new(false);
    struct Large(Vec<u32>);
    impl Clone for Large {
        fn clone(&self) -> Self {
            IS_SLOW.swap(false, SeqCst).then(|| GATE.pass());
            Self(self.0.clone())
        }
    }
    #[cached(controls, max_entries = 100)]
    fn f(key: u32) -> Large {
        Large(vec![key])
    }
    on(MEMORY, || {
        (0..100).for_each(|_| drop(f(0)));
        IS_SLOW.store(true, SeqCst);
        let cloning = std::thread::spawn(|| f(0).0);
        GATE.await_arrival();
        (0..1000).for_each(|key| assert_eq!(f(key).0, [key]));
        f_clear().unwrap();
        GATE.open();
        assert_eq!(cloning.join().unwrap(), [0]);
    });
}

#[test]
fn a_function_follows_a_later_choice_of_auto_remove_stale() {
    #[cached(controls, expires_in = 10)]
    fn f(key: u32) -> u32 {
        key
    }
    on(MEMORY, || {
        let (cache, mut keys) = (f_cache(), 0..);
        let mut entries_after_ten_lifetimes = |removes| {
            cache.set_auto_remove_stale(removes).unwrap();
            cache.clear().unwrap();
            for _ in 0..10 {
                advance(10);
                keys.by_ref().take(1000).for_each(|key| _ = f(key));
            }
            cache.get_entry_count().unwrap()
        };
        assert_eq!(entries_after_ten_lifetimes(false), 10_000);
        assert!(entries_after_ten_lifetimes(true) < 2000);
    });
}

#[test]
fn each_of_many_nested_waiters_is_woken_once() {
    const WAITERS: u64 = 10_000;
    struct Wakes(AtomicU64);
    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }
    #[cached(single_flight = "never")]
    async fn settings() -> u32 {
        run_holding_async(1).await
    }
    #[cached]
    async fn page(id: u64) -> u64 {
        u64::from(settings().await) + id
    }
    on(MEMORY, || {
        let (first, wakes) = (GATE.drive_to(settings()), Arc::new(Wakes(0.into())));
        let waker = Waker::from(Arc::clone(&wakes));
        let mut context = Context::from_waker(&waker);
        let mut calls = Vec::from_iter((0..WAITERS).map(|id| Box::pin(page(id))));
        assert!((calls.iter_mut()).all(|call| call.as_mut().poll(&mut context).is_pending()));
        GATE.open();
        assert_eq!((block_on(first), wakes.0.load(SeqCst)), (1, WAITERS));
        assert!((calls.iter_mut().map(poll)).eq((1..=WAITERS).map(Poll::Ready)));
    });
}

#[test]
fn a_caller_that_stops_waiting_leaves_no_waker_behind() {
    struct Task;
    impl Wake for Task {
        fn wake(self: Arc<Self>) {}
    }
    #[cached(single_flight = "never")]
    async fn f() -> u32 {
        run_holding_async(1).await
    }
    on(MEMORY, || {
        let (_first, task, mut second) = (GATE.drive_to(f()), Arc::new(Task), Box::pin(f()));
        let waker = Waker::from(Arc::clone(&task));
        assert!((second.as_mut().poll(&mut Context::from_waker(&waker))).is_pending());
        drop((second, waker));
        // The manual clock keeps its sleepers' wakers until it moves.
        advance(1);
        assert_eq!(Arc::strong_count(&task), 1);
    });
}

#[test]
fn a_waiter_that_a_prime_wakes_finds_the_primed_value() {
    struct Peeker(AtomicU64);
    impl Wake for Peeker {
        fn wake(self: Arc<Self>) {
            if let Poll::Ready(Some(value)) = poll(&mut Box::pin(f_peek())) {
                self.0.store(value.into(), SeqCst);
            }
        }
    }
    #[cached(single_flight = "never", controls)]
    async fn f() -> u32 {
        run_holding_async(1).await
    }
    on(MEMORY, || {
        let (_first, peeker) = (GATE.drive_to(f()), Arc::new(Peeker(0.into())));
        let (waker, mut second) = (Waker::from(Arc::clone(&peeker)), Box::pin(f()));
        assert!((second.as_mut().poll(&mut Context::from_waker(&waker))).is_pending());
        block_on(f_prime(9)).unwrap();
        assert_eq!((peeker.0.load(SeqCst), block_on(second), runs()), (9, 9, 1));
    });
}

#[test]
fn a_recursion_in_the_drop_of_a_cleared_value_is_memoized() {
    struct Recurses;
    impl Drop for Recurses {
        fn drop(&mut self) {
            fib(15);
        }
    }
    #[cached(ns = "tables")]
    fn fib(n: u64) -> u64 {
        ran(if n < 2 { n } else { fib(n - 1) + fib(n - 2) })
    }
    #[cached(ns = "tables")]
    fn holder() -> Arc<Recurses> {
        Arc::new(Recurses)
    }
    on(MEMORY, || {
        holder();
        chi::cache("tables").unwrap().clear().unwrap();
        assert_eq!(runs(), 16);
    });
}

#[test]
fn the_time_of_a_first_recursion_is_not_counted_at_every_level() {
    #[cached]
    fn descend(levels: u32) {
        match levels {
            0 => advance(1),
            _ => descend(levels - 1),
        }
    }
    #[cached]
    async fn descend_async(levels: u32) {
        match levels {
            0 => advance(1),
            _ => Box::pin(descend_async(levels - 1)).await,
        }
    }
    on(MEMORY, || {
        descend(100);
        block_on(descend_async(50));
        let seconds = total(|stats| stats.compute_time.as_secs());
        assert!((2..=24).contains(&seconds), "{seconds} s");
    });
}
