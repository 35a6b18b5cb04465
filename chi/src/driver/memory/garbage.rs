//! When to free the values that have left a store.

use std::mem;
use std::time::{Duration, Instant};

use super::reclaim::{self, Retired};

/// With several threads, freeing costs a system call, so a burst of small values is freed in
/// batches. Anything else is freed at once.
#[derive(Default)]
pub(super) struct Garbage {
    bytes: u64,
    is_urgent: bool,
    /// How many allocations were waiting after the previous change.
    waiting: usize,
    freed_at: Option<Instant>,
}

impl Garbage {
    const MAX_BYTES: u64 = 64 * 1024;
    const MAX_WAITING: usize = 64;
    /// Sizes are not always known, but no large value is made in less time than this.
    const BURST: Duration = Duration::from_micros(100);

    pub(super) fn add(&mut self, size: u64) {
        self.bytes = self.bytes.saturating_add(size);
    }

    /// The user asked for the removal, and may be waiting for what the values hold.
    pub(super) fn hurry(&mut self) {
        self.is_urgent = true;
    }

    /// Takes what is to be freed now. Called once after each change.
    pub(super) fn take_due(&mut self, retired: &mut Retired) -> Option<Retired> {
        let is_urgent = mem::take(&mut self.is_urgent);
        if mem::replace(&mut self.waiting, retired.len()) == retired.len() && !is_urgent {
            return None;
        }
        if !is_urgent && !reclaim::seems_alone() {
            let now = Instant::now();
            let is_small = self.bytes < Self::MAX_BYTES && self.waiting < Self::MAX_WAITING;
            if is_small && self.freed_at.is_some_and(|then| now - then < Self::BURST) {
                return None;
            }
            self.freed_at = Some(now);
        }
        (self.bytes, self.waiting) = (0, 0);
        Some(retired.take())
    }
}
