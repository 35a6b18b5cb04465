//! In memory a hit allocates nothing, a miss next to nothing, and what goes is given back.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use crate::stage::*;

struct Counting;

thread_local! {
    static ALLOCATIONS: Cell<u32> = const { Cell::new(0) };
/// The bytes that this thread has allocated, less those that it has freed.
static HEAP: Cell<isize> = const { Cell::new(0) };
static PEAK: Cell<isize> = const { Cell::new(0) };
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        HEAP.set(HEAP.get() + layout.size() as isize);
        PEAK.set(PEAK.get().max(HEAP.get()));
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP.set(HEAP.get() - layout.size() as isize);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The result of `work`, and the most that this thread's heap grew during it. A block that is
/// resized counts twice, as if it had to move.
#[cfg(not(target_family = "wasm"))]
pub fn with_peak<T>(work: impl FnOnce() -> T) -> (T, usize) {
    let before = HEAP.get();
    PEAK.set(before);
    (work(), (PEAK.get() - before) as usize)
}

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
fn a_miss_allocates_only_as_its_table_grows_however_slow_its_body() {
    const MISSES: u32 = 25_000;
    on(MEMORY, || {
        #[cached]
        fn length(_id: u32, seconds: u64, name: &str) -> (usize, bool) {
            advance(seconds);
            (name.len(), true)
        }
        for seconds in [0, 1] {
            let before = ALLOCATIONS.get();
            (0..MISSES).for_each(|id| _ = length(id, seconds, "a name too long to be inline"));
            let allocations = ALLOCATIONS.get() - before;
            assert!(allocations < MISSES / 10, "{allocations}");
        }
        // Once a sample has shown a body to be slow, each of its runs is timed.
        let timed = total(|stats| stats.compute_time.as_secs());
        assert!((24_000..=25_000).contains(&timed), "{timed}");
    });
}

#[test]
fn memory_comes_back_however_the_entries_go() {
    const ENTRIES: u32 = 10_000;
    const NAME: &str = "a name too long to be inline";
    #[cached(controls, expires_in = 10, max_entries = ENTRIES)]
    fn f(id: u32, _name: &str) -> u32 {
        id
    }
    let ways_to_go: [fn(); 5] = [
        || f_clear().unwrap(),
        || (0..ENTRIES).for_each(|id| f_invalidate(id, NAME).unwrap()),
        || {
            advance(10);
            f_cache().purge().unwrap();
        },
        || {
            for id in ENTRIES..2 * ENTRIES {
                advance(1);
                f(id, NAME);
            }
        },
        || f_cache().set_max_entries(10).unwrap(),
    ];
    on(MEMORY, || {
        f(0, NAME);
        let empty = HEAP.get();
        for (way, go) in ways_to_go.into_iter().enumerate() {
            (0..ENTRIES).for_each(|id| _ = f(id, NAME));
            let full = HEAP.get() - empty;
            go();
            let left = HEAP.get() - empty;
            assert!(left < full / 5, "way {way}: {left} of {full}");
        }
    });
}

#[cfg(not(target_family = "wasm"))]
#[test]
fn a_batch_takes_no_more_for_each_element_as_its_list_grows() {
    on(&["memory", "mmap"], || {
        #[cached(batch(ids), batch_size = 100)]
        fn f(ids: &[u32]) -> Vec<u32> {
            ids.to_vec()
        }
        let cost_of_each = |ids: std::ops::Range<u32>| {
            let (ids, before) = (Vec::from_iter(ids), ALLOCATIONS.get());
            let peak = with_peak(|| assert!(f(&ids) == ids)).1;
            [(ALLOCATIONS.get() - before) as usize, peak].map(|it| it / ids.len())
        };
        cost_of_each(0..10);
        let (short, long) = (cost_of_each(10..2_010), cost_of_each(10_000..42_000));
        assert!(
            long[0] <= short[0] + 1 && long[1] < 400,
            "{short:?} {long:?}"
        );
    });
}
