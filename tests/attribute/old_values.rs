//! `stale_while_revalidate`, `soft_timeout` and `retry_after`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::stage::*;

const HOUR: u64 = 3600;

static IS_DOWN: AtomicBool = AtomicBool::new(false);

fn set_down(is_down: bool) {
    IS_DOWN.store(is_down, Ordering::SeqCst);
}

fn answer(run: u32) -> Result<u32, u32> {
    if IS_DOWN.load(Ordering::SeqCst) {
        Err(run)
    } else {
        Ok(run)
    }
}

fn stale_hits() -> u64 {
    total(|stats| stats.stale_hits)
}

/// Stores the first run's value, lets it expire, and shows that it is served while the second is held.
fn expect_revalidation(call: impl Fn() -> u32 + Sync) {
    assert_eq!(call(), 1);
    advance(11);
    assert_eq!(call(), 1);
    GATE.await_arrival();
    assert_eq!(together(4, |_| call()), [1; 4]);
    GATE.open();
    until(|| call() == 2);
    assert_eq!(runs(), 2);
}

/// Shows that a caller waits for the second run, which is held, and takes the old value after an hour.
fn expect_soft_timeout(call: fn() -> Result<u32, u32>) {
    assert_eq!(call(), Ok(1));
    advance(11);
    let caller = thread::spawn(call);
    GATE.await_arrival();
    assert!(!caller.is_finished());
    advance(HOUR);
    assert_eq!(caller.join().unwrap(), Ok(1));
    GATE.open();
    assert_eq!((call(), runs()), (Ok(2), 2));
}

#[test]
fn an_expired_value_is_served_at_once_while_one_refresh_runs() {
    on(ALL, || {
        #[cached(expires_in = 10, stale_while_revalidate = 60, single_flight = "never")]
        fn f(_name: &str) -> u32 {
            run_holding(2)
        }
        expect_revalidation(|| f("a"));
        assert!(stale_hits() >= 5);
    });
}

#[test]
fn a_busy_lock_and_refresh_ahead_add_no_wait_and_no_run() {
    on(ALL, || {
        #[cached(
            expires_in = 10,
            stale_while_revalidate = 60,
            busy_lock = 30,
            refresh_ahead = 0.5,
            single_flight = "never"
        )]
        async fn f() -> u32 {
            run_holding_async(2).await
        }
        expect_revalidation(|| block_on(f()));
    });
}

#[cached(
    expires_in = 10,
    stale_while_revalidate = 60,
    single_flight = "1 hour",
    controls
)]
async fn revalidated() -> Result<u32, u32> {
    answer(run_holding_async(2).await)
}

/// Stores `Ok(1)`, and returns its refresh, which is parked in the body.
fn stalled_refresh(refreshes: &std::sync::mpsc::Receiver<chi::Refresh>) -> impl Future + use<> {
    assert_eq!(block_on(revalidated()), Ok(1));
    advance(11);
    assert_eq!(block_on(revalidated()), Ok(1));
    GATE.drive_to(refreshes.try_recv().unwrap())
}

#[test]
fn past_the_window_a_caller_computes_and_waits_for_no_refresh() {
    on(ALL, || {
        let stalled = stalled_refresh(&refreshes());
        advance(59);
        assert_eq!(block_on(revalidated()), Ok(3));
        GATE.open();
        block_on(stalled);
        assert_eq!(
            (block_on(revalidated()), total(|stats| stats.waits)),
            (Ok(3), 0)
        );
    });
}

#[test]
fn an_invalidated_or_cleared_value_is_not_served_and_its_refresh_stores_nothing() {
    on(ALL, || {
        let stalled = stalled_refresh(&refreshes());
        block_on(revalidated_invalidate()).unwrap();
        GATE.open();
        block_on(stalled);
        assert_eq!(block_on(revalidated()), Ok(3));
        advance(11);
        block_on(revalidated_clear()).unwrap();
        set_down(true);
        assert_eq!(block_on(revalidated()), Err(4));
    });
}

#[test]
fn controls_see_no_old_value_and_win_over_a_refresh() {
    on(ALL, || {
        let stalled = stalled_refresh(&refreshes());
        assert_eq!(block_on(revalidated_peek()), None);
        assert_eq!(block_on(revalidated_refresh()), Ok(3));
        block_on(revalidated_prime(Ok(9))).unwrap();
        GATE.open();
        block_on(stalled);
        assert_eq!(block_on(revalidated()), Ok(9));
    });
}

#[test]
fn a_stalled_refresh_is_overtaken_by_another() {
    on(ALL, || {
        #[cached(
            expires_in = 10,
            stale_while_revalidate = "1 day",
            single_flight = "1 hour"
        )]
        async fn f() -> u32 {
            run_holding_async(2).await
        }
        let refreshes = refreshes();
        block_on(f());
        advance(11);
        block_on(f());
        let stalled = GATE.drive_to(refreshes.try_recv().unwrap());
        assert_eq!((block_on(f()), refreshes.try_iter().count()), (1, 0));
        advance(HOUR);
        assert_eq!((block_on(f()), block_on(f())), (1, 1));
        assert_eq!(refreshes.try_iter().map(block_on).count(), 1);
        GATE.open();
        block_on(stalled);
        assert_eq!((block_on(f()), total(|stats| stats.overtaken)), (3, 1));
    });
}

#[test]
fn stalled_refreshes_hold_up_no_other_key() {
    on(BOTH, || {
        #[cached(expires_in = 10, stale_while_revalidate = 60, single_flight = "never")]
        fn f(key: u8) -> u32 {
            let run = run();
            if run > 13 && key > 0 {
                GATE.pass();
            }
            run
        }
        (0..13).for_each(|key| _ = f(key));
        advance(11);
        (1..13).for_each(|key| _ = f(key));
        (1..13).for_each(|_| GATE.await_arrival());
        until(|| f(0) == 26);
    });
}

#[test]
fn a_failing_refresh_backs_off_and_then_recovers() {
    on(ALL, || {
        let refreshes = refreshes();
        GATE.open();
        assert_eq!(block_on(revalidated()), Ok(1));
        advance(11);
        set_down(true);
        for _ in 0..200 {
            assert_eq!(block_on(revalidated()), Ok(1));
            refreshes.try_iter().for_each(block_on);
        }
        // The pauses double, so even a slow machine fits few tries in.
        assert!(runs() < 20, "{}", runs());
        set_down(false);
        advance(30);
        assert_eq!(block_on(revalidated()), Ok(1));
        refreshes.try_iter().for_each(block_on);
        assert_eq!(block_on(revalidated()), Ok(runs()));
    });
}

#[test]
fn a_thread_takes_the_old_value_after_its_soft_timeout_and_the_new_one_is_stored() {
    on(ALL, || {
        #[cached(
            expires_in = 10,
            stale_if_error = "1 day",
            soft_timeout = "1 hour",
            single_flight = "never"
        )]
        fn f() -> Result<u32, u32> {
            Ok(run_holding(2))
        }
        expect_soft_timeout(f);
        assert_eq!(stale_hits(), 1);
    });
}

#[test]
fn so_does_a_task_with_a_busy_lock() {
    on(ALL, || {
        #[cached(
            expires_in = 10,
            stale_while_revalidate = "1 day",
            soft_timeout = "1 hour",
            busy_lock = 30,
            single_flight = "never"
        )]
        async fn f() -> Result<u32, u32> {
            Ok(run_holding_async(2).await)
        }
        assert_eq!(block_on(f()), Ok(1));
        advance(11);
        let caller = thread::spawn(|| block_on(f()));
        GATE.await_arrival();
        assert_eq!(block_on(f()), Ok(1));
        advance(HOUR);
        assert_eq!(caller.join().unwrap(), Ok(1));
        GATE.open();
        until(|| block_on(f()) == Ok(2));
        assert_eq!(runs(), 2);
    });
}

#[cached(
    expires_in = 10,
    stale_if_error = "1 day",
    soft_timeout = "1 hour",
    single_flight = "never",
    controls
)]
fn soft() -> Result<u32, u32> {
    answer(run_holding(2))
}

#[test]
fn within_the_soft_timeout_a_caller_gets_the_new_value_or_on_failure_the_old() {
    on(ALL, || {
        GATE.open();
        assert_eq!(soft(), Ok(1));
        advance(11);
        assert_eq!(soft(), Ok(2));
        advance(11);
        set_down(true);
        assert_eq!((soft(), runs(), stale_hits()), (Ok(2), 3, 1));
        advance(24 * HOUR);
        assert_eq!(soft(), Err(4));
    });
}

#[test]
fn a_caller_that_shares_a_refresh_counts_as_waiting() {
    on(ALL, || {
        assert_eq!(soft(), Ok(1));
        advance(11);
        let callers = thread::spawn(|| together(3, |_| soft()));
        until(|| total(|stats| stats.waits) == 2);
        GATE.open();
        assert_eq!((callers.join().unwrap(), runs()), (vec![Ok(2); 3], 2));
    });
}

#[test]
fn a_value_invalidated_during_the_soft_timeout_is_not_served() {
    on(ALL, || {
        assert_eq!(soft(), Ok(1));
        advance(11);
        let caller = thread::spawn(soft);
        GATE.await_arrival();
        soft_invalidate().unwrap();
        set_down(true);
        advance(HOUR);
        GATE.open();
        assert_eq!((caller.join().unwrap(), soft()), (Err(2), Err(3)));
    });
}

#[test]
fn a_soft_timeout_gives_its_caller_a_value_that_is_not_to_be_stored() {
    on(ALL, || {
        #[cached(expires_in = 10, stale_while_revalidate = "1 day", soft_timeout = "1 hour", cache_if = |run| *run == 1)]
        fn f() -> u32 {
            run()
        }
        f();
        advance(11);
        assert_eq!([(); 8].map(|()| f()), [2, 3, 4, 5, 6, 7, 8, 9]);
    });
}

#[test]
fn an_old_error_stands_in_for_nothing_and_the_next_is_stored() {
    on(ALL, || {
        #[cached(
            expires_in = 10,
            stale_while_revalidate = "1 day",
            soft_timeout = "1 hour",
            cache_err
        )]
        fn f() -> Result<u32, u32> {
            Err(run())
        }
        assert_eq!(f(), Err(1));
        advance(11);
        assert_eq!((f(), f()), (Err(2), Err(2)));
    });
}

/// Shows that a failure is followed by an hour without a run, while the old value lasts.
fn expect_retry_after(call: impl Fn() -> Result<u32, u32>) {
    assert_eq!(call(), Ok(1));
    advance(11);
    set_down(true);
    assert_eq!((call(), call(), runs()), (Ok(1), Ok(1), 2));
    advance(HOUR - 300);
    assert_eq!((call(), runs()), (Ok(1), 2));
    advance(300);
    assert_eq!((call(), call(), runs()), (Ok(1), Ok(1), 3));
}

#[test]
fn after_a_failure_the_body_rests_while_an_old_value_may_be_served() {
    on(ALL, || {
        #[cached(expires_in = 10, stale_if_error = "90 min", retry_after = "1 hour")]
        fn f() -> Result<u32, u32> {
            answer(run())
        }
        expect_retry_after(f);
        advance(HOUR / 2);
        assert_eq!((f(), f()), (Err(4), Err(5)));
    });
}

#[test]
fn an_invalidation_ends_that_rest() {
    on(ALL, || {
        #[cached(
            expires_in = 10,
            stale_if_error = "1 day",
            retry_after = "1 hour",
            busy_lock = 30,
            controls
        )]
        async fn f() -> Result<u32, u32> {
            answer(run())
        }
        expect_retry_after(|| block_on(f()));
        block_on(f_invalidate()).unwrap();
        assert_eq!(block_on(f()), Err(4));
    });
}

#[test]
fn refreshes_rest_too() {
    on(ALL, || {
        #[cached(
            expires_in = 20,
            refresh_ahead = 0.5,
            stale_while_revalidate = "1 day",
            retry_after = "1 hour"
        )]
        async fn f() -> Result<u32, u32> {
            answer(run())
        }
        let refreshes = refreshes();
        expect_retry_after(|| {
            let answer = block_on(f());
            refreshes.try_iter().for_each(block_on);
            answer
        });
    });
}

chi::config! {
    namespace "revalidated" { expires_in = 10, stale_while_revalidate = 60 }
    namespace "rested" { expires_in = 10, retry_after = "1 hour" }
}

#[test]
fn config_revalidates_a_blocking_function() {
    on(ALL, || {
        #[cached(ns = "revalidated", single_flight = "never")]
        fn f(_name: String, _ids: Vec<(u8, Option<bool>)>) -> u32 {
            run_holding(2)
        }
        expect_revalidation(|| f("a".into(), vec![(1, None)]));
    });
}

#[test]
fn config_revalidates_an_async_function_whose_future_is_not_send() {
    on(ALL, || {
        #[cached(ns = "revalidated", single_flight = "never", controls)]
        async fn f(_id: u64) -> Result<u32, std::rc::Rc<str>> {
            let on_one_thread = std::rc::Rc::new(0);
            Ok(run_holding_async(2).await + *on_one_thread)
        }
        expect_revalidation(|| block_on(f(7)).unwrap());
    });
}

#[cfg(not(target_family = "wasm"))]
#[test]
fn such_a_refresh_can_use_its_callers_tokio_runtime() {
    on(MEMORY, || {
        #[cached(ns = "revalidated")]
        async fn f() -> u32 {
            tokio::spawn(async { run_holding_async(2).await })
                .await
                .unwrap()
        }
        let runtime = tokio::runtime::Runtime::new().unwrap();
        expect_revalidation(|| runtime.block_on(runtime.spawn(f())).unwrap());
    });
}

#[test]
fn what_a_configuration_could_send_to_the_background_compiles_as_any_function_does() {
    struct Store<Item>(Item);
    impl<Item: Default + Send + Serialize + serde::de::DeserializeOwned> Store<Item> {
        #[cached(ns = "shapes")]
        fn load(_id: u8) -> Item {
            Item::default()
        }
        #[cached(ns = "shapes")]
        async fn width() -> usize {
            size_of::<Item>()
        }
    }
    #[cached(ns = "shapes")]
    async fn name(
        depth: u8,
        text: &'static str,
    ) -> Result<&'static str, Box<dyn std::error::Error>> {
        if depth == 0 {
            Ok(text)
        } else {
            Box::pin(name(depth - 1, text)).await
        }
    }
    fn sendable<F: Future + Send>(future: F) -> F {
        future
    }
    on(MEMORY, || {
        assert_eq!(
            (Store::<u16>::load(1), block_on(Store::<u16>::width())),
            (0, 2)
        );
        assert_eq!(block_on(sendable(name(2, "a"))).unwrap(), "a");
    });
}

#[test]
fn a_body_that_cannot_leave_its_call_keeps_one_caller_and_says_so_once() {
    on(ALL, || {
        #[cached(ns = "revalidated", single_flight = "never", skip(_pool))]
        fn f(_pool: &std::cell::Cell<u8>) -> u32 {
            run_holding(2)
        }
        let call = || f(&std::cell::Cell::new(0));
        call();
        advance(11);
        let computing = thread::spawn(call);
        GATE.await_arrival();
        assert_eq!(together(4, |_| call()), [1; 4]);
        GATE.open();
        assert_eq!((computing.join().unwrap(), call()), (2, 2));
        let faults = faults();
        assert!(faults.len() == 1 && faults[0].to_string().contains("in its attribute"));
    });
}

#[test]
fn config_gives_retry_after_to_a_function_that_has_an_old_value() {
    on(ALL, || {
        #[cached(ns = "rested", stale_if_error = "1 day")]
        fn f() -> Result<u32, u32> {
            answer(run())
        }
        expect_retry_after(f);
    });
}

fn install(toml: &str) {
    chi::Config::from_toml(toml).unwrap().install().unwrap();
}

#[test]
fn toml_gives_all_three() {
    on(ALL, || {
        #[cached(ns = "from_toml", single_flight = "never")]
        fn f() -> Result<u32, u32> {
            answer(run_holding(2))
        }
        install(
            r#"[namespace.from_toml]
            expires_in = 10
            stale_while_revalidate = "1 day"
            soft_timeout = "1 hour"
            retry_after = "1 hour""#,
        );
        expect_soft_timeout(f);
        advance(11);
        set_down(true);
        assert_eq!((f(), f(), runs()), (Ok(2), Ok(2), 3));
    });
}

#[test]
fn a_namespace_with_no_old_value_refuses_them_by_name_and_defaults_do_not() {
    on(MEMORY, || {
        #[cached(ns = "alone")]
        fn f() -> u32 {
            run()
        }
        #[cached]
        fn g() -> u32 {
            run()
        }
        install("defaults.retry_after = 5\nnamespace.alone.soft_timeout = 1");
        assert_eq!((g(), g(), faults().len()), (1, 1, 0));
        assert_eq!((f(), f()), (2, 3));
        assert!(
            faults()[0]
                .to_string()
                .contains("`soft_timeout` needs an old value")
        );
    });
}

/// An argument that can change while a refresh has a copy of it.
#[derive(Clone, Default)]
struct Dial(Arc<Mutex<u32>>);

impl Dial {
    fn turn_to(&self, value: u32) {
        *self.0.lock().unwrap() = value;
    }

    async fn read_slowly(&self) -> (u32, u32) {
        (run_holding_async(2).await, *self.0.lock().unwrap())
    }
}

impl Serialize for Dial {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

/// Turns the dial while one refresh runs, and before the next starts.
fn expect_no_value_under_another_key(call: impl Fn(&Dial) -> (u32, u32)) {
    let (refreshes, dial) = (refreshes(), Dial::default());
    call(&dial);
    advance(11);
    call(&dial);
    let refresh = GATE.drive_to(refreshes.try_recv().unwrap());
    dial.turn_to(5);
    GATE.open();
    block_on(refresh);
    for turned_to in [6, 0] {
        dial.turn_to(0);
        assert_eq!(call(&dial), (1, 0));
        dial.turn_to(turned_to);
        block_on(refreshes.try_recv().unwrap());
    }
    assert_eq!(call(&dial), (runs(), 0));
}

#[test]
fn a_refresh_whose_borrowed_argument_changes_stores_nothing() {
    on(BOTH, || {
        #[cached(expires_in = 10, stale_while_revalidate = 60)]
        async fn f(dial: &Dial) -> (u32, u32) {
            dial.read_slowly().await
        }
        expect_no_value_under_another_key(|dial| block_on(f(dial)));
    });
}

#[test]
fn a_refresh_whose_owned_argument_changes_stores_nothing() {
    on(BOTH, || {
        #[cached(expires_in = 10, stale_while_revalidate = 60)]
        async fn f(dial: Dial) -> (u32, u32) {
            dial.read_slowly().await
        }
        expect_no_value_under_another_key(|dial| block_on(f(dial.clone())));
    });
}
