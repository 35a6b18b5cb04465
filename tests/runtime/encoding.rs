//! The options that say how keys and values are written.

use chi::{ErrorKind, KeyDigester, KeySerializer, Result, Serializer};
use serde::de::DeserializeOwned;
use serde::{Serialize, Serializer as SerdeSerializer};
use serde_json::json;

use crate::helpers::{assert_fails, keys, memory};
use crate::probe::Probe;

#[test]
fn only_values_over_the_threshold_are_compressed() -> Result<()> {
    let store = Probe::default();
    let cache = store.builder().compress_threshold("1k").build()?;
    cache.set_multi(
        [("under", "a".repeat(1000)), ("over", "a".repeat(5000))],
        (),
    )?;
    cache.append("over", "b")?;
    let size = |key| cache.get_object(key).unwrap().unwrap().size();
    assert!(size("under") >= 1000 && size("over") < 100);
    let unaware = store.builder().build()?;
    assert_eq!(unaware.get("over")?, Some("a".repeat(5000) + "b"));
    Ok(())
}

#[test]
fn max_value_size_holds_after_decompression() -> Result<()> {
    let store = Probe::default();
    store
        .builder()
        .compress_threshold(0)
        .build()?
        .set("k", "a".repeat(100_000))?;
    let strict = store.builder().max_value_size("10k").build()?;
    assert_fails(
        strict.get::<String>("k"),
        ErrorKind::Limit,
        "max_value_size",
    );
    Ok(())
}

#[test]
fn an_endless_value_is_refused_at_the_limit() -> Result<()> {
    struct Endless;

    impl Serialize for Endless {
        fn serialize<S: SerdeSerializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_seq(std::iter::repeat_n("text", u32::MAX as usize))
        }
    }

    let cache = memory().max_value_size("64k").build()?;
    assert_fails(cache.set("k", Endless), ErrorKind::Limit, "max_value_size");
    Ok(())
}

#[test]
fn deep_nesting_is_refused_in_keys_and_values() -> Result<()> {
    let nested = |depth| (0..depth).fold(json!(0), |inner, _| json!([inner]));
    let cache = memory().build()?;
    assert_fails(cache.set("k", nested(200)), ErrorKind::Limit, "128");
    assert_fails(cache.set(nested(200), 0), ErrorKind::Limit, "128");
    cache.set(nested(100), nested(100))?;
    assert_eq!(cache.get(nested(100))?, Some(nested(100)));
    Ok(())
}

#[test]
fn a_batch_with_one_bad_value_stores_nothing() -> Result<()> {
    let cache = memory().max_value_size(100).build()?;
    let outcome = cache.set_multi([("a", "x".to_owned()), ("b", "x".repeat(200))], ());
    assert_fails(outcome, ErrorKind::Limit, "key b");
    assert_eq!(cache.get_entry_count()?, 0);
    Ok(())
}

#[test]
fn an_entry_is_read_by_the_serializer_that_wrote_it() -> Result<()> {
    let store = Probe::default();
    let reader = store.builder().build()?;
    for name in ["bincode", "msgpack", "json"] {
        store
            .builder()
            .serializer(name)
            .build()?
            .set("k", (1, name))?;
        assert_eq!(reader.get("k")?, Some((1, name.to_owned())));
    }
    Ok(())
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

struct Pretty;

impl Serializer for Pretty {
    fn name(&self) -> &str {
        "pretty"
    }

    fn serialize<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, Failure> {
        Ok(serde_json::to_vec_pretty(value)?)
    }

    fn deserialize<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Failure> {
        Ok(serde_json::from_slice(bytes)?)
    }
}

#[test]
fn a_serializer_of_the_users_own_writes_the_bytes() -> Result<()> {
    let store = Probe::default();
    let cache = store.builder().serializer(Pretty).build()?;
    cache.set("k", [1])?;
    store.change_entries(|bytes| assert!(String::from_utf8_lossy(bytes).contains("[\n  1\n]")));
    assert_eq!(
        (cache.get("k")?, &*cache.serializer()),
        (Some([1]), "pretty")
    );
    assert_fails(
        store.builder().build()?.get::<[i32; 1]>("k"),
        ErrorKind::Decode,
        "serializer",
    );
    Ok(())
}

#[test]
fn verify_catches_a_value_that_reads_back_as_another() -> Result<()> {
    #[derive(Serialize, serde::Deserialize, Debug, PartialEq)]
    struct Forgetful {
        #[serde(skip_deserializing)]
        count: u8,
    }

    let store = Probe::default();
    let cache = store.builder().build()?;
    cache.set("k", Forgetful { count: 5 })?;
    assert_fails(cache.get::<Forgetful>("k"), ErrorKind::Decode, "");
    let trusting = store.builder().verify(false).build()?;
    assert_eq!(trusting.get("k")?, Some(Forgetful { count: 0 }));
    Ok(())
}

#[test]
fn only_keys_over_the_limit_are_digested() -> Result<()> {
    let cache = memory().max_key_length(64).build()?;
    cache.set_multi([("short".to_owned(), 1), ("long".repeat(50), 2)], ())?;
    assert!(keys(&cache).contains(&"short".to_owned()));
    assert!(
        cache
            .get_keys()?
            .iter()
            .all(|key| key.to_bytes().len() <= 64)
    );
    assert_eq!(cache.dump::<i32>()?.values().sum::<i32>(), 3);
    Ok(())
}

#[test]
fn key_rules_of_the_users_own_decide_which_keys_are_alike() -> Result<()> {
    let caseless = KeySerializer::new(|key| Ok(json!(key).to_string().to_lowercase().into_bytes()));
    let cache = memory().key_serializer(caseless).build()?;
    cache.set(("User", 1), 1)?;
    assert_eq!(
        cache.get_multi([("USER", 1), ("USER", 2)])?,
        [Some(1), None]
    );
    assert_eq!(cache.get(&cache.get_keys()?[0])?, Some(1));

    let by_length = KeyDigester::new(|key| key.len().to_string().into_bytes());
    let cache = memory()
        .max_key_length(64)
        .key_digester(by_length)
        .build()?;
    cache.set("a".repeat(100), 1)?;
    assert_eq!(
        cache.get_multi(["b".repeat(100), "a".repeat(99)])?,
        [Some(1), None]
    );
    Ok(())
}
