//! The table's reader-biased lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use shuttle::sync::atomic::AtomicU32;

use crate::base::lane;
use crate::lock::{BiasedLock, HITS_BEFORE_BIAS};
use crate::{explore, race};

/// A write changes one half and then the other, and another thread may run in between.
type Pair = [AtomicU32; 2];

fn read(lock: &BiasedLock<Pair>) -> u32 {
    let halves = |pair: &Pair| (pair[0].load(SeqCst), pair[1].load(SeqCst));
    let (first, second) = lock
        .try_read()
        .map(|pair| halves(&pair))
        .unwrap_or_else(|| {
            let mut guard = lock.lock();
            (0..=HITS_BEFORE_BIAS).for_each(|_| guard.count_hit());
            halves(&guard)
        });
    assert_eq!(first, second, "a reader saw half of a write");
    first
}

#[test]
fn no_reader_overlaps_a_writer_and_none_misses_a_finished_write() {
    explore(|| {
        let lock = Arc::new(BiasedLock::new(Pair::default()));
        read(&lock);
        race(&lock, 4, |lock, number| {
            lane::assign(number);
            let before = read(lock);
            if number < 2 {
                lock.lock()
                    .write()
                    .iter()
                    .for_each(|half| _ = half.fetch_add(1, SeqCst));
            }
            assert!(read(lock) >= before + u32::from(number < 2));
        });
        assert_eq!(read(&lock), 2);
    });
}
