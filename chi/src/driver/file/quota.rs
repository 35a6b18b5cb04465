//! How many threads may have the driver's files open at once, so that a crowd of callers leaves the
//! program its descriptors.

use std::cell::Cell;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::base::fork::PerProcess;

/// Apart from [`WRITERS`], so that no hit waits behind a namespace whose lock is stuck.
pub(super) static READERS: Quota = Quota::new(32);
/// Each has up to four files open.
pub(super) static WRITERS: Quota = Quota::new(16);

/// If nobody leaves for this long, those inside may be waiting for the one outside.
const STALL: Duration = Duration::from_secs(10);

thread_local! {
    static IS_ADMITTED: Cell<bool> = const { Cell::new(false) };
}

pub(super) struct Quota {
    limit: usize,
    room: PerProcess<Room>,
}

#[derive(Default)]
struct Room {
    counts: Mutex<Counts>,
    vacated: Condvar,
}

#[derive(Default)]
struct Counts {
    inside: usize,
    waiting: usize,
    left: u64,
}

impl Room {
    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A thread's place in a quota.
pub(super) struct Admission(&'static Quota);

impl Quota {
    const fn new(limit: usize) -> Self {
        Self {
            limit,
            room: PerProcess::new(),
        }
    }

    /// Waits for a place. A thread that has one in any quota needs no other.
    pub(super) fn admit(&'static self) -> Option<Admission> {
        if IS_ADMITTED.replace(true) {
            return None;
        }
        let room = self.room.get_or_init(Room::default);
        let mut counts = room.counts();
        while counts.inside >= self.limit {
            let left = counts.left;
            counts.waiting += 1;
            let woken = room.vacated.wait_timeout(counts, STALL);
            let wait;
            (counts, wait) = woken.unwrap_or_else(PoisonError::into_inner);
            counts.waiting -= 1;
            if wait.timed_out() && counts.left == left {
                break;
            }
        }
        counts.inside += 1;
        Some(Admission(self))
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        IS_ADMITTED.set(false);
        // A forked child has a room of its own, which this thread never entered.
        let Some(room) = self.0.room.get() else {
            return;
        };
        let mut counts = room.counts();
        counts.inside = counts.inside.saturating_sub(1);
        counts.left += 1;
        if counts.waiting > 0 {
            room.vacated.notify_one();
        }
    }
}
