//! Work and memory grow with what a program has, and not with how it came by that.
//!
//! Whatever walks a list allocates as it goes, so the bytes that are allocated stand for the work.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use chi::{Cache, SetOptions};

use crate::rig::{Map, alone};

struct Counting;

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    static FREED: Cell<usize> = const { Cell::new(0) };
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get().wrapping_add(layout.size()));
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        FREED.set(FREED.get().wrapping_add(layout.size()));
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The bytes that `work` allocates on this thread, and those that it leaves allocated.
fn measure(work: impl FnOnce()) -> (usize, usize) {
    let before = (ALLOCATED.get(), FREED.get());
    work();
    let (allocated, freed) = (ALLOCATED.get() - before.0, FREED.get() - before.1);
    (allocated, allocated.saturating_sub(freed))
}

fn memory() -> Cache {
    Cache::builder().build().unwrap()
}

#[test]
fn a_list_grows_with_its_distinct_inputs_and_not_with_hits() {
    alone(|| {
        for tags in [1, 40] {
            let (rates, totals) = (Map::default().builder().build().unwrap(), memory());
            let options = (0..tags).fold(SetOptions::new(), SetOptions::tag);
            rates.set_with("rate", 1, options).unwrap();
            let total = |rows| {
                totals.compute(rows, (), || {
                    (0..rows)
                        .filter_map(|_| rates.get::<u8>("rate").unwrap())
                        .count()
                })
            };
            total(1);
            let [few, many] = [10, 1000].map(|rows| measure(|| _ = total(rows)).1);
            assert!(
                many < 2 * few + 4096,
                "{tags} tags: {few} bytes, and then {many}"
            );
        }
    });
}

#[test]
fn a_recursion_takes_linear_work_whatever_its_inputs() {
    /// Two functions that call each other.
    fn call(cache: &Cache, (which, n): (bool, u32), declare: fn(&Cache, u32)) {
        cache.compute((which, n), (), || {
            declare(cache, n);
            (n > 0).then(|| [true, false].map(|which| call(cache, (which, n - 1), declare)));
        });
    }
    let ways: [fn(&Cache, u32); 6] = [
        |_, _| chi::tag("one"),
        |_, _| (0..40).for_each(chi::tag),
        |_, _| chi::depend_on_env("CHI_NO_SUCH_VARIABLE"),
        |_, _| chi::depend_on_file("no such file"),
        // A tag for each call, beside invalidations of others, in the process and in the cache alone.
        |_, n| {
            (
                chi::tag(n),
                Cache::invalidate_tag_in_each(&[], "other").unwrap(),
            )
                .0
        },
        |cache, n| (chi::tag(n), cache.invalidate_tag("other").unwrap()).0,
    ];
    alone(|| {
        for (way, declare) in ways.into_iter().enumerate() {
            let [small, large] = [100, 1000].map(|size| {
                let cache = memory();
                measure(|| (0..size).for_each(|n| call(&cache, (true, n), declare))).0
            });
            assert!(
                large < 15 * small,
                "way {way}: {small} bytes, and then {large}"
            );
        }
    });
}

#[test]
fn what_is_kept_about_tags_goes_with_the_entries() {
    alone(|| {
        let cache = memory();
        let (allocated, left) = measure(|| {
            for key in 0..3000 {
                cache.compute(key, (), || {
                    (0..key % 20).for_each(|part| chi::tag((key, part)))
                });
            }
            // A computation under way has them all remembered.
            cache.compute("slow", (), || {
                (0..20_000).for_each(|tag| cache.invalidate_tag(tag).unwrap())
            });
            cache.clear().unwrap();
        });
        assert!(left < 200_000, "{left} bytes of {allocated}");
    });
}

#[test]
fn opening_namespaces_with_l1s_takes_linear_work() {
    alone(|| {
        let builder = Map::default()
            .builder()
            .l1_cache(Cache::builder().driver("memory").global(true));
        let [small, large] = [0..30, 100..400].map(|numbers| {
            let open = |number: u32| {
                let cache = builder
                    .clone()
                    .namespace(number.to_string())
                    .build()
                    .unwrap();
                cache.set_with("k", 1, SetOptions::new().tag("t")).unwrap();
                cache.invalidate_tag("t").unwrap();
                cache
            };
            measure(|| drop(Vec::from_iter(numbers.map(open)))).0
        });
        assert!(large < 15 * small, "{small} bytes, and then {large}");
    });
}
