//! Calls on a whole namespace, and caches that share a store.

use super::entries::HOSTILE;
use super::rig::{Rig, assert_fails, forget_copies, held, lists_keys, text};
use crate::{Cache, ErrorKind, Result};

pub fn clear_empties_only_its_namespace(rig: &Rig) -> Result<()> {
    let longer_name = format!("{}-2", rig.namespace);
    let (cache, neighbour) = (rig.cache()?, rig.builder().namespace(longer_name).build()?);
    cache.set_multi([("a", 1), ("b", 2)], ())?;
    neighbour.set("a", 3)?;
    cache.clear()?;
    forget_copies(&neighbour)?;
    assert_eq!(cache.get_multi::<i32>(["a", "b"])?, [None, None]);
    assert_eq!(neighbour.get("a")?, Some(3));
    assert!(cache.add("a", 4, ())?);
    assert_eq!(cache.get("a")?, Some(4));
    Ok(())
}

pub fn hostile_namespaces_stay_apart(rig: &Rig) -> Result<()> {
    let mut names = Vec::from_iter(
        HOSTILE
            .iter()
            .map(|name| format!("{}{name}", rig.namespace)),
    );
    names.extend(["1", "2"].map(|last| rig.namespace.repeat(30) + last));
    let open = |name| rig.builder().namespace(name).build();
    let caches = names.iter().map(open).collect::<Result<Vec<_>>>()?;
    for cache in &caches {
        cache.set("k", cache.namespace())?;
        forget_copies(cache)?;
    }
    // Last first, so that a pattern is cleared before the plain names that it matches are read.
    for cache in caches.iter().rev() {
        assert_eq!(text(cache, "k")?.as_deref(), Some(cache.namespace()));
        cache.clear()?;
        assert_eq!(text(cache, "k")?, None);
    }
    Ok(())
}

pub fn a_namespace_may_look_like_a_path(rig: &Rig) -> Result<()> {
    // Other tests may share these namespaces, so the key is this test's own.
    let key = &rig.namespace;
    let open = |name| rig.builder().namespace(name).build();
    let caches = ["", ".", "..", "/"]
        .into_iter()
        .map(open)
        .collect::<Result<Vec<_>>>()?;
    for cache in &caches {
        assert!(cache.add(key, cache.namespace(), ())?);
    }
    for cache in &caches {
        forget_copies(cache)?;
        assert_eq!(text(cache, key)?.as_deref(), Some(cache.namespace()));
        cache.remove(key)?;
    }
    Ok(())
}

pub fn listed_keys_find_their_entries(rig: &Rig) -> Result<()> {
    let cache = rig.builder().max_key_length(100).build()?;
    cache.set("text", 1)?;
    cache.set((7, ["compound"]), 2)?;
    cache.set("digested".repeat(50), 3)?;
    cache.set_with("expired", 4, "now")?;
    if !lists_keys(&cache)? {
        assert_fails(cache.get_keys(), ErrorKind::Unsupported, "keys");
        assert_fails(cache.dump::<i32>(), ErrorKind::Unsupported, "keys");
        return Ok(());
    }
    let keys = cache.get_keys()?;
    assert!(keys.iter().any(|key| key.to_string() == "text"), "{keys:?}");
    let mut values = cache.get_multi::<i32>(&keys)?;
    values.sort();
    assert_eq!(values, [None, Some(1), Some(2), Some(3)]);
    assert_eq!(cache.dump::<i32>()?.len(), 3);
    cache.remove_multi(&keys)?;
    assert_eq!(cache.get_keys()?, []);
    Ok(())
}

pub fn purge_removes_only_what_has_expired(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    let lifetimes = ["1 min", "5 min", "6 min", "never"];
    for lifetime in lifetimes {
        cache.set_with(lifetime, 0, lifetime)?;
    }
    rig.go_to(5);
    if !lists_keys(&cache)? {
        assert_fails(cache.purge(), ErrorKind::Unsupported, "keys");
        return Ok(());
    }
    cache.purge()?;
    assert_eq!(held(&cache, lifetimes)?, ["6 min", "never"]);
    Ok(())
}

pub fn namespaces_are_listed_by_their_own_text(rig: &Rig) -> Result<()> {
    let other_name = format!("{}/É: *", rig.namespace);
    let (cache, other) = (rig.cache()?, rig.builder().namespace(&other_name).build()?);
    cache.set("k", 1)?;
    other.set("k", 2)?;
    if !rig.subject.lists_namespaces {
        assert_fails(cache.get_namespaces(), ErrorKind::Unsupported, "");
        return Ok(());
    }
    let listed = cache.get_namespaces()?;
    assert!(listed.contains(&rig.namespace), "{listed:?}");
    assert!(
        listed.contains(&other_name) || !rig.subject.is_shared,
        "{listed:?}"
    );
    Ok(())
}

pub fn a_second_cache_shares_the_entries_as_declared(rig: &Rig) -> Result<()> {
    let (first, second) = (rig.cache()?, rig.bare().build()?);
    first.check()?;
    first.set_with("k", 1, "10 min")?;
    if !rig.subject.is_shared {
        assert_eq!(second.get::<i32>("k")?, None);
        return Ok(());
    }
    assert_eq!(second.get("k")?, Some(1));
    assert_eq!(second.get_expires_at("k")?, Some(rig.minute(10)));
    second.clear()?;
    assert!(!first.is_valid("k")?);
    // An L1 may serve its copy until that expires.
    rig.go_to(10);
    assert_eq!(first.compute("k", (), || 2), 2);
    assert_eq!(second.get("k")?, Some(2));
    Ok(())
}

pub fn a_mirror_gets_every_change(rig: &Rig) -> Result<()> {
    let cache = rig.builder().mirror_cache(Cache::builder()).build()?;
    let mirror = cache.mirror_cache().expect("it was built with one");
    for key in ["appended", "expired", "removed"] {
        cache.set_with(key, "a", "10 min")?;
    }
    cache.append("appended", "b")?;
    cache.expire("expired")?;
    cache.remove("removed")?;
    assert_eq!(text(mirror, "appended")?.as_deref(), Some("ab"));
    assert_eq!(mirror.get_expires_at("appended")?, Some(rig.minute(10)));
    assert!(mirror.exists_and_is_expired("expired")?);
    assert_eq!(mirror.get_entry_count()?, 2);
    cache.clear()?;
    assert_eq!(mirror.get_entry_count()?, 0);
    Ok(())
}
