//! Naming computations, and telling whom a wait holds up.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::Mode;
use crate::base::platform::HAS_THREADS;
use crate::inputs::frames;

/// A number that no other computation of this process ever has.
///
/// Each thread hands out the ids of its own *block* in order, and takes a new block when that is
/// used up. The top bit is set for an async computation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ComputationId(pub(crate) u64);

const BLOCK: u64 = 1 << 28;
const IS_ASYNC: u64 = 1 << 63;

/// Who has to go on for a computation to end: its thread, by one of that thread's blocks, or an
/// async computation itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Runner(u64);

static BLOCKS_TAKEN: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// At the start of a block, the thread has to take one.
    static NEXT_ID: Cell<u64> = const { Cell::new(0) };
    /// The blocks that this thread has used up, whose computations may still be on its stack.
    static SPENT_BLOCKS: RefCell<Vec<Runner>> = const { RefCell::new(Vec::new()) };
    /// The async computations that this thread is polling.
    static POLLED: RefCell<Vec<Runner>> = const { RefCell::new(Vec::new()) };
}

impl ComputationId {
    #[inline]
    pub(crate) fn new(caller: Mode) -> Self {
        let id = next_id();
        NEXT_ID.set(id + 1);
        Self(match caller {
            Mode::Inline => id,
            Mode::Offloaded => id | IS_ASYNC,
        })
    }

    #[inline]
    pub(crate) fn caller(self) -> Mode {
        match self.0 & IS_ASYNC {
            0 => Mode::Inline,
            _ => Mode::Offloaded,
        }
    }

    pub(crate) fn runner(self) -> Runner {
        Runner(match self.caller() {
            Mode::Inline => self.0 & !(BLOCK - 1),
            Mode::Offloaded => self.0,
        })
    }

    /// About how many computations there were in this one, itself included, once it has returned.
    pub(crate) fn with_nested(self) -> u32 {
        match self.caller() {
            Mode::Inline => (next_id().wrapping_sub(self.0) % BLOCK).max(1) as u32,
            Mode::Offloaded => 1,
        }
    }

    /// True of one id in 256, in no pattern that a program's calls could fall in with.
    #[inline]
    pub(crate) fn is_sampled(self) -> bool {
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56 == 0
    }
}

#[inline]
fn next_id() -> u64 {
    #[cold]
    fn take_block(spent: u64) -> u64 {
        if spent != 0 {
            _ = SPENT_BLOCKS.try_with(|blocks| blocks.borrow_mut().push(Runner(spent - BLOCK)));
        }
        NEXT_ID.set(BLOCKS_TAKEN.fetch_add(1, Ordering::Relaxed) * BLOCK + 1);
        NEXT_ID.get()
    }
    match NEXT_ID.get() {
        id if id % BLOCK == 0 => take_block(id),
        id => id,
    }
}

impl Runner {
    pub(crate) fn thread() -> Self {
        ComputationId(next_id()).runner()
    }

    /// This thread, or a new task.
    pub(crate) fn of(caller: Mode) -> Self {
        ComputationId::new(caller).runner()
    }

    /// Runs a stretch of an async computation, so that a wait inside it is known to hold it up.
    pub(crate) fn polling<R>(self, poll: impl FnOnce() -> R) -> R {
        let _ = POLLED.try_with(|polled| polled.borrow_mut().push(self));
        scopeguard::defer!(_ = POLLED.try_with(|polled| polled.borrow_mut().pop()));
        poll()
    }

    /// All the names that this thread has had.
    pub(super) fn of_this_thread() -> Vec<Self> {
        let thread = Self::thread();
        let spent = SPENT_BLOCKS.try_with(|blocks| blocks.borrow().clone());
        [spent.unwrap_or_default(), vec![thread]].concat()
    }

    /// Whose computations cannot end while this caller waits for `target`.
    pub(super) fn held_up(self, target: Self) -> Vec<Self> {
        let polled = POLLED.try_with(|polled| polled.borrow().clone());
        let (mut runners, thread) = (polled.unwrap_or_default(), Self::of_this_thread());
        let blocks = self.0 & IS_ASYNC == 0;
        // A task leaves its thread free, unless a body there blocks on it.
        if blocks || thread.contains(&target) || frames::depth() > 0 {
            runners.extend(thread);
        }
        // The only thread there is cannot wait for anything.
        if blocks && !HAS_THREADS {
            runners.push(target);
        }
        runners
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_uses_up_its_block_still_owns_what_it_began() {
        NEXT_ID.set(next_id() | (BLOCK - 1));
        let [outer, inner] = [(); 2].map(|()| ComputationId::new(Mode::Inline));
        assert_ne!(outer.runner(), inner.runner());
        assert!(
            inner
                .runner()
                .held_up(outer.runner())
                .contains(&outer.runner())
        );
    }
}
