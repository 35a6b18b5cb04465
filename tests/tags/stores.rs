//! A tag belongs to a store, and not to a namespace.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use chi::{Cache, Config, Root, SetOptions};

use crate::rig::{Map, alone, root};

#[test]
fn a_tag_reaches_every_namespace_and_driver_under_a_root() {
    let folder = tempfile::tempdir().unwrap();
    let open = |driver, namespace| {
        Cache::builder()
            .driver(driver)
            .root_dir(&folder)
            .namespace(namespace)
            .build()
            .unwrap()
    };
    let unknown = || [open("file", "moved"), open("mmap", "added")];
    for cache in unknown() {
        cache
            .set_with("k", 1, SetOptions::new().tag("rooted"))
            .unwrap();
    }
    let known = [open("file", "known")];
    known[0].invalidate_tag("rooted").unwrap();
    assert_eq!(unknown().map(|it| it.is_valid("k").unwrap()), [true; 2]);
    assert!(
        Cache::invalidate_tag_in_each(&known, "rooted")
            .unwrap()
            .is_empty()
    );
    assert_eq!(unknown().map(|it| it.is_valid("k").unwrap()), [false; 2]);

    let listed = Root::new(&folder).caches().unwrap();
    assert_eq!(
        Vec::from_iter(listed.iter().map(Cache::namespace)),
        ["moved", "added"]
    );
    assert_eq!(known[0].get_namespaces().unwrap(), ["moved"]);
    assert_eq!(
        Root::new(&folder).size().unwrap(),
        listed[0].get_size().unwrap()
    );
}

#[test]
fn an_invalidation_costs_a_store_no_more_for_more_namespaces() {
    alone(|| {
        let map = Map::default();
        let driver = map.clone();
        Config::new()
            .driver("counted", move |_| Ok(Box::new(driver.clone())))
            .install()
            .unwrap();
        let calls = [0..1, 1..50].map(|numbers| {
            let add = |config: Config, number: u8| {
                config.namespace(
                    format!("counted {number}"),
                    Cache::builder().driver("counted"),
                )
            };
            numbers.fold(Config::new(), add).install().unwrap();
            map.calls.store(0, SeqCst);
            chi::invalidate_tags([("user", 7), ("user", 8)]).unwrap();
            map.calls.load(SeqCst)
        });
        assert!(
            calls.iter().all(|calls| (1..=2).contains(calls)),
            "{calls:?}"
        );
    });
}

#[test]
fn past_invalidations_add_nothing_to_a_write_under_a_limit() {
    let calls = Map::default().calls;
    let open = {
        let calls = calls.clone();
        // Each namespace has a map of its own.
        move |_: &_| {
            Ok(Box::new(Map {
                calls: calls.clone(),
                ..Map::default()
            }) as Box<dyn chi::Driver>)
        }
    };
    let builder = Config::new()
        .driver("maps", open)
        .builder()
        .driver("maps")
        .root_dir(root());
    let (cache, mut keys) = (
        builder
            .max_entries(20)
            .max_size_reduction_factor(1.0)
            .build()
            .unwrap(),
        0..,
    );
    let mut calls_of_writes = || {
        calls.store(0, SeqCst);
        keys.by_ref()
            .take(20)
            .for_each(|key| cache.set(key, key).unwrap());
        calls.load(SeqCst)
    };
    let before = [calls_of_writes(), calls_of_writes()][1];
    cache.invalidate_tags(0..400).unwrap();
    assert_eq!(calls_of_writes(), before);
}

fn opening_only_once() -> Cache {
    let handle = std::sync::Mutex::new(Some(Map::default()));
    let open = move |_: &_| match handle.lock().unwrap().take() {
        Some(map) => Ok(Box::new(map) as Box<dyn chi::Driver>),
        None => Err(chi::Error::new(chi::ErrorKind::Store, "it is locked")),
    };
    let builder = Config::new().driver("once", open).builder();
    builder.driver("once").build().unwrap()
}

#[test]
fn a_driver_that_opens_only_once_has_the_ledger_among_its_entries() {
    let cache = opening_only_once();
    cache
        .set_with("k", 1, SetOptions::new().tag("once"))
        .unwrap();
    assert!(cache.is_valid("k").unwrap() && cache.get_entry_count().unwrap() == 1);
    cache.invalidate_tag("once").unwrap();
    assert!(!cache.is_valid("k").unwrap());
}

#[test]
fn a_passing_fault_in_opening_the_ledger_does_not_move_it() {
    let (entries, ledger) = (Map::default(), Map::default());
    let has_failed = AtomicBool::new(false);
    let (own_entries, own_ledger) = (entries.clone(), ledger.clone());
    let open = move |settings: &chi::driver::Settings| match settings.namespace() {
        "__chi_tags" if !has_failed.swap(true, SeqCst) => {
            Err(chi::Error::new(chi::ErrorKind::Store, "too many files"))
        }
        "__chi_tags" => Ok(Box::new(own_ledger.clone()) as Box<dyn chi::Driver>),
        _ => Ok(Box::new(own_entries.clone()) as _),
    };
    let builder = Config::new().driver("flaky", open).builder();
    let cache = builder.driver("flaky").build().unwrap();
    while cache.invalidate_tag("t").is_err() {
        std::thread::yield_now();
    }
    let records = [entries, ledger].map(|map| map.entries.lock().unwrap().len());
    assert_eq!(records, [0, 1]);
}

#[test]
fn a_driver_that_opens_only_once_keeps_its_handle_if_a_tag_comes_first() {
    let cache = opening_only_once();
    cache.invalidate_tag("once").unwrap();
    cache
        .set_with("k", 1, SetOptions::new().tag("once"))
        .unwrap();
    assert!(cache.is_valid("k").unwrap());
}
