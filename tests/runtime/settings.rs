//! Building a cache, reading its settings, and changing them.

use chi::{Cache, ManualClock, Result};

use crate::helpers::{assert_refused, file, keys, memory, secs};

#[test]
fn the_defaults_are_those_documented() -> Result<()> {
    let cache = Cache::builder().build()?;
    assert_eq!(
        (cache.namespace(), cache.driver_name(), &*cache.label()),
        ("Default", "memory", "memory")
    );
    assert_eq!(
        (
            cache.expires_in(),
            cache.expires_at(),
            cache.expires_variance()
        ),
        (None, None, 0.0)
    );
    assert_eq!(
        (
            cache.max_size(),
            cache.max_entries(),
            cache.auto_remove_stale()
        ),
        (None, None, false)
    );
    assert_eq!(
        (
            cache.on_get_error(),
            cache.on_set_error(),
            &*cache.serializer()
        ),
        ("log", "log", "auto")
    );
    Ok(())
}

#[test]
fn perls_spellings_are_accepted() -> Result<()> {
    let builder = Cache::builder()
        .driver("RawMemory")
        .discard_policy("LRU")
        .key_digester("SHA-256");
    let cache = builder.on_get_error("die").build()?;
    assert_eq!(
        (cache.driver_name(), cache.on_get_error()),
        ("raw_memory", "panic")
    );
    Ok(())
}

#[test]
fn a_bad_option_is_named_with_its_remedy() {
    let cases = [
        (Cache::builder().driver("memroy"), "did you mean `memory`?"),
        (
            Cache::builder().storage("disk"),
            "unknown storage `disk`; none is defined",
        ),
        (memory().serializer("msgpak"), "did you mean `msgpack`?"),
        (
            memory().on_get_error("explode"),
            "one of: log, ignore, warn",
        ),
        (memory().max_size("64 parsecs"), "bad `max_size`"),
        (memory().max_entries(-1), "bad `max_entries`"),
        (memory().num_uses(0), "at least 1"),
        (memory().expires_variance(1.5), "from 0 to 1"),
        (memory().max_key_length(8), "a digested key needs"),
        (
            memory().root_dir("unused"),
            "`root_dir` means nothing to the `memory` driver",
        ),
        (
            Cache::builder().driver("mmap").max_size(1),
            "fixed by `cache_size`",
        ),
        (
            memory().l1_cache(memory().max_size("big")),
            "bad `max_size`",
        ),
        (file(""), "bad `root_dir`"),
    ];
    for (builder, words) in cases {
        assert_refused(builder.build(), words);
    }
}

#[test]
fn a_new_lifetime_reaches_every_handle_but_no_stored_entry() -> Result<()> {
    let clock = ManualClock::new();
    let cache = memory().clock(clock.clone()).expires_in(10).build()?;
    let handle = cache.clone();
    handle.set("before", 0)?;
    cache.set_expires_at(clock.now() + secs(5))?;
    handle.set("dated", 0)?;
    cache.set_expires_in("never")?;
    handle.set("after", 0)?;
    assert_eq!(
        cache.get_expires_at("before")?,
        Some(clock.now() + secs(10))
    );
    assert_eq!(cache.get_expires_at("dated")?, Some(clock.now() + secs(5)));
    assert_eq!(
        (cache.get_expires_at("after")?, cache.expires_at()),
        (None, None)
    );
    Ok(())
}

#[test]
fn a_new_lifetime_reaches_the_functions_that_set_none() -> Result<()> {
    #[chi::cached(ns = "retuned")]
    fn inheriting() {}

    #[chi::cached(ns = "retuned", expires_in = "1 hour")]
    fn insisting() {}

    let cache = chi::cache("retuned")?;
    inheriting();
    cache.clear()?;
    cache.set_expires_in("1 min")?;
    inheriting();
    insisting();
    for key in cache.get_keys()? {
        let entry = cache.get_object(&key)?.unwrap();
        let lifetime = entry
            .expires_at()
            .unwrap()
            .duration_since(entry.created_at())
            .unwrap();
        assert_eq!(
            lifetime,
            secs(if key.to_string() == "inheriting()" {
                60
            } else {
                3600
            })
        );
    }
    assert_eq!(cache.get_entry_count()?, 2);
    Ok(())
}

#[test]
fn a_bad_change_changes_nothing() -> Result<()> {
    let cache = memory().expires_in(10).max_size("1k").build()?;
    assert_refused(cache.set_expires_in("soon"), "not a duration");
    assert_refused(cache.set_expires_variance(-0.1), "from 0 to 1");
    assert_refused(cache.set_max_size("1 pint"), "not a size");
    assert_refused(cache.set_on_set_error("pnaic"), "did you mean `panic`?");
    assert_eq!(
        (cache.expires_in(), cache.max_size()),
        (Some(secs(10)), Some(1024))
    );
    Ok(())
}

#[test]
fn auto_remove_stale_and_limits_can_be_switched_on_and_off() -> Result<()> {
    let cache = memory().max_entries(1).build()?;
    cache.set_max_entries(u64::MAX)?;
    cache.set_multi([("a", 1), ("b", 2)], "now")?;
    cache.get::<i32>("b")?;
    cache.set_auto_remove_stale(true)?;
    cache.get::<i32>("a")?;
    assert_eq!(
        (keys(&cache), cache.max_entries()),
        (vec!["b".to_owned()], None)
    );
    Ok(())
}

#[test]
fn to_builder_carries_every_option_and_every_change() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cache = file(&folder)
        .namespace("a")
        .depth(1)
        .l1_cache(memory())
        .build()?;
    cache.set_expires_variance(0.5)?;
    cache.set_max_size("1 MB")?;
    cache.set_label("renamed");
    cache.set("k", 1)?;
    let same = cache.to_builder().build()?;
    assert_eq!(
        (same.get("k")?, same.max_size(), same.expires_variance()),
        (Some(1), Some(1 << 20), 0.5)
    );
    assert_eq!(
        (&*same.label(), same.depth(), same.has_subcaches()),
        ("renamed", Some(1), true)
    );
    let moved = cache.to_builder().namespace("b").build()?;
    assert_eq!(
        (moved.get::<i32>("k")?, moved.root_dir()),
        (None, Some(folder.path().into()))
    );
    Ok(())
}
