//! What keeps a forked child from using its parent's threads, locks and connections.
//!
//! A thread that sleeps for long waits on `std`'s primitives. parking_lot lists its sleepers in a
//! global table, which in a child would point into the stacks of threads that are gone.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

static FORKS: AtomicU32 = AtomicU32::new(0);

/// Tells this process from its ancestors, with no system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u32);

impl Process {
    pub(crate) fn current() -> Self {
        count_forks();
        Self(FORKS.load(Ordering::Relaxed))
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self.0 == FORKS.load(Ordering::Relaxed)
    }

    pub(crate) fn id(self) -> u32 {
        self.0
    }

    /// The current process as a number. It counts forks only once [`current`](Self::current) has run.
    #[inline]
    pub(crate) fn number() -> u32 {
        FORKS.load(Ordering::Relaxed)
    }
}

#[cfg(unix)]
#[allow(unsafe_code)]
fn count_forks() {
    use std::sync::atomic::AtomicBool;

    extern "C" fn in_child() {
        FORKS.fetch_add(1, Ordering::Relaxed);
        super::lane::forget_other_threads();
    }

    // Not a `Once`, which a fork could leave running for ever. To count twice does no harm.
    static IS_COUNTING: AtomicBool = AtomicBool::new(false);
    if !IS_COUNTING.load(Ordering::Acquire) {
        // SAFETY: the handler only changes atomics, which a child may do at any time.
        unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        IS_COUNTING.store(true, Ordering::Release);
    }
}

#[cfg(not(unix))]
fn count_forks() {}

/// A value that each process makes for itself, on first use.
///
/// A child neither reads nor drops its parent's: its locks may be held by threads that are gone,
/// and dropping it could close what the parent still uses.
pub(crate) struct PerProcess<T>(AtomicPtr<(Process, T)>, PhantomData<std::sync::OnceLock<T>>);

#[allow(unsafe_code)]
impl<T> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    /// This process's value, if it has made one.
    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        // SAFETY: a published box is freed only in `drop`, which no borrow of `self` outlives.
        let (process, value) = unsafe { self.0.load(Ordering::Acquire).as_ref() }?;
        process.is_current().then_some(value)
    }

    /// Threads that race here each run `make`, and all but one of the values are dropped.
    #[inline]
    pub(crate) fn get_or_init(&self, make: impl Fn() -> T) -> &T {
        loop {
            let seen = self.0.load(Ordering::Acquire);
            if let Some(value) = self.get() {
                return value;
            }
            let made = Box::into_raw(Box::new((Process::current(), make())));
            let published =
                (self.0).compare_exchange(seen, made, Ordering::AcqRel, Ordering::Relaxed);
            if published.is_err() {
                // SAFETY: the box was made just now, and no other thread has seen it.
                drop(unsafe { Box::from_raw(made) });
            }
        }
    }
}

impl<T> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

#[allow(unsafe_code)]
impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if self.get().is_some() {
            // SAFETY: the pointer is a box that this cell owns, and nothing borrows it now.
            drop(unsafe { Box::from_raw(*self.0.get_mut()) });
        }
    }
}
