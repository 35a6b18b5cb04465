//! A value is as old as the oldest thing that it was made from.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use chi::{Cache, SetOptions, cached};
use futures_executor::block_on;

use crate::rig::{Map, Runs, alone, child, is_child, root};

fn tagged(tag: &str) -> SetOptions {
    SetOptions::new().tag(tag)
}

fn on_file(root: &Path, namespace: &str) -> chi::CacheBuilder {
    let builder = Cache::builder().driver("file").root_dir(root.join("ages"));
    builder.namespace(namespace).on_get_error("panic")
}

/// It is the other process of [`invalidate_elsewhere`].
#[test]
fn another_process_can_invalidate() {
    let tag = std::env::var("TAG").unwrap_or_else(|_| "nobody's".to_owned());
    let folder = tempfile::tempdir().unwrap();
    let cache = on_file(if is_child() { root() } else { folder.path() }, "other");
    let faults = Cache::invalidate_tag_in_each(&[cache.build().unwrap()], tag);
    assert!(faults.unwrap().is_empty());
}

/// This process's memory and L1s hear nothing of it.
fn invalidate_elsewhere(tag: &str) {
    child(
        "ages::another_process_can_invalidate",
        root(),
        &[("TAG", tag)],
    );
}

#[test]
fn what_is_made_from_a_lagging_copy_is_not_stored_and_the_copy_goes() {
    alone(|| {
        let l1 = Cache::builder().driver("memory");
        let in_l1 = on_file(root(), "prices").l1_cache(l1).build().unwrap();
        let pages = on_file(root(), "pages").build().unwrap();
        pages.set_with("first contact", (), tagged("t")).unwrap();
        for prices in [in_l1, Cache::builder().build().unwrap()] {
            let price = |now| prices.compute("price", tagged("price"), || now);
            let page = |now| pages.compute("page", tagged("own"), || price(now));
            assert_eq!(price(1), 1);
            invalidate_elsewhere("price");
            assert_eq!([page(2), page(2), page(3)], [1, 2, 2], "{prices:?}");
            invalidate_elsewhere("own");
        }
    });
}

#[test]
fn what_is_older_than_the_first_use_of_a_store_is_not_stored_there_as_new() {
    alone(|| {
        let (memory, pages) = (
            Cache::builder().build().unwrap(),
            on_file(root(), "pages").build().unwrap(),
        );
        let price = |name, now| memory.compute(name, tagged(name), || now);
        assert_eq!([price("changed", 1), price("unchanged", 1)], [1; 2]);
        invalidate_elsewhere("changed");
        let page = |now| {
            pages.compute("page", tagged("own"), || {
                [price("changed", now), price("unchanged", now)]
            })
        };
        assert_eq!([page(2), page(3)], [[2, 1]; 2]);

        // The first store dates what is older than the first use of a second.
        let mapped = on_file(root(), "pages")
            .driver("mmap")
            .cache_size("1 MB")
            .build()
            .unwrap();
        invalidate_elsewhere("unchanged");
        let site = |now| mapped.compute("site", tagged("own"), || price("unchanged", now));
        assert_eq!([site(2), site(2), site(3)], [1, 2, 2]);
    });
}

#[test]
fn an_old_callee_does_not_make_its_callers_own_tags_old() {
    alone(|| {
        let (pages, memory) = (
            on_file(root(), "pages").build().unwrap(),
            Cache::builder().build().unwrap(),
        );
        let header = || memory.compute("header", tagged("header"), || ());
        let page = |now| pages.compute("page", tagged("row"), || (header(), now).1);
        assert_eq!(page(1), 1);
        invalidate_elsewhere("row");
        assert_eq!([page(2), page(3)], [2, 2]);
    });
}

#[test]
fn a_value_that_is_set_within_a_computation_is_as_old_as_that() {
    alone(|| {
        let memory = || Cache::builder().build().unwrap();
        let with_l1 = on_file(root(), "rows").l1_cache(Cache::builder().driver("memory"));
        let here = (|tag| chi::invalidate_tag(tag).unwrap()) as fn(&str);
        let on_file = || on_file(root(), "rows").build().unwrap();
        // The first has not been read when the computation begins.
        let cases = [
            (on_file(), invalidate_elsewhere as fn(&str)),
            (with_l1.build().unwrap(), invalidate_elsewhere),
            (on_file(), here),
            (memory(), here),
        ];
        for (rows, invalidate) in cases {
            let outer = memory();
            rows.set("raced", 0).unwrap();
            outer.compute("listing", (), || {
                invalidate("raced");
                rows.set_multi([("quiet", 1)], tagged("quiet")).unwrap();
                rows.set_with("raced", 1, tagged("raced")).unwrap();
            });
            assert_eq!(
                rows.get_multi(["raced", "quiet"]).unwrap(),
                [None, Some(1)],
                "{rows:?}"
            );
            assert!(!outer.is_valid("listing").unwrap());
        }
    });
}

#[test]
fn a_prime_passes_on_its_tags_and_does_not_undo_a_control() {
    static ROW: AtomicU64 = AtomicU64::new(1);
    #[cached(tags = [("primed", id)], controls)]
    fn item(id: u8) -> u64 {
        ROW.load(SeqCst)
    }
    #[cached(key = id)]
    fn listing(id: u8, meanwhile: fn()) -> u64 {
        let row = ROW.load(SeqCst);
        std::thread::spawn(meanwhile).join().unwrap();
        item_prime(id, row).unwrap();
        row
    }
    fn change() {
        ROW.fetch_add(1, SeqCst);
    }
    assert_eq!([listing(1, change), item(1)], [1, 1]);
    chi::invalidate_tag(("primed", 1)).unwrap();
    assert_eq!(listing(1, || ()), 2);

    listing(2, || (change(), item_invalidate(2).unwrap()).1);
    assert_eq!(item(2), 3);
    listing(3, || (change(), item_clear().unwrap()).1);
    assert_eq!(item(3), 4);
}

#[test]
fn offloaded_calls_are_part_of_the_computation() {
    let (rows, pages) = (
        Map::default().builder().build().unwrap(),
        Cache::builder().build().unwrap(),
    );
    rows.set_with("row", 1, tagged("offloaded")).unwrap();
    let read = async || rows.offload(|rows| rows.get::<u8>("row").unwrap()).await;
    assert_eq!(block_on(pages.compute_async("page", (), read)), Some(1));
    chi::invalidate_tag("offloaded").unwrap();
    assert!(!pages.is_valid("page").unwrap());
}

#[test]
fn a_long_computation_is_outdated_by_its_own_tags_and_by_no_others() {
    static RUNS: Runs = Runs::new();
    fn body(invalidated: u32) -> usize {
        let (run, tags) = (RUNS.next(), [invalidated].into_iter().chain(1000..4000));
        let others = move || tags.for_each(|tag| CACHE.invalidate_tag(("long", tag)).unwrap());
        std::thread::spawn(others).join().unwrap();
        (0..500).for_each(|tag| chi::tag(("long", tag)));
        run
    }
    static CACHE: std::sync::LazyLock<Cache> =
        std::sync::LazyLock::new(|| Cache::builder().build().unwrap());
    let blocking = |tag| CACHE.compute("blocking", (), || body(tag));
    assert_eq!([499, 500, 500].map(blocking), [1, 2, 2]);
    let task = |tag| block_on(CACHE.compute_async("task", (), async || body(tag)));
    assert_eq!([499, 500, 500].map(task), [3, 4, 4]);
}

#[test]
fn a_computation_that_is_under_way_at_the_first_use_of_a_store_is_older_than_that() {
    alone(|| {
        let memory = Cache::builder().build().unwrap();
        let pages = on_file(root(), "pages").build().unwrap();
        let price = |now| {
            memory.compute("price", (), || {
                if now == 1 {
                    invalidate_elsewhere("price");
                    pages.compute("first contact", tagged("t"), || ());
                    pages.set_with("given", now, tagged("price")).unwrap();
                }
                (chi::tag("price"), now).1
            })
        };
        assert_eq!((price(1), pages.get::<u8>("given").unwrap()), (1, None));
        let page = |now| pages.compute("page", (), || price(now));
        page(2);
        assert_eq!([page(2), page(3)], [2, 2]);
    });
}

#[test]
fn an_old_callee_is_not_stored_as_new_if_the_first_use_of_the_store_was_a_write_or_a_hit() {
    alone(|| {
        let memory = Cache::builder().build().unwrap();
        let pages = on_file(root(), "pages").build().unwrap();
        let price = |now| memory.compute("price", tagged("price"), || now);
        price(1);
        invalidate_elsewhere("price");
        pages.invalidate_tag("first contact").unwrap();
        memory.compute("listing", (), || {
            pages.set_with("given", price(2), tagged("price")).unwrap();
        });
        assert_eq!((pages.get::<u8>("given").unwrap(), price(2)), (None, 2));
    });
}

#[test]
fn old_values_go_if_the_ledger_cannot_say_whether_they_are_good() {
    alone(|| {
        let memory = Cache::builder().build().unwrap();
        let price = |now| memory.compute("price", tagged("price"), || now);
        price(1);
        // Enough to move the tag to a page of the ledger, which is then lost.
        let map = Map::default();
        let elsewhere = map.builder().build().unwrap();
        elsewhere.invalidate_tag("price").unwrap();
        elsewhere.invalidate_tags(0..1000).unwrap();
        (map.entries.lock().unwrap()).retain(|key, _| key == b"\xf4log");
        let pages = map.builder().build().unwrap();
        assert_eq!(pages.compute("page", tagged("own"), || price(2)), 2);
    });
}

#[test]
fn a_new_process_stores_what_it_makes_from_a_callee_whose_tag_was_invalidated_long_ago() {
    if !is_child() {
        let (name, folder) = (
            std::thread::current().name().unwrap().to_owned(),
            tempfile::tempdir().unwrap(),
        );
        let run = |step| child(&name, folder.path(), &[("STEP", step)]);
        return assert_eq!(["invalidate", "1", "2"].map(run), ["", "1, 1", "1, 1"]);
    }
    let l1 = Cache::builder().driver("memory");
    let first = on_file(root(), "pages").l1_cache(l1).build().unwrap();
    let second = on_file(&root().join("second"), "pages").build().unwrap();
    let Ok(now) = std::env::var("STEP").unwrap().parse::<u8>() else {
        first.invalidate_tag("in the namespace").unwrap();
        return drop(Cache::invalidate_tag_in_each(&[second], "in one store").unwrap());
    };
    let memory = Cache::builder().build().unwrap();
    let callee = |tag| memory.compute(tag, tagged(tag), || ());
    callee("in the namespace");
    callee("in one store");
    let page = |cache: &Cache, tag| cache.compute("page", (), || (callee(tag), now).1);
    println!(
        "> {}, {}",
        page(&first, "in the namespace"),
        page(&second, "in one store")
    );
}
