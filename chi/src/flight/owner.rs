//! Who is computing, and so whom a wait holds up.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicU32, Ordering};

use crate::base::fork::Process;
use crate::base::platform::HAS_THREADS;
use crate::inputs::frames;

/// A thread, for all its blocking computations, or one async computation.
///
/// The numbers wrap, which can only make a wait look like a deadlock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner(pub(crate) u64);

static LAST_NUMBER: AtomicU32 = AtomicU32::new(0);

thread_local! {
    /// 0 until it is asked for.
    static NUMBER: Cell<u32> = const { Cell::new(0) };

    static BEGUN: Cell<u32> = const { Cell::new(0) };
    /// The async computations that this thread is polling.
    static POLLED: RefCell<Vec<Owner>> = const { RefCell::new(Vec::new()) };
}

impl Owner {
    #[inline]
    pub(crate) fn thread() -> Self {
        if NUMBER.with(Cell::get) == 0 {
            NUMBER.with(|number| number.set(next_number()));
        }
        Self::numbered(NUMBER.with(Cell::get))
    }

    pub(crate) fn task() -> Self {
        Self::numbered(next_number())
    }

    #[inline]
    fn numbered(number: u32) -> Self {
        Self(u64::from(Process::number()) << u32::BITS | u64::from(number))
    }

    pub(super) fn is_in_this_process(self) -> bool {
        self.0 >> u32::BITS == u64::from(Process::number())
    }

    /// Runs a stretch of an async computation, so that a wait inside it is known to hold it up.
    pub(crate) fn polling<R>(self, poll: impl FnOnce() -> R) -> R {
        let _polled = Polled::push(self);
        poll()
    }

    /// Whose computations cannot end while this caller waits for `target`.
    pub(super) fn held_up(self, target: Self) -> Vec<Self> {
        let polled = POLLED.try_with(|polled| polled.borrow().clone());
        let (mut owners, thread) = (polled.unwrap_or_default(), Self::thread());
        // A task leaves its thread free, unless a body there blocks on it.
        if self == thread || target == thread || frames::depth() > 0 {
            owners.push(thread);
        }
        // The only thread there is cannot wait for anything.
        if self == thread && !HAS_THREADS {
            owners.push(target);
        }
        owners
    }
}

#[cold]
fn next_number() -> u32 {
    LAST_NUMBER.fetch_add(1, Ordering::Relaxed).wrapping_add(1)
}

struct Polled;

impl Polled {
    fn push(owner: Owner) -> Self {
        let _ = POLLED.try_with(|polled| polled.borrow_mut().push(owner));
        Self
    }
}

impl Drop for Polled {
    fn drop(&mut self) {
        let _ = POLLED.try_with(|polled| polled.borrow_mut().pop());
    }
}

/// Notes that a blocking body starts on this thread.
#[inline]
pub(crate) fn enter_body() {
    frames::enter_body();
    BEGUN.with(|begun| begun.set(begun.get().wrapping_add(1)));
}

#[inline]
pub(crate) fn leave_body() {
    frames::leave_body();
}

/// How many blocking bodies this thread has started. It wraps.
pub(crate) fn computations_begun() -> u32 {
    BEGUN.with(Cell::get)
}
