mod rig;

use chi::cached;
use rig::{ran, runs, runs_over};

#[cached(size = 2, time = 60, sync_writes = true)]
fn bounded(n: u8) -> u8 {
    ran(n)
}

#[cached(time = 60, time_refresh = true, unbound, name = "IDLE")]
fn idle() {
    ran(())
}

#[cached(key = "String", convert = r#"{ format!("{a}{}", b.len()) }"#)]
fn converted(a: u8, b: &str, log: &mut Vec<u8>) -> u8 {
    log.push(b.len() as u8);
    ran(a)
}

#[cached(key = "String", convert = "{ name.into() }", sync_writes = false)]
fn inferred(name: &str) -> usize {
    ran(name.len())
}

#[cached(key = "u8", convert = "{ 0 }")]
fn constant(n: u8) -> u8 {
    ran(n)
}

#[cached(time = 1)]
fn errors_too() -> Result<u8, u8> {
    ran(Err(1))
}

#[cached(size = 10)]
fn errors_perhaps() -> Result<u8, u8> {
    ran(Err(1))
}

#[cached(result = true, with_cached_flag = true)]
fn only_ok() -> Result<u8, u8> {
    ran(Err(1))
}

#[cached(option = true)]
fn only_some() -> Option<u8> {
    ran(None)
}

#[cached(size = 10)]
fn none_perhaps() -> Option<u8> {
    ran(None)
}

#[cached(time = 1, result_fallback = true, key = "()", convert = "{}")]
fn fallback(outcome: Result<u8, u8>) -> Result<u8, u8> {
    outcome
}

#[cached(
    type = "TimedSizedCache<u8, u8>",
    create = "{ TimedSizedCache::with_size_and_lifespan(2, 60) }"
)]
fn created(n: u8) -> u8 {
    ran(n)
}

#[cached(disk = true, map_error = r##"|e| e.to_string()"##, sync_to_disk_on_cache_change = true, connection_config = "config()")]
fn on_disk() -> Result<u8, String> {
    ran(Ok(1))
}

fn main() {
    assert_eq!(runs(|| [on_disk(), on_disk()]), 1);
    assert!(std::fs::exists(std::env::var("CHI_CACHE_DIR").unwrap()).unwrap());
    for two_for_a_minute in [bounded, created] {
        assert_eq!(runs(|| [1, 2, 1, 2, 3, 1].map(two_for_a_minute)), 4);
        assert_eq!(runs_over(&[59_000, 1_000], || two_for_a_minute(1)), 2);
    }
    assert_eq!(runs_over(&[59_000, 59_000, 60_000], idle), 2);
    idle();
    assert_eq!(chi::cache("IDLE").unwrap().get_keys().unwrap().len(), 1);
    assert_eq!(runs(|| ["a", "b", "cc"].map(|b| converted(1, b, &mut Vec::new()))), 2);
    assert_eq!(runs(|| ["a", "b", "a"].map(inferred)), 2);
    assert_eq!([1, 2].map(constant), [1, 1]);
    assert_eq!(runs_over(&[0], errors_too), 1);
    assert_eq!(runs_over(&[0], errors_perhaps), 2);
    assert_eq!(runs_over(&[0], only_ok), 2);
    assert_eq!(runs_over(&[0], only_some), 2);
    assert_eq!(runs_over(&[0], none_perhaps), 1);

    let test = chi::testing::isolate();
    assert_eq!(fallback(Ok(1)), Ok(1));
    test.clock().advance(std::time::Duration::from_secs(2));
    assert_eq!([Err(2), Ok(3)].map(fallback), [Ok(1), Ok(3)]);
}
