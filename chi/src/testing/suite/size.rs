//! Size awareness. A driver whose size chi does not govern must refuse the limits by name.

use std::sync::Arc;

use parking_lot::Mutex;

use super::rig::{Rig, assert_fails, forget_copies, held, lists_keys, race};
use crate::driver::Abilities;
use crate::{Cache, CacheBuilder, Candidate, DiscardPolicy, ErrorKind, Result};

/// The cache with `limits`, or `None` once a driver that has none has refused them.
fn limited(rig: &Rig, limits: impl FnOnce(CacheBuilder) -> CacheBuilder) -> Result<Option<Cache>> {
    let built = limits(rig.builder()).build();
    let plain = rig.cache()?;
    let is_governed = chi_grammar::drivers::builtin(plain.driver_name()).is_none_or(|driver| {
        chi_grammar::options::find("max_size").is_ok_and(|spec| spec.check_driver(driver).is_ok())
    });
    if is_governed {
        return built.map(Some);
    }
    assert_fails(built, ErrorKind::Config, plain.driver_name());
    assert_fails(plain.set_max_size("1 MB"), ErrorKind::Config, "max_size");
    Ok(None)
}

/// Room for exactly this many entries.
fn room_for(entries: u32, builder: CacheBuilder) -> CacheBuilder {
    builder.max_entries(entries).max_size_reduction_factor(1.0)
}

fn counts_entries(cache: &Cache) -> bool {
    Abilities::of_builtin(cache.driver_name()).counts_entries
}

pub fn the_size_follows_every_change(rig: &Rig) -> Result<()> {
    let cache = match limited(rig, |builder| builder.max_size("1 MB"))? {
        Some(cache) => cache,
        None => rig.cache()?,
    };
    if !lists_keys(&cache)? {
        assert_fails(cache.get_size(), ErrorKind::Unsupported, "keys");
        return Ok(());
    }
    assert_eq!(cache.get_size()?, 0);
    cache.set("a", "x".repeat(1000))?;
    let one = cache.get_size()?;
    let (expected, growth) = if counts_entries(&cache) {
        (1..2, 0)
    } else {
        (1000..1100, 10)
    };
    assert!(expected.contains(&one), "one entry counts {one}");
    cache.set("a", "y".repeat(1000))?;
    cache.add("b", "x".repeat(1000), ())?;
    cache.append("b", "0123456789")?;
    assert_eq!(
        (cache.get_size()?, cache.get_entry_count()?),
        (2 * one + growth, 2)
    );
    cache.remove("b")?;
    assert_eq!(cache.get_size()?, one);
    cache.clear()?;
    assert_eq!((cache.get_size()?, cache.get_entry_count()?), (0, 0));
    Ok(())
}

pub fn the_least_recently_used_entry_makes_room(rig: &Rig) -> Result<()> {
    let evicted = Arc::new(Mutex::new(Vec::new()));
    let note = Arc::clone(&evicted);
    let limits =
        |builder| room_for(3, builder).on_evict(move |it| note.lock().push(it.key.to_string()));
    let Some(cache) = limited(rig, limits)? else {
        return Ok(());
    };
    for key in ["a", "b", "c"] {
        cache.set(key, 0)?;
    }
    forget_copies(&cache)?;
    assert_eq!(cache.get("a")?, Some(0));
    assert!(cache.is_valid("b")?, "looking at an entry is no use of it");
    cache.set("d", 0)?;
    assert_eq!(held(&cache, ["a", "b", "c", "d"])?, ["a", "c", "d"]);
    assert_eq!(*evicted.lock(), ["b"]);
    assert_eq!(cache.stats().evictions, 1);
    Ok(())
}

pub fn nearest_expiry_discards_what_would_go_soonest(rig: &Rig) -> Result<()> {
    let limits = |builder| room_for(3, builder).discard_policy("nearest_expiry");
    let Some(cache) = limited(rig, limits)? else {
        return Ok(());
    };
    let lifetimes = ["never", "30 min", "20 min", "10 min"];
    for lifetime in lifetimes {
        cache.set_with(lifetime, 0, lifetime)?;
    }
    // The value just written stays, though it is first in the order.
    assert_eq!(held(&cache, lifetimes)?, ["never", "30 min", "10 min"]);
    Ok(())
}

struct LongestKeyFirst;

impl DiscardPolicy for LongestKeyFirst {
    fn rank(&self, entry: &Candidate) -> u64 {
        100 - entry.key.to_string().len() as u64
    }
}

pub fn a_discard_policy_of_the_users_own_decides(rig: &Rig) -> Result<()> {
    let limits = |builder| room_for(3, builder).discard_policy(LongestKeyFirst);
    let Some(cache) = limited(rig, limits)? else {
        return Ok(());
    };
    let keys = ["a", "bbb", "cc", "dddd"];
    cache.set_multi(keys.map(|key| (key, 0)), ())?;
    assert_eq!(held(&cache, keys)?, ["a", "cc", "dddd"]);
    Ok(())
}

pub fn an_exceeded_limit_is_reduced_by_its_factor(rig: &Rig) -> Result<()> {
    let limits = |builder: CacheBuilder| {
        builder
            .max_entries(10)
            .max_size_reduction_factor(0.5)
            .discard_policy("arbitrary")
    };
    let Some(cache) = limited(rig, limits)? else {
        return Ok(());
    };
    cache.set_multi((0..10).map(|key| (key, 0)), ())?;
    assert_eq!(cache.get_entry_count()?, 10);
    cache.set(10, 0)?;
    assert_eq!(cache.get_entry_count()?, 5);
    assert!(cache.is_valid(10)?);
    Ok(())
}

pub fn max_size_holds_after_every_write(rig: &Rig) -> Result<()> {
    let max = if counts_entries(&rig.cache()?) {
        5
    } else {
        5000
    };
    let Some(cache) = limited(rig, |builder| builder.max_size(max))? else {
        return Ok(());
    };
    for key in 0..40 {
        cache.set(key, "x".repeat(key * 100))?;
        assert!(
            cache.is_valid(key)?,
            "value {key} was discarded as it was written"
        );
        assert!(cache.get_size()? <= max);
    }
    race(&rig.rivals(&cache)?, |thread, cache| {
        (0..20).try_for_each(|key| cache.set((thread, key), "x".repeat(500)))
    })?;
    assert!((1..=max).contains(&cache.get_size()?));
    Ok(())
}

pub fn a_value_larger_than_the_limit_evicts_nothing(rig: &Rig) -> Result<()> {
    let Some(cache) = limited(rig, |builder| builder.max_size(1000))? else {
        return Ok(());
    };
    cache.set_multi([("bystander", "small"), ("k", "older")], ())?;
    let large = "x".repeat(2000);
    cache.set("k", &large)?;
    let fits = counts_entries(&cache);
    assert_eq!(cache.get("k")?, fits.then(|| large.clone()));
    assert_eq!(cache.compute("computed", (), || large.clone()), large);
    assert!(cache.is_valid("bystander")?);
    let stats = cache.stats();
    assert_eq!(
        (stats.too_large, stats.evictions),
        (if fits { 0 } else { 2 }, 0)
    );
    Ok(())
}

pub fn a_live_cache_can_be_shrunk(rig: &Rig) -> Result<()> {
    let Some(cache) = limited(rig, |builder| builder.max_entries(100))? else {
        return Ok(());
    };
    for key in ["a", "b", "c", "d"] {
        cache.set(key, 0)?;
    }
    let one = cache.get_size()? / 4;
    cache.discard_to_size(3 * one)?;
    assert_eq!(held(&cache, ["a", "b", "c", "d"])?, ["b", "c", "d"]);
    cache.set_max_size(one)?;
    assert_eq!(held(&cache, ["b", "c", "d"])?, ["d"]);
    cache.set("e", 0)?;
    assert_eq!(held(&cache, ["d", "e"])?, ["e"]);
    Ok(())
}

pub fn a_limit_can_be_put_on_a_cache_that_had_none(rig: &Rig) -> Result<()> {
    let limits = |builder: CacheBuilder| builder.max_size_reduction_factor(1.0);
    let Some(cache) = limited(rig, limits)? else {
        return Ok(());
    };
    cache.set_multi((0..10).map(|key| (key, 0)), ())?;
    cache.set_max_entries(4)?;
    assert_eq!(held(&cache, 0..10)?.len(), 4);
    cache.set_multi((10..20).map(|key| (key, 0)), ())?;
    assert_eq!(held(&cache, 0..20)?, [16, 17, 18, 19]);
    Ok(())
}
