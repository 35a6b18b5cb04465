//! When each entry was last used. A hit records it with plain loads and stores.
//!
//! While one thread does all the reading, every use gets a new tick, so the order is exact. Once
//! a second thread reads, only writes advance the tick: hits between two writes count as
//! simultaneous, and a hot entry's stamp is left alone instead of bouncing between processors.
//! A race can misplace an entry in the order, and can do nothing worse.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::table::Slot;
use crate::base::packed::Segmented;

pub(super) struct Recency {
    /// The only thread that has had a hit, or one of the three states below.
    reader: AtomicUsize,
    tick: Tick,
    stamps: Segmented<AtomicU64>,
}

const UNTRACKED: usize = 0;
const NO_READER_YET: usize = 1;
const MANY_READERS: usize = 2;

/// On a cache line of its own, since it changes while its neighbours are only read.
#[repr(align(64))]
struct Tick(AtomicU64);

impl Recency {
    pub(super) fn new() -> Self {
        Self {
            reader: AtomicUsize::new(UNTRACKED),
            tick: Tick(AtomicU64::new(0)),
            stamps: Segmented::new(),
        }
    }

    /// Whether hits count as uses. Writes always do.
    pub(super) fn track_hits(&self, is_on: bool) {
        if !is_on {
            self.reader.store(UNTRACKED, Relaxed);
        } else if self.reader.load(Relaxed) == UNTRACKED {
            self.reader.store(NO_READER_YET, Relaxed);
        }
    }

    #[inline(always)]
    pub(super) fn record_hit(&self, slot: Slot) {
        let reader = self.reader.load(Relaxed);
        if reader != UNTRACKED {
            self.stamp_hit(slot, reader);
        }
    }

    #[inline(always)]
    fn stamp_hit(&self, slot: Slot, reader: usize) {
        let Some(stamp) = self.stamps.get(slot) else {
            return;
        };
        let tick = self.now();
        if reader == this_thread() || (reader != MANY_READERS && self.admit_reader()) {
            self.tick.0.store(tick + 1, Relaxed);
            stamp.store(tick + 1, Relaxed);
        } else if stamp.load(Relaxed) < tick {
            stamp.store(tick, Relaxed);
        }
    }

    /// Notes a new reading thread, and says whether it is the first.
    #[cold]
    fn admit_reader(&self) -> bool {
        let admit = |reader| match reader {
            UNTRACKED => None,
            NO_READER_YET => Some(this_thread()),
            _ => Some(MANY_READERS),
        };
        self.reader.fetch_update(Relaxed, Relaxed, admit) == Ok(NO_READER_YET)
    }

    /// Stamps a write, and returns the stamp. It is later than `previous_write` even if a
    /// reader's late store has set the tick back.
    pub(super) fn record_write(&self, slot: Slot, previous_write: u64) -> u64 {
        let stamp = self.now().max(previous_write) + 1;
        self.stamps.get_or_grow(slot).store(stamp, Relaxed);
        // One further, so that the next hits come after this write.
        self.tick.0.store(stamp + 1, Relaxed);
        stamp
    }

    #[inline]
    pub(super) fn now(&self) -> u64 {
        self.tick.0.load(Relaxed)
    }

    #[inline]
    pub(super) fn last_use(&self, slot: Slot) -> u64 {
        self.stamps.get(slot).map_or(0, |stamp| stamp.load(Relaxed))
    }

    /// The last uses of `N` slots from `start`, a multiple of `N`, one of which has been written.
    #[inline]
    pub(super) fn last_uses<const N: usize>(&self, start: Slot) -> impl Iterator<Item = u64> {
        let stamps = self.stamps.run::<N>(start);
        let stamps = stamps.expect("a write makes room for its slot's neighbours");
        stamps.iter().map(|stamp| stamp.load(Relaxed))
    }
}

/// A number that no other living thread has, and that is none of the reader states.
#[inline]
fn this_thread() -> usize {
    thread_local!(static ANCHOR: u32 = const { 0 });
    ANCHOR.with(|anchor| std::ptr::from_ref(anchor).addr())
}
