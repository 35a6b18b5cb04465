//! Callers whose lists overlap.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use chi::cached;
use std_on_shuttle::linger;

use crate::executor::block_on;
use crate::{explore, race};

/// The data behind the functions: each id's value, and how often that has been read.
#[derive(Default)]
struct Source {
    values: [AtomicU32; 3],
    reads: [AtomicU32; 3],
}

impl Source {
    fn read(&self, ids: &[usize]) -> Vec<u32> {
        let read = |&id: &usize| {
            self.reads[id].fetch_add(1, SeqCst);
            self.values[id].load(SeqCst)
        };
        let values = ids.iter().map(read).collect();
        linger();
        values
    }
}

#[cached(batch(id in ids), skip(source), tags = [("element", id)], controls)]
fn in_memory(source: &Source, ids: &[usize]) -> Vec<u32> {
    source.read(ids)
}

#[cached(batch(id in ids), batch_size = 2, skip(source), tags = [("element", id)], controls, driver = "bytes")]
async fn outside(source: &Source, ids: &[usize]) -> Vec<u32> {
    source.read(ids)
}

#[derive(Clone, Copy)]
struct Function {
    call: fn(&Source, &[usize]) -> Vec<u32>,
    invalidate: fn(&Source, &[usize]),
}

const FUNCTIONS: [Function; 2] = [
    Function {
        call: in_memory,
        invalidate: |source, ids| in_memory_invalidate(source, ids).unwrap(),
    },
    Function {
        call: |source, ids| block_on(outside(source, ids)),
        invalidate: |source, ids| block_on(outside_invalidate(source, ids)).unwrap(),
    },
];

const ALL: &[usize] = &[0, 1, 2];

#[test]
fn lists_in_opposite_orders_end_and_compute_each_element_once() {
    for f in FUNCTIONS {
        explore(60, move || {
            let (source, lists) = (Source::default(), [ALL, &[2, 1, 0], &[1, 2, 0]]);
            (f.invalidate)(&source, ALL);
            assert_eq!(
                race(3, |at| (f.call)(&source, lists[usize::from(at)])),
                [[0; 3]; 3]
            );
            assert_eq!(source.reads.map(AtomicU32::into_inner), [1; 3]);
        });
    }
}

#[test]
fn an_invalidation_during_a_run_outdates_its_element_and_no_other() {
    for (f, is_by_tag) in FUNCTIONS.into_iter().flat_map(|f| [(f, false), (f, true)]) {
        explore(60, move || {
            let source = Source::default();
            (f.invalidate)(&source, ALL);
            race(2, |number| {
                if number == 0 {
                    return drop((f.call)(&source, ALL));
                }
                source.values[1].store(1, SeqCst);
                match is_by_tag {
                    true => chi::invalidate_tag(("element", 1)).unwrap(),
                    false => (f.invalidate)(&source, &[1]),
                }
                assert_eq!((f.call)(&source, &[1]), [1]);
            });
            assert_eq!((f.call)(&source, ALL), [0, 1, 0]);
            assert_eq!([0, 2].map(|id| source.reads[id].load(SeqCst)), [1, 1]);
        });
    }
}
