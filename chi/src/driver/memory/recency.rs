//! When each entry was last used. A hit records it with plain loads and stores.
//!
//! While one thread does all the reading, every use gets a new number, so the order is exact. Once
//! a second thread reads, only writes advance the count: hits between two writes count as
//! simultaneous, and a hot entry's last use is left alone instead of bouncing between processors.
//! A race can misplace an entry in the order, and can do nothing worse.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

pub(super) struct Recency {
    /// The only thread that has had a hit, or one of the four states below.
    reader: AtomicUsize,
    count: Count,
}

const OFF: usize = 0;
const WRITES_ONLY: usize = 1;
const NO_READER_YET: usize = 2;
const MANY_READERS: usize = 3;

/// On a cache line of its own, since it changes while its neighbours are only read.
#[repr(align(64))]
struct Count(AtomicU64);

impl Recency {
    pub(super) fn new() -> Self {
        Self {
            reader: AtomicUsize::new(OFF),
            count: Count(AtomicU64::new(0)),
        }
    }

    /// Counts writes as uses from now on, and with `hits` those too. Returns whether it was off.
    pub(super) fn track(&self, hits: bool) -> bool {
        let state = if hits { NO_READER_YET } else { WRITES_ONLY };
        self.reader.fetch_max(state, Relaxed) == OFF
    }

    #[inline]
    pub(super) fn record_hit(&self, last_use: &AtomicU64) {
        let (reader, count) = (self.reader.load(Relaxed), self.count.0.load(Relaxed));
        if reader == this_thread() {
            self.count.0.store(count + 1, Relaxed);
            last_use.store(count + 1, Relaxed);
        } else if reader == MANY_READERS {
            if last_use.load(Relaxed) < count {
                last_use.store(count, Relaxed);
            }
        } else if reader > WRITES_ONLY {
            self.admit_reader(last_use);
        }
    }

    #[cold]
    fn admit_reader(&self, last_use: &AtomicU64) {
        let admit = |reader| match reader {
            NO_READER_YET => Some(this_thread()),
            _ => Some(MANY_READERS),
        };
        let _ = self.reader.fetch_update(Relaxed, Relaxed, admit);
        last_use.store(self.record_write().unwrap_or(0), Relaxed);
    }

    /// The number of a write, if the order is kept. The count goes one further, so that the next hits
    /// come after it.
    #[inline]
    pub(super) fn record_write(&self) -> Option<u64> {
        (self.reader.load(Relaxed) != OFF).then(|| self.count.0.fetch_add(2, Relaxed) + 1)
    }
}

/// A number that no other living thread has, and that is none of the reader states.
#[inline]
fn this_thread() -> usize {
    thread_local!(static ANCHOR: u32 = const { 0 });
    ANCHOR.with(|anchor| std::ptr::from_ref(anchor).addr())
}
