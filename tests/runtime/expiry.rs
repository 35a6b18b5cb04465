//! Durations, variance, and what stores are told of expiry.

use std::time::{Duration, UNIX_EPOCH};

use chi::{ExpiryPolicy, GetOptions, Key, Lifespan, ManualClock, Result, SetOptions};

use crate::helpers::{assert_refused, keys, memory, secs};
use crate::probe::Probe;

#[test]
fn durations_mean_what_they_do_in_perl() -> Result<()> {
    let clock = ManualClock::new();
    for row in include_str!("../data/durations.tsv").lines().skip(1) {
        let (text, seconds) = row.split_once('\t').unwrap();
        let span = secs(seconds.parse().unwrap());
        let cache = memory().clock(clock.clone()).expires_in(text).build()?;
        assert_eq!(cache.expires_in(), Some(span), "{text:?}");
        cache.set_with("k", 0, text)?;
        assert_eq!(
            cache.get_expires_at("k")?,
            Some(clock.now() + span),
            "{text:?}"
        );
    }
    Ok(())
}

#[test]
fn a_bad_duration_is_refused_and_stores_nothing() -> Result<()> {
    let cache = memory().build()?;
    assert_refused(
        cache.set_with("k", 1, "10 parsecs"),
        "\"10 parsecs\" is not a duration",
    );
    assert_refused(cache.set_with("k", 1, -5), "expires_in");
    assert_refused(cache.set_with("k", 1, f64::NAN), "expires_in");
    assert_refused(
        cache.get_with::<i32>("k", GetOptions::new().busy_lock("")),
        "busy_lock",
    );
    assert_eq!(cache.get_entry_count()?, 0);
    Ok(())
}

#[test]
fn the_longest_spans_mean_never() -> Result<()> {
    let clock = ManualClock::new();
    let builder = memory()
        .clock(clock.clone())
        .expires_variance(1.0)
        .expires_on_backend(1e300);
    let cache = builder
        .expires_idle(Duration::MAX)
        .busy_lock(Duration::MAX)
        .build()?;
    cache.set_with("a", 1, Duration::MAX)?;
    cache.set_with("b", 1, u64::MAX)?;
    cache.set_with("c", 1, "99999999999 years")?;
    clock.advance(Duration::MAX);
    assert_eq!(cache.get_multi(["a", "b", "c"])?, [Some(1); 3]);
    Ok(())
}

#[test]
fn of_a_span_and_a_date_the_earlier_holds() -> Result<()> {
    let clock = ManualClock::new();
    clock.set(UNIX_EPOCH + secs(1000));
    let cache = memory()
        .clock(clock.clone())
        .expires_at("1970-01-01T00:20:00Z")
        .build()?;
    cache.set("dated", 0)?;
    cache.set_with("own span", 0, 500)?;
    cache.set_with("both", 0, SetOptions::new().expires_in(50).expires_at(1100))?;
    for (key, expiry) in [("dated", 1200), ("own span", 1500), ("both", 1050)] {
        assert_eq!(
            cache.get_expires_at(key)?,
            Some(UNIX_EPOCH + secs(expiry)),
            "{key}"
        );
    }
    Ok(())
}

#[test]
fn the_chance_of_early_expiry_rises_in_a_straight_line() -> Result<()> {
    fastrand::seed(1);
    let clock = ManualClock::new();
    let cache = memory()
        .clock(clock.clone())
        .expires_variance(0.25)
        .build()?;
    cache.set_with("k", 1, "20 min")?;
    clock.advance(secs(15 * 60));
    for percent in [0, 20, 40, 60, 80, 100] {
        let misses = (0..2000)
            .filter(|_| cache.get::<i32>("k").unwrap().is_none())
            .count();
        let tolerance = if percent % 100 == 0 { 0 } else { 120 };
        assert!(
            misses.abs_diff(percent * 20) <= tolerance,
            "{misses} misses for {percent}%"
        );
        clock.advance(secs(60));
    }
    Ok(())
}

#[test]
fn the_store_is_told_of_expiry_only_when_asked() -> Result<()> {
    let store = Probe::default();
    let told = |builder: chi::CacheBuilder| {
        builder
            .clock(ManualClock::new())
            .expires_variance(0.5)
            .build()?
            .set_with("k", 1, 100)?;
        Ok::<_, chi::Error>(store.time_to_live().map(|span| span.as_secs()))
    };
    assert_eq!(told(store.builder())?, None);
    assert_eq!(told(store.builder().expires_on_backend(0))?, None);
    assert_eq!(told(store.builder().expires_on_backend(true))?, Some(100));
    assert_eq!(told(store.builder().expires_on_backend(1.25))?, Some(125));
    assert_eq!(told(store.builder().auto_remove_stale(true))?, Some(100));
    assert_eq!(
        told(store.builder().auto_remove_stale(true).busy_lock(30))?,
        Some(130)
    );
    assert_refused(told(store.builder().expires_on_backend(0.5)), "at least 1");
    Ok(())
}

#[test]
fn an_idle_entry_renews_its_time_in_the_store() -> Result<()> {
    let (store, clock) = (Probe::default(), ManualClock::new());
    let builder = store.builder().clock(clock.clone()).l1_cache(memory());
    let cache = builder.expires_idle(10).auto_remove_stale(true).build()?;
    cache.set("k", 1)?;
    for _ in 0..5 {
        clock.advance(secs(9));
        assert_eq!(
            (cache.get("k")?, store.time_to_live()),
            (Some(1), Some(secs(10)))
        );
    }
    clock.advance(secs(10));
    assert_eq!(cache.get::<i32>("k")?, None);
    Ok(())
}

#[test]
fn a_reader_with_expires_idle_does_not_prolong_an_entry_stored_without() -> Result<()> {
    let clock = ManualClock::new();
    let builder = Probe::default().builder().clock(clock.clone());
    builder.clone().build()?.set_with("k", 1, 10)?;
    let reader = builder.expires_idle(60).build()?;
    assert_eq!(reader.get("k")?, Some(1));
    clock.advance(secs(10));
    assert_eq!(reader.get::<i32>("k")?, None);
    Ok(())
}

#[test]
fn an_idle_entry_near_its_end_is_still_judged() -> Result<()> {
    let builder = Probe::default().builder().clock(ManualClock::new());
    let cache = builder.expires_idle(60).build()?;
    cache.set_with("k", 1, Duration::from_micros(10_000_500))?;
    assert_eq!(
        cache.get_with::<i32>("k", GetOptions::new().expire_if(|_| true))?,
        None
    );
    assert_eq!(cache.get("k")?, Some(1));
    Ok(())
}

#[test]
fn a_stream_of_new_keys_stays_bounded_without_a_purge() -> Result<()> {
    let clock = ManualClock::new();
    let cache = memory()
        .clock(clock.clone())
        .expires_in(1)
        .auto_remove_stale(true)
        .build()?;
    for key in 0..100_000 {
        cache.set(key, ())?;
        clock.advance(Duration::from_millis(10));
    }
    assert!((99..1000).contains(&cache.get_entry_count()?));
    Ok(())
}

#[test]
fn auto_remove_stale_waits_for_the_busy_lock_window() -> Result<()> {
    let clock = ManualClock::new();
    let cache = memory()
        .clock(clock.clone())
        .auto_remove_stale(true)
        .busy_lock(30)
        .build()?;
    cache.set_with("k", 1, 10)?;
    clock.advance(secs(39));
    cache.set_multi((0..50).map(|key| (key, 0)), 100)?;
    assert_eq!([cache.get("k")?, cache.get("k")?], [None, Some(1)]);
    Ok(())
}

#[test]
fn a_failed_computation_gives_its_busy_lock_back() -> Result<()> {
    let cache = memory()
        .clock(ManualClock::new())
        .busy_lock("1 min")
        .build()?;
    cache.set_with("k", 1, "now")?;
    let failed = cache.try_compute("k", (), || Err::<i32, _>(cache.get::<i32>("k").unwrap()));
    assert_eq!(failed, Err(Some(1)), "others got the old value meanwhile");
    assert_eq!(cache.compute("k", (), || 2), 2);
    Ok(())
}

#[test]
fn a_policy_can_ration_uses_by_key() -> Result<()> {
    struct OncePerLetter;

    impl ExpiryPolicy for OncePerLetter {
        fn on_store(&self, key: &Key, life: &mut Lifespan) {
            life.set_uses_left(Some(key.to_string().len() as u64));
        }
    }

    let cache = memory().policy(OncePerLetter).l1_cache(memory()).build()?;
    cache.set_multi([("a", 1), ("abc", 3)], ())?;
    assert_eq!(
        cache.get_multi(["a", "abc", "a", "abc"])?,
        [Some(1), Some(3), None, Some(3)]
    );
    cache.purge()?;
    assert_eq!(keys(&cache), ["abc"]);
    Ok(())
}
