//! L1 and mirror caches.

use chi::{Cache, ErrorKind, ManualClock, Result, SubcacheType};

use crate::helpers::{Faults, assert_fails, assert_refused, file, keys, memory, secs};
use crate::probe::Probe;

fn probe() -> chi::CacheBuilder {
    Cache::builder().driver("probe")
}

#[test]
fn a_copy_in_the_l1_keeps_its_expiry_and_spares_the_store() -> Result<()> {
    let (store, clock) = (Probe::default(), ManualClock::new());
    let cache = store
        .builder()
        .clock(clock.clone())
        .l1_cache(memory())
        .build()?;
    let l1 = cache.l1_cache().unwrap();
    cache.set_with("k", 1, "10 s")?;
    l1.clear()?;
    clock.advance(secs(6));
    assert_eq!([cache.get("k")?, cache.get("k")?], [Some(1); 2]);
    assert_eq!(store.take_calls(), ["store", "fetch"]);
    assert_eq!(l1.get_expires_at("k")?, Some(clock.now() + secs(4)));
    clock.advance(secs(4));
    assert_eq!(cache.get::<i32>("k")?, None);
    Ok(())
}

#[test]
fn a_batch_is_one_call_and_asks_only_for_what_the_l1_lacks() -> Result<()> {
    let store = Probe::default();
    let cache = store.builder().l1_cache(memory()).build()?;
    cache.set_multi((0..500).map(|key| (key, key)), ())?;
    assert_eq!(cache.get_multi([1, 2])?, [Some(1), Some(2)]);
    assert_eq!(store.take_calls(), ["store_many"]);
    assert_eq!(cache.get_multi([1, 700, 800])?, [Some(1), None, None]);
    cache.remove_multi(0..500)?;
    assert_eq!(store.take_calls(), ["fetch_many", "remove_many"]);
    Ok(())
}

#[test]
fn a_mirror_is_never_read_and_can_take_over() -> Result<()> {
    let (old, new) = (tempfile::tempdir()?, tempfile::tempdir()?);
    let cache = file(&old).mirror_cache(file(&new)).build()?;
    cache.set("k", 1)?;
    cache.mirror_cache().unwrap().set("only there", 2)?;
    assert_eq!(cache.get::<i32>("only there")?, None);
    assert_eq!(file(&new).build()?.get("k")?, Some(1));
    Ok(())
}

#[test]
fn changes_reach_subcaches_at_any_depth() -> Result<()> {
    let (folder, clock) = (tempfile::tempdir()?, ManualClock::new());
    let l1 = file(&folder).l1_cache(Cache::builder().driver("raw_memory"));
    let mirror = memory().mirror_cache(memory());
    let cache = memory()
        .clock(clock)
        .l1_cache(l1)
        .mirror_cache(mirror)
        .build()?;
    let leaves = Vec::from_iter(cache.subcaches().flat_map(Cache::subcaches));
    let in_leaves = || {
        leaves
            .iter()
            .map(|leaf| keys(leaf).join(" "))
            .collect::<Vec<_>>()
    };
    cache.set_multi([("a", 1), ("b", 2), ("c", 3)], ())?;
    assert_eq!(in_leaves(), ["a b c"; 2]);
    cache.remove("a")?;
    cache.expire("b")?;
    assert_eq!(in_leaves(), ["b c"; 2]);
    cache.purge()?;
    assert_eq!(in_leaves(), ["c"; 2]);
    cache.l1_cache().unwrap().clear()?;
    assert_eq!(in_leaves(), ["", "c"]);
    assert_eq!(cache.get("c")?, Some(3));
    assert_eq!(in_leaves(), ["c"; 2]);
    cache.clear()?;
    assert_eq!(in_leaves(), [""; 2]);
    Ok(())
}

#[test]
fn inspection_looks_only_at_the_primary() -> Result<()> {
    let cache = memory().l1_cache(memory()).build()?;
    cache.l1_cache().unwrap().set_with("k", 1, "1 hour")?;
    assert_eq!(cache.get("k")?, Some(1));
    assert!(!cache.is_valid("k")? && cache.get_object("k")?.is_none());
    assert_eq!(cache.get_expires_at("k")?, None);
    assert!(cache.get_keys()?.is_empty() && cache.dump::<i32>()?.is_empty());
    cache.expire("k")?;
    assert_eq!(cache.get::<i32>("k")?, None);
    Ok(())
}

#[test]
fn subcaches_know_their_place() -> Result<()> {
    let cache = memory()
        .label("main")
        .l1_cache(memory())
        .mirror_cache(memory())
        .build()?;
    let l1 = cache.l1_cache().unwrap().clone();
    assert!(cache.has_subcaches() && !cache.is_subcache());
    assert!(l1.is_subcache() && !l1.has_subcaches());
    let kinds = Vec::from_iter(cache.subcaches().filter_map(Cache::subcache_type));
    assert_eq!(kinds, [SubcacheType::L1, SubcacheType::Mirror]);
    assert_eq!(l1.label(), "main:l1_cache");
    assert_eq!(l1.parent_cache().unwrap().label(), "main");
    drop(cache);
    assert!(l1.parent_cache().is_none());
    Ok(())
}

#[test]
fn a_subcache_inherits_as_the_manual_says() -> Result<()> {
    let parent = memory()
        .namespace("ours")
        .expires_in("1 min")
        .expires_variance(0.25);
    let parent = parent
        .serializer("json")
        .on_get_error("warn")
        .max_entries(5);
    let own = memory().namespace("theirs").on_get_error("ignore");
    let cache = parent.l1_cache(memory()).mirror_cache(own).build()?;
    let (l1, mirror) = (cache.l1_cache().unwrap(), cache.mirror_cache().unwrap());
    assert_eq!(
        (l1.expires_in(), l1.expires_variance()),
        (Some(secs(60)), 0.25)
    );
    assert_eq!((&*l1.serializer(), l1.max_entries()), ("json", None));
    assert_eq!((l1.namespace(), l1.on_get_error()), ("ours", "warn"));
    assert_eq!(
        (mirror.namespace(), mirror.on_get_error()),
        ("theirs", "ignore")
    );
    cache.set_expires_in("2 min")?;
    assert_eq!(mirror.expires_in(), Some(secs(120)));
    assert_refused(l1.set_expires_in("1 s"), "set `expires_in` on the parent");
    Ok(())
}

#[test]
fn a_subcache_cannot_have_its_own_expiry_or_serializer() {
    let refused = [
        ("expires_in", memory().expires_in("1 s")),
        ("expires_at", memory().expires_at(0)),
        ("expires_variance", memory().expires_variance(0.5)),
        ("serializer", memory().serializer("json")),
    ];
    for (option, l1) in refused {
        assert_refused(
            memory().l1_cache(l1).build(),
            &format!("set `{option}` on the parent"),
        );
    }
}

#[test]
fn two_tiers_cannot_be_one_store() -> Result<()> {
    let folder = tempfile::tempdir()?;
    assert_refused(
        file(&folder).l1_cache(file(&folder)).build(),
        "the same `file` store",
    );
    let global = || memory().global(true);
    assert_refused(
        memory().l1_cache(global()).mirror_cache(global()).build(),
        "the same `memory` store",
    );
    file(&folder)
        .mirror_cache(file(&folder).namespace("copy"))
        .build()
        .map(drop)
}

#[test]
fn a_failing_mirror_is_reported_and_fails_nothing() -> Result<()> {
    let (mirror, faults) = (Probe::default(), Faults::default());
    let cache = faults
        .watch(mirror.config().builder())
        .mirror_cache(probe())
        .build()?;
    mirror.set_down(true);
    cache.set("k", 1)?;
    assert_eq!(cache.get("k")?, Some(1));
    cache.remove("k")?;
    cache.purge()?;
    cache.clear()?;
    let labels = Vec::from_iter(
        faults
            .take()
            .iter()
            .map(|it| it.label().unwrap().to_owned()),
    );
    assert_eq!(labels, ["memory:mirror_cache"; 4]);
    assert_eq!(cache.stats().errors(), 0);
    assert_fails(cache.check(), ErrorKind::Unavailable, "mirror_cache");
    Ok(())
}

#[test]
fn an_l1_that_missed_a_change_does_not_serve_the_old_value() -> Result<()> {
    type Write = fn(&Cache) -> Result<()>;
    let writes: [(Write, _); 3] = [
        (|cache| cache.set("k", 2), Some(2)),
        (|cache| cache.remove("k"), None),
        (Cache::clear, None),
    ];
    for (write, expected) in writes {
        let (l1, faults) = (Probe::default(), Faults::default());
        let cache = faults
            .watch(l1.config().builder())
            .l1_cache(probe())
            .build()?;
        cache.set("k", 1)?;
        l1.set_down(true);
        write(&cache)?;
        assert_eq!(faults.take_kinds(), [ErrorKind::Unavailable]);
        assert_eq!(cache.get::<i32>("k")?, expected);
        l1.set_down(false);
        assert_eq!([cache.get::<i32>("k")?, cache.get("k")?], [expected; 2]);
        let hits = cache.l1_cache().unwrap().stats().hits;
        cache.set("new", 3)?;
        assert_eq!(cache.get("new")?, Some(3));
        assert_eq!(
            cache.l1_cache().unwrap().stats().hits,
            hits + 1,
            "the L1 is in use again"
        );
    }
    Ok(())
}

#[test]
fn a_failed_write_or_removal_still_drops_the_copy() -> Result<()> {
    let store = Probe::default();
    let cache = store.builder().l1_cache(memory()).build()?;
    cache.set_multi(
        [("set", 1), ("removed", 1), ("expired", 1), ("kept", 1)],
        (),
    )?;
    store.set_down(true);
    assert!(cache.set("set", 2).is_err() && cache.remove("removed").is_err());
    assert!(cache.expire("expired").is_err());
    assert_eq!(keys(cache.l1_cache().unwrap()), ["kept"]);
    assert_eq!(cache.get("kept")?, Some(1));
    Ok(())
}

#[test]
fn the_l1_keeps_computed_values_through_an_outage() -> Result<()> {
    let store = Probe::default();
    let builder = store
        .builder()
        .on_get_error("ignore")
        .on_set_error("ignore");
    let cache = builder.l1_cache(memory()).build()?;
    store.set_down(true);
    assert_eq!(
        [cache.compute("k", (), || 1), cache.compute("k", (), || 2)],
        [1, 1]
    );
    Ok(())
}

#[test]
fn a_value_too_large_for_the_l1_displaces_its_older_copy() -> Result<()> {
    let cache = memory().l1_cache(memory().max_size(200)).build()?;
    cache.set("k", "small")?;
    cache.set("k", "large".repeat(100))?;
    assert_eq!(cache.get("k")?, Some("large".repeat(100)));
    Ok(())
}

#[test]
fn a_hit_in_memory_is_ready_at_once_though_the_mirror_is_on_disk() -> Result<()> {
    use std::task::{Context, Poll, Waker};

    let folder = tempfile::tempdir()?;
    let cache = memory().mirror_cache(file(&folder)).build()?;
    cache.set("k", 1)?;
    let get = std::pin::pin!(cache.get_async::<i32>("k"));
    let polled = get.poll(&mut Context::from_waker(Waker::noop()));
    assert!(matches!(polled, Poll::Ready(Ok(Some(1)))), "{polled:?}");
    Ok(())
}
