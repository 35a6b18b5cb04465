//! Getting, setting and removing, with any key and any value.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::rig::{Rig, assert_fails, forget_copies, held, lists_keys, text};
use crate::base::block_on;
use crate::{Cache, ErrorKind, Result};

pub fn a_value_stays_until_overwritten_or_removed(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    assert_eq!(text(&cache, "k")?, None);
    cache.set("k", "a first and longer value")?;
    cache.set("other", "bystander")?;
    cache.set("k", "second")?;
    assert_eq!(text(&cache, "k")?.as_deref(), Some("second"));
    cache.remove("k")?;
    cache.remove("k")?;
    assert_eq!(text(&cache, "k")?, None);
    assert_eq!(text(&cache, "other")?.as_deref(), Some("bystander"));
    let stats = cache.stats();
    assert_eq!((stats.sets, stats.hits, stats.absent_misses), (3, 2, 2));
    Ok(())
}

fn round_trip<T>(cache: &Cache, value: T) -> Result<()>
where
    T: Serialize + DeserializeOwned + PartialEq + Debug,
{
    cache.set("k", &value)?;
    forget_copies(cache)?;
    for reading in ["first", "second"] {
        let read = cache.get::<T>("k")?;
        let name = std::any::type_name::<T>();
        assert!(
            read.as_ref() == Some(&value),
            "the {reading} read of a {name} differs"
        );
    }
    Ok(())
}

fn noise(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(7);
    std::iter::repeat_with(|| random.u8(..))
        .take(length)
        .collect()
}

pub fn empty_values_are_hits(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    round_trip(&cache, ())?;
    round_trip(&cache, String::new())?;
    round_trip(&cache, Vec::<u8>::new())?;
    round_trip(&cache, None::<u8>)?;
    round_trip(&cache, Some(None::<u8>))?;
    round_trip(&cache, Some(()))?;
    round_trip(&cache, false)
}

pub fn any_bytes_come_back_whole(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    round_trip(&cache, "\r\nEND\r\n\0'; --".to_owned())?;
    round_trip(&cache, Vec::from_iter(0..=u8::MAX))?;
    round_trip(&cache, noise(200_000))?;
    round_trip(
        &cache,
        serde_json::json!({ "list": [1, null, "é"], "float": 0.1 }),
    )
}

pub fn every_serializer_and_compression_round_trip(rig: &Rig) -> Result<()> {
    for serializer in ["auto", "bincode", "msgpack", "json"] {
        let builder = rig.builder().serializer(serializer);
        let cache = builder.compress_threshold(100).build()?;
        round_trip(&cache, BTreeMap::from([("a".to_owned(), (1, 2.5))]))?;
        round_trip(&cache, vec!["again".to_owned(); 2000])?;
        let size = cache.get_object("k")?.map(|entry| entry.size());
        assert!(size < Some(1000), "{serializer} stored {size:?} bytes");
    }
    Ok(())
}

pub fn a_value_of_another_type_is_an_error(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    cache.set("k", "text")?;
    assert_fails(cache.get::<u32>("k"), ErrorKind::Decode, "key k");
    assert_eq!(text(&cache, "k")?.as_deref(), Some("text"));
    Ok(())
}

pub fn a_value_over_max_value_size_is_refused(rig: &Rig) -> Result<()> {
    let cache = rig.builder().max_value_size("1k").build()?;
    assert_fails(
        cache.set("k", noise(2000)),
        ErrorKind::Limit,
        "max_value_size",
    );
    assert!(!cache.is_valid("k")?);
    round_trip(&cache, noise(500))
}

/// Texts that mean something to a path, a pattern, SQL or a wire protocol, or that a careless
/// store takes for each other.
pub(super) const HOSTILE: &[&str] = &[
    "",
    " ",
    "a",
    "A",
    "a ",
    "a\0",
    "a\0b",
    "a b",
    "a:b",
    "a/b",
    "a\\b",
    "a%2Fb",
    "a*",
    "a?",
    "[a]",
    "%",
    "_",
    "{a}",
    ".",
    "..",
    "../../up",
    "/",
    "CON",
    "é",
    "e\u{301}",
    "\u{1F980}",
    "a\r\nget a\r\n",
    "'); SELECT 1; --",
    "\"",
    "\u{1b}[2J",
];

pub fn hostile_keys_stay_apart(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    let mut keys: Vec<_> = HOSTILE.iter().map(|&key| key.to_owned()).collect();
    for length in [240, 250, 510, 1020, 70_000] {
        keys.extend(["1", "2"].map(|last| "k".repeat(length) + last));
    }
    for (number, key) in keys.iter().enumerate() {
        cache.set(key, number)?;
    }
    forget_copies(&cache)?;
    for (number, key) in keys.iter().enumerate() {
        assert_eq!(cache.get(key)?, Some(number), "key {key:.40?}");
    }
    if lists_keys(&cache)? {
        let mut numbers = Vec::from_iter(cache.dump::<usize>()?.into_values());
        numbers.sort();
        assert_eq!(numbers, Vec::from_iter(0..keys.len()));
    }
    cache.remove_multi(&keys)?;
    assert_eq!(held(&cache, &keys)?.len(), 0);
    Ok(())
}

pub fn key_options_keep_keys_apart(rig: &Rig) -> Result<()> {
    let builder = rig.builder().key_serializer("json");
    let cache = builder.max_key_length(100).key_digester("sha512").build()?;
    let keys = [
        ("short", 1),
        ("short", 2),
        (&"long".repeat(50), 1),
        (&"long".repeat(50), 2),
    ];
    cache.set_multi(keys.iter().zip(0..), ())?;
    forget_copies(&cache)?;
    assert_eq!(cache.get_multi(keys)?, [0, 1, 2, 3].map(Some));
    Ok(())
}

pub fn many_keys_are_answered_in_order(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    cache.set_multi([("a", 1), ("b", 0), ("b", 2), ("c", 3)], "10 min")?;
    cache.set_with("brief", 4, "1 min")?;
    forget_copies(&cache)?;
    rig.go_to(1);
    assert_eq!(cache.get("c")?, Some(3));
    assert_eq!(
        cache.get_multi(["c", "absent", "a", "brief", "b", "a"])?,
        [Some(3), None, Some(1), None, Some(2), Some(1)]
    );
    cache.remove_multi(["a", "absent", "c"])?;
    assert_eq!(
        cache.get_multi_map(["a", "b", "c"])?,
        HashMap::from([("b", 2)])
    );
    assert_eq!(cache.get_expires_at("b")?, Some(rig.minute(10)));
    Ok(())
}

pub fn a_batch_may_be_empty_or_long(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    for length in [0, 300] {
        cache.set_multi((0..length).map(|key| (key, key)), ())?;
        forget_copies(&cache)?;
        assert_eq!(
            cache.get_multi(0..length)?,
            Vec::from_iter((0..length).map(Some))
        );
        cache.remove_multi(0..length)?;
        assert_eq!(cache.get_multi::<usize>(0..length)?, vec![None; length]);
    }
    Ok(())
}

pub fn async_calls_see_the_same_entries(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    block_on(async {
        cache.set_async("k", 1).await?;
        assert!(!cache.add_async("k", 2, ()).await?);
        assert!(cache.replace_async("k", 3, ()).await?);
        forget_copies(&cache)?;
        assert_eq!(cache.get_async("k").await?, Some(3));
        cache.remove_async("k").await?;
        assert_eq!(cache.compute_async("k", (), async || 4).await, 4);
        assert_eq!(cache.get("k")?, Some(4));
        cache.clear_async().await?;
        assert_eq!(cache.get_async::<i32>("k").await?, None);
        Ok(())
    })
}
