//! Counts and log lines.

use chi::{ManualClock, Result};
use serde_json::json;

use crate::helpers::{log_to_stderr, memory, stderr_of};
use crate::probe::Probe;

#[test]
fn hits_misses_and_evictions_are_counted_by_namespace() -> Result<()> {
    let cache = memory().namespace("counted").max_entries(2).build()?;
    for key in ["a", "a", "b", "c"] {
        cache.compute(key, (), || std::hint::black_box(1));
    }
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses(), stats.evictions), (1, 3, 1));
    assert_eq!((stats.sets, stats.computations, stats.errors()), (3, 3, 0));
    assert!(!stats.compute_time.is_zero());
    assert!(chi::stats().contains(&stats));
    drop(cache);
    assert!(
        chi::stats()
            .iter()
            .all(|stats| stats.namespace != "counted")
    );
    Ok(())
}

#[test]
fn a_snapshot_serializes_as_a_flat_map() -> Result<()> {
    let cache = Probe::default().builder().build()?;
    cache.set_with("k", 1, "now")?;
    cache.get_multi::<i32>(["k", "absent"])?;
    let size = cache.get_size()?;
    let expected = json!({
        "namespace": "Default", "label": "probe", "hits": 0, "stale_hits": 0, "absent_misses": 1,
        "expired_misses": 1, "sets": 1, "too_large": 0, "evictions": 0, "get_errors": 0,
        "set_errors": 0, "bytes_read": size - chi::Key::new("k")?.to_bytes().len() as u64,
        "bytes_written": size, "computations": 0, "compute_time": 0.0,
    });
    assert_eq!(json!(cache.stats()), expected);
    Ok(())
}

#[test]
fn an_l1_has_counts_of_its_own() -> Result<()> {
    let cache = memory().l1_cache(memory()).build()?;
    let l1 = cache.l1_cache().unwrap();
    cache.set("k", 1)?;
    l1.clear()?;
    (0..3).try_for_each(|_| cache.get::<i32>("k").map(drop))?;
    assert_eq!((cache.stats().hits, cache.stats().misses()), (3, 0));
    assert_eq!((l1.stats().hits, l1.stats().misses()), (2, 1));
    Ok(())
}

#[test]
fn no_hit_goes_uncounted_under_threads() -> Result<()> {
    let cache = memory().build()?;
    cache.set("k", 1)?;
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| (0..1000).for_each(|_| drop(cache.get::<i32>("k"))));
        }
    });
    assert_eq!(cache.stats().hits, 8000);
    Ok(())
}

#[test]
fn each_get_and_set_is_a_debug_line() {
    let stderr = stderr_of(|| {
        log_to_stderr(log::LevelFilter::Debug);
        let cache = memory()
            .clock(ManualClock::new())
            .namespace("n")
            .build()
            .unwrap();
        cache.compute("a\nb", "90 s", || "text".to_owned());
        cache.get::<String>("a\nb").unwrap();
        cache.expire("a\nb").unwrap();
        cache.get::<String>("a\nb").unwrap();
    });
    let start = r#"DEBUG chi cache "memory", namespace "n", "#;
    let lines = Vec::from_iter(
        stderr
            .iter()
            .map(|line| line.strip_prefix(start).unwrap_or(line)),
    );
    assert_eq!(lines.len(), 4, "{lines:?}");
    assert!(
        lines[0].starts_with("get ") && lines[0].ends_with(": miss (absent)"),
        "{lines:?}"
    );
    assert!(
        lines[1].starts_with("set ") && lines[1].ends_with(" bytes, expires 1m 30s"),
        "{lines:?}"
    );
    assert!(
        lines[2].ends_with(": hit") && lines[3].ends_with(": miss (expired)"),
        "{lines:?}"
    );
}

#[test]
fn a_flush_logs_what_is_new_since_the_last() {
    let stderr = stderr_of(|| {
        log_to_stderr(log::LevelFilter::Info);
        let [cache, _idle] = [(); 2].map(|()| memory().build().unwrap());
        cache.set_multi([("a", 1), ("b", 2)], ()).unwrap();
        chi::flush_stats();
        chi::flush_stats();
        cache.set("c", 3).unwrap();
        cache.flush_stats();
        assert_eq!(cache.stats().sets, 3);
    });
    let sets = stderr.iter().map(|line| {
        let json = line.strip_prefix("INFO chi::stats chi stats: ").unwrap();
        serde_json::from_str::<serde_json::Value>(json).unwrap()["sets"].clone()
    });
    assert_eq!(Vec::from_iter(sets), [2, 1]);
}
