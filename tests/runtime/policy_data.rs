//! What an `ExpiryPolicy` keeps beside an entry.

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};

use chi::{Entry, ErrorKind, ExpiryPolicy, Key, Lifespan, Result};

use crate::helpers::{Faults, assert_fails, file, keys, memory};
use crate::probe::Probe;

/// Keeps as many bytes as the value says, and a hundred more at each hit.
struct Padded;

impl ExpiryPolicy for Padded {
    fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
        life.set_data("x".repeat(entry.value().unwrap()));
    }

    fn on_use(&self, _: &Key, life: &mut Lifespan) {
        life.set_data(life.data::<String>().unwrap() + &"x".repeat(100));
    }
}

#[test]
fn data_past_the_bound_fails_the_call_and_changes_nothing() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    for builder in [memory(), file(&folder)] {
        let cache = builder.policy(Padded).build()?;
        cache.set("k", 4096)?;
        let words = "the policy's data takes 4097 bytes, and the limit is 4096";
        assert_fails(cache.set("k", 4097), ErrorKind::Limit, words);
        assert_fails(cache.get::<u32>("k"), ErrorKind::Limit, "4196 bytes");
        let entry = cache.get_object("k")?.unwrap();
        assert_eq!(entry.value::<u32>()?, 4096);
        assert_eq!(entry.policy_data(), Some("x".repeat(4096)));
    }
    Ok(())
}

#[test]
fn data_that_cannot_be_encoded_fails_the_write() -> Result<()> {
    struct Refusing;

    impl serde::Serialize for Refusing {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("no"))
        }
    }
    impl ExpiryPolicy for Refusing {
        fn on_store(&self, _: &Key, life: &mut Lifespan) {
            life.set_data(self);
        }
    }
    let cache = memory().policy(Refusing).build()?;
    assert_fails(cache.set("k", 1), ErrorKind::Encode, "the policy's data");
    assert_eq!(cache.get_entry_count()?, 0);
    Ok(())
}

#[test]
fn data_counts_towards_max_size_and_a_change_of_it_is_no_set() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    for builder in [memory(), file(&folder)] {
        let cache = builder.policy(Padded).max_size(1000).build()?;
        cache.set_multi([("idle", 300), ("used", 300)], ())?;
        let size = cache.get_size()?;
        assert!(size > 600);
        cache.get::<u32>("used")?;
        assert_eq!((cache.get_size()?, cache.stats().sets), (size + 100, 2));
        assert_eq!(cache.get_multi(["used"; 2])?, [Some(300); 2]);
        assert_eq!(keys(&cache), ["used"]);
        // In the end it could never fit.
        let reads = cache.get_multi::<u32>(["used"; 5])?;
        assert_eq!(
            (reads[0], reads[4], cache.get_size()?),
            (Some(300), None, 0)
        );
    }
    Ok(())
}

#[test]
fn a_cache_without_the_policy_serves_the_value_and_leaves_the_data() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let builder = file(&folder).num_uses(5);
    builder.clone().policy(Padded).build()?.set("k", 2)?;
    let cache = builder.build()?;
    assert_eq!(cache.get("k")?, Some(2));
    let entry = cache.get_object("k")?.unwrap();
    assert_eq!(entry.uses_left(), Some(4));
    assert_eq!(entry.policy_data(), Some("xx".to_owned()));
    assert_eq!(entry.policy_data::<u64>(), None);
    cache.set("k", 3)?;
    assert_eq!(
        cache.get_object("k")?.unwrap().policy_data::<String>(),
        None
    );
    Ok(())
}

#[test]
fn damaged_data_is_a_reported_miss() -> Result<()> {
    let (probe, faults) = (Probe::default(), Faults::default());
    let cache = faults.watch(probe.builder().policy(Padded)).build()?;
    // The two lengths, the codec, the digest and the data itself.
    for at in 48..48 + 4 + 4 + 5 + 3 {
        cache.set("k", 3)?;
        probe.change_entries(|bytes| bytes[at] ^= 1);
        assert_eq!(cache.get::<u32>("k")?, None);
        assert_eq!(faults.take_kinds(), [ErrorKind::Damaged]);
    }
    Ok(())
}

#[test]
fn a_policy_that_keeps_no_data_keeps_the_first_format() -> Result<()> {
    struct Silent;

    impl ExpiryPolicy for Silent {}

    let probe = Probe::default();
    probe.builder().policy(Silent).build()?.set("k", "ab")?;
    probe.change_entries(|bytes| assert_eq!((bytes[1], &bytes[48..]), (1, &b"ab"[..])));
    assert!(probe.builder().build()?.is_valid("k")?);
    Ok(())
}

#[test]
fn the_value_may_give_uses_to_an_entry_that_had_none_left() -> Result<()> {
    struct AsManyUses;

    impl ExpiryPolicy for AsManyUses {
        fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
            life.set_uses_left(entry.value().ok());
        }
    }
    let cache = memory().num_uses(1).policy(AsManyUses).build()?;
    let computed = [2, 7, 7, 7].map(|value| cache.compute("k", (), || value));
    assert_eq!(computed, [2, 2, 2, 7]);
    Ok(())
}

const _: fn() = || {
    fn has_the_usual_traits<T: Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    has_the_usual_traits::<Lifespan>();
};
