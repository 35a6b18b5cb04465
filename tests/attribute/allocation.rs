//! In memory a hit allocates nothing, and a miss next to nothing.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use crate::stage::*;

struct Counting;

thread_local! {
    static ALLOCATIONS: Cell<u32> = const { Cell::new(0) };
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn allocations_of_hits<T>(call: impl Fn() -> T) -> u32 {
    // A thread's first hit sets up its counters.
    (0..2).for_each(|_| drop(call()));
    let before = ALLOCATIONS.get();
    (0..1000).for_each(|_| drop(call()));
    ALLOCATIONS.get() - before
}

#[test]
fn a_hit_allocates_nothing() {
    on(&["memory", "raw_memory", "layered"], || {
        #[cached(expires_in = "1 hour", max_entries = 100)]
        fn plain(_id: u64, _name: &str, _parts: &[f64]) -> Result<u32, String> {
            Ok(run())
        }
        #[cached(controls)]
        fn generic<T: Serialize>(_value: T) -> Arc<str> {
            ran("text".into())
        }
        #[cached]
        async fn asynchronous(_name: &str) -> u32 {
            run()
        }
        assert_eq!(
            allocations_of_hits(|| plain(1, "some name", &[1.5, 2.5])),
            0
        );
        assert_eq!(allocations_of_hits(|| (generic(1), generic("a"))), 0);
        block_on(asynchronous("a"));
        assert_eq!(
            allocations_of_hits(
                || pin!(asynchronous("a")).poll(&mut Context::from_waker(Waker::noop()))
            ),
            0
        );
        assert_eq!((runs(), allocations_of_hits(|| Box::new(1))), (4, 1000));
    });
}

#[test]
fn a_miss_allocates_only_as_its_table_grows() {
    const MISSES: u32 = 50_000;
    on(MEMORY, || {
        #[cached]
        fn length(_id: u32, name: &str) -> (usize, bool) {
            (name.len(), true)
        }
        let mut ids = 0..;
        let mut allocations_of_a_miss = || {
            let before = ALLOCATIONS.get();
            length(ids.next().unwrap(), "a name that is too long to be inline");
            ALLOCATIONS.get() - before
        };
        // Computations are timed, which allocates, until a few in a row have been quick.
        until(|| allocations_of_a_miss() == 0);
        let allocations: u32 = (0..MISSES).map(|_| allocations_of_a_miss()).sum();
        assert!(allocations < MISSES / 4, "{allocations}");
    });
}
