//! Size limits: their defaults, their callback, and processes that share one.

use std::sync::{Arc, Mutex, OnceLock};

use chi::{Cache, Result};

use crate::helpers::{assert_refused, file, files, keys, memory};
use crate::probe::Probe;
use crate::support::{Child, listen, role, say};

#[test]
fn a_hundred_entries_stay_and_the_next_evicts_one() -> Result<()> {
    let cache = memory().max_entries(100).build()?;
    cache.set_multi((0..100).map(|key| (key, ())), ())?;
    assert_eq!((cache.get(0)?, cache.get_entry_count()?), (Some(()), 100));
    cache.set(100, ())?;
    assert_eq!(
        Vec::from_iter((0..=100).filter(|key| !cache.is_valid(key).unwrap())),
        [1]
    );
    Ok(())
}

#[test]
fn outside_memory_a_full_cache_is_reduced_to_four_fifths() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cache = file(&folder).max_entries(10).build()?;
    cache.set_multi((0..11).map(|key| (key, ())), ())?;
    assert_eq!(keys(&cache).join(" "), "3 4 5 6 7 8 9 10");
    Ok(())
}

#[test]
fn an_entry_counts_the_same_in_memory_and_on_disk() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cache = file(&folder)
        .l1_cache(memory().is_size_aware(true))
        .build()?;
    cache.set("k", "x".repeat(500))?;
    assert_eq!(cache.get_size()?, cache.l1_cache().unwrap().get_size()?);
    assert_eq!(cache.get_size()?, cache.stats().bytes_written);
    Ok(())
}

#[test]
fn a_size_aware_cache_without_a_limit_discards_on_request() -> Result<()> {
    let cache = memory().is_size_aware(true).build()?;
    cache.set_multi([("a", 0), ("b", 0), ("c", 0)], ())?;
    cache.get::<i32>("a")?;
    cache.discard_to_size(cache.get_size()? - 1)?;
    assert_eq!(
        (keys(&cache).join(" "), cache.max_size()),
        ("a c".into(), None)
    );
    assert_refused(cache.discard_to_size("lots"), "not a size");
    cache.discard_to_size(0)?;
    assert_eq!(cache.get_size()?, 0);
    Ok(())
}

#[test]
fn a_limit_of_zero_keeps_nothing() -> Result<()> {
    let cache = memory().max_entries(0).build()?;
    assert_eq!(
        [cache.compute("k", (), || 1), cache.compute("k", (), || 2)],
        [1, 2]
    );
    assert!(!cache.add("k", 3, ())?);
    Ok(())
}

#[test]
fn on_evict_may_use_the_cache_that_calls_it() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let stores = [
        memory().max_entries(2),
        memory().l1_cache(memory()).max_entries(2),
        file(&folder).max_entries(2).max_size_reduction_factor(1.0),
    ];
    for builder in stores {
        let (handle, seen) = (
            Arc::new(OnceLock::<Cache>::new()),
            Arc::new(Mutex::new(Vec::new())),
        );
        let (inside, note) = (Arc::clone(&handle), Arc::clone(&seen));
        let cache = builder
            .on_evict(move |eviction| {
                let cache = inside.get().unwrap();
                assert!(!cache.is_valid(&eviction.key).unwrap() && eviction.size > 0);
                note.lock().unwrap().push(eviction.key.to_string());
                // The very keys that are being written.
                cache.append("c", "!").unwrap();
                cache.remove("d").unwrap();
            })
            .build()?;
        handle.set(cache.clone()).unwrap();
        cache.set_multi([("a", ""), ("b", "")], ())?;
        cache.add("c", "added", ())?;
        cache.compute("d", (), String::new);
        assert_eq!(*seen.lock().unwrap(), ["a", "b"]);
        assert_eq!(
            cache.get_multi(["c", "d"])?,
            [Some("added!!".to_owned()), None]
        );
    }
    Ok(())
}

#[test]
fn an_l1s_on_evict_may_use_the_parent() -> Result<()> {
    static PARENT: OnceLock<Cache> = OnceLock::new();
    let l1 = memory().max_entries(1).on_evict(|eviction| {
        PARENT
            .get()
            .unwrap()
            .remove_multi([eviction.key.to_string(), "b".into()])
            .unwrap();
    });
    let cache = PARENT.get_or_init(|| memory().l1_cache(l1).build().unwrap());
    cache.set("a", 1)?;
    cache.set("b", 2)?;
    assert_eq!(cache.get_multi::<i32>(["a", "b"])?, [None, None]);
    Ok(())
}

#[test]
fn two_writers_do_not_both_make_the_same_room() -> Result<()> {
    let store = Probe::default();
    let cache = store.builder().is_size_aware(true).build()?;
    cache.set_multi((0..4).map(|key| (key, ())), ())?;
    let (rival, half) = (cache.clone(), cache.get_size()? / 2);
    store.at("before update", move || {
        rival.discard_to_size(half).unwrap()
    });
    cache.discard_to_size(half)?;
    assert_eq!(cache.get_entry_count()?, 2);
    Ok(())
}

#[test]
fn removal_and_expiry_are_not_evictions() -> Result<()> {
    let cache = memory()
        .max_entries(5)
        .on_evict(|it| panic!("{it:?}"))
        .build()?;
    cache.set_multi([("a", 1), ("a", 2), ("b", 3), ("c", 4)], "now")?;
    cache.remove("a")?;
    cache.purge()?;
    cache.clear()?;
    assert_eq!(cache.stats().evictions, 0);
    Ok(())
}

#[test]
fn processes_stay_under_one_limit() -> Result<()> {
    const MAX: u64 = 20_000;
    if let Some(name) = role() {
        let cache = file(listen()).max_size(MAX).build()?;
        for key in 0..150 {
            cache.set((&name, key), "x".repeat(200 + key * 5))?;
        }
        say(cache.stats().evictions);
        return Ok(());
    }
    let folder = tempfile::tempdir()?;
    let mut children = ["a", "b", "c", "d"].map(|name| Child::start(name, |command| command));
    children
        .iter_mut()
        .for_each(|child| child.tell(folder.path().display()));
    let evictions = children.map(|child| child.finish()[0].parse::<u64>().unwrap());
    let cache = file(&folder).build()?;
    assert!((MAX / 2..=MAX).contains(&cache.get_size()?));
    let left = files(&folder, ".entry").len() as u64;
    assert_eq!(
        (cache.get_entry_count()?, evictions.iter().sum()),
        (left, 600 - left)
    );
    Ok(())
}

#[test]
fn overwriting_one_key_takes_no_more_disk() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cache = file(&folder).build()?;
    let on_disk = || {
        files(&folder, "")
            .iter()
            .map(|it| it.metadata().unwrap().len())
            .sum::<u64>()
    };
    cache.set("k", "00000")?;
    let first = on_disk();
    (0..10_000).try_for_each(|round| cache.set("k", format!("{round:05}")))?;
    assert_eq!(on_disk(), first);
    Ok(())
}

#[test]
fn purge_leaves_no_trail_of_files_or_folders() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cache = file(&folder).namespace("n").build()?;
    cache.set_multi((0..5000).map(|key| (key, ())), "now")?;
    let namespace = folder.path().join("n.chi-files");
    std::fs::write(namespace.join("work/0123456789abcdef.tmp"), "abandoned")?;
    cache.purge()?;
    assert_eq!(files(&folder, ""), [namespace.join("index")]);
    assert!(std::fs::read_dir(namespace)?.count() <= 2);
    Ok(())
}
