//! Tiers stay in step when calls overlap.

use chi::{Cache, Result};

use crate::helpers::memory;
use crate::probe::Probe;

/// A cache whose store holds 1 under "k", and whose L1 and mirror are empty.
fn tiered() -> Result<(Probe, Cache)> {
    let probe = Probe::default();
    probe.builder().build()?.set("k", 1)?;
    let cache = probe
        .builder()
        .l1_cache(memory())
        .mirror_cache(memory())
        .build()?;
    Ok((probe, cache))
}

fn in_each_tier(cache: &Cache) -> Result<Vec<Option<i32>>> {
    let tiers = cache.subcaches().chain([cache]);
    tiers
        .map(|tier| tier.get_object("k")?.map(|entry| entry.value()).transpose())
        .collect()
}

#[test]
fn a_read_during_a_removal_leaves_no_copy() -> Result<()> {
    type Removal = fn(&Cache) -> Result<()>;
    let removals: [(_, Removal); 3] = [
        ("before remove", |cache| cache.remove("k")),
        ("before remove_many", |cache| {
            cache.remove_multi(["k", "other"])
        }),
        ("before remove_many", Cache::clear),
    ];
    for (moment, remove) in removals {
        let (probe, cache) = tiered()?;
        let reader = cache.clone();
        probe.at(moment, move || {
            assert_eq!(reader.get("k").unwrap(), Some(1))
        });
        remove(&cache)?;
        assert_eq!(cache.stats().hits, 1);
        assert_eq!(in_each_tier(&cache)?, [None; 3]);
    }
    Ok(())
}

#[test]
fn a_read_that_is_overtaken_copies_nothing() -> Result<()> {
    type Write = fn(&Cache) -> Result<()>;
    let writes: [(Write, _); 4] = [
        (|cache| cache.remove("k"), None),
        (|cache| cache.expire("k"), None),
        (Cache::clear, None),
        (|cache| cache.set("k", 2), Some(2)),
    ];
    for (write, expected) in writes {
        for moment in ["after fetch", "after fetch_many"] {
            let (probe, cache) = tiered()?;
            let writer = cache.clone();
            probe.at(moment, move || write(&writer).unwrap());
            match moment {
                "after fetch" => assert_eq!(cache.get("k")?, Some(1)),
                _ => assert_eq!(cache.get_multi(["k"])?, [Some(1)]),
            }
            assert_eq!(cache.get::<i32>("k")?, expected);
        }
    }
    Ok(())
}

#[test]
fn a_write_that_is_overtaken_by_a_removal_reaches_no_subcache() -> Result<()> {
    for remove in [Cache::clear, |cache: &Cache| cache.remove("k")] {
        let (probe, cache) = tiered()?;
        let remover = cache.clone();
        probe.at("after store", move || remove(&remover).unwrap());
        cache.set("k", 2)?;
        assert_eq!(in_each_tier(&cache)?, [None; 3]);
    }
    Ok(())
}

#[test]
fn the_last_write_to_the_store_is_the_last_in_every_tier() -> Result<()> {
    for (moment, last) in [("before store", 2), ("after store", 3)] {
        let (probe, cache) = tiered()?;
        let rival = cache.clone();
        probe.at(moment, move || rival.set("k", 3).unwrap());
        cache.set("k", 2)?;
        assert_eq!(in_each_tier(&cache)?, [Some(last); 3]);
    }
    Ok(())
}

#[test]
fn a_batch_that_is_overtaken_does_not_undo_the_later_write() -> Result<()> {
    let (probe, cache) = tiered()?;
    let rival = cache.clone();
    probe.at("after store_many", move || rival.set("k", 3).unwrap());
    let others = (0..200).map(|key| (key.to_string(), 0));
    cache.set_multi(others.chain([("k".to_owned(), 2)]), ())?;
    assert_eq!(in_each_tier(&cache)?, [Some(3); 3]);
    Ok(())
}

#[test]
fn a_read_of_a_middle_tier_that_is_overtaken_copies_nothing() -> Result<()> {
    let middle = Probe::default();
    let l1 = Cache::builder().driver("probe").l1_cache(memory());
    let cache = middle.config().builder().l1_cache(l1).build()?;
    cache.set("k", 1)?;
    cache
        .l1_cache()
        .and_then(Cache::l1_cache)
        .unwrap()
        .clear()?;
    let remover = cache.clone();
    middle.at("after fetch", move || remover.remove("k").unwrap());
    assert_eq!([cache.get("k")?, cache.get("k")?], [Some(1), None]);
    Ok(())
}

#[test]
fn caches_that_share_a_global_l1_do_not_undo_each_others_removals() -> Result<()> {
    let probe = Probe::default();
    let builder = probe
        .builder()
        .namespace("one l1")
        .l1_cache(memory().global(true));
    let (reader, remover) = (builder.clone().build()?, builder.build()?);
    probe.builder().build()?.set("k", 1)?;
    probe.at("after fetch", move || remover.remove("k").unwrap());
    assert_eq!([reader.get("k")?, reader.get("k")?], [Some(1), None]);
    Ok(())
}

#[test]
fn busy_readers_never_bring_a_removed_value_back() -> Result<()> {
    let cache = memory().l1_cache(memory().l1_cache(memory())).build()?;
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..2000 {
                cache.set("k", round)?;
                cache.l1_cache().unwrap().remove("k")?;
                cache.remove("k")?;
                assert_eq!(cache.get::<i32>("k")?, None);
            }
            Ok(())
        });
        while !writer.is_finished() {
            cache.get::<i32>("k")?;
        }
        writer.join().unwrap()
    })
}

#[test]
fn a_conditional_write_outdates_a_computation_only_if_it_is_applied() -> Result<()> {
    type Update = fn(&Cache) -> Result<bool>;
    let updates: [(Update, _); 2] = [
        (|cache| cache.add("k", "added", ()), Some("added")),
        (|cache| cache.replace("k", "declined", ()), Some("computed")),
    ];
    for (update, expected) in updates {
        let cache = memory().build()?;
        cache.set_with("k", "expired", "now")?;
        cache.compute("k", (), || {
            update(&cache).unwrap();
            "computed".to_owned()
        });
        assert_eq!(cache.get::<String>("k")?.as_deref(), expected);
    }
    Ok(())
}

#[test]
fn a_declined_write_leaves_a_computation_its_value() -> Result<()> {
    type Replace = fn(&Cache) -> Result<bool>;
    let blocking: Replace = |cache| cache.replace("k", 9, ());
    let awaited: Replace = |cache| futures_executor::block_on(cache.replace_async("k", 9, ()));
    for replace in [blocking, awaited] {
        let cache = Probe::default().builder().build()?;
        assert!(!cache.try_compute("k", (), || replace(&cache))?);
        assert_eq!(cache.get("k")?, Some(false));
    }
    Ok(())
}

#[test]
fn an_add_outlasts_a_computation_also_if_the_entry_goes_just_before_it() -> Result<()> {
    let (probe, clock) = (Probe::default(), chi::ManualClock::new());
    let cache = probe.builder().clock(clock.clone()).build()?;
    let elsewhere = probe.builder().clock(clock.clone()).build()?;
    let is_added = cache.try_compute("k", (), || {
        elsewhere.set_with("k", 1, "1 min")?;
        probe.at("before update", move || {
            clock.advance(crate::helpers::secs(60))
        });
        cache.add("k", 9, ()).map(i32::from)
    })?;
    assert_eq!((is_added, cache.get("k")?), (1, Some(9)));
    Ok(())
}
