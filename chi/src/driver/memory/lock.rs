//! A lock that hits stop taking once nobody writes, after Dice and Kogan's BRAVO.
//!
//! While it is biased, a reader only notes the lock's address in its own thread's lane, so readers
//! share no cache line. A writer takes the mutex, ends the bias, and waits for those notes to go.
//! No code of the user's may run under it, in either mode.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};

use crate::base::lane;

#[repr(C, align(64))]
pub(super) struct BiasedLock<T> {
    /// Changed only under the mutex.
    is_biased: AtomicBool,
    /// Counts the hits since the last write. The cell is for [`reset`](Self::reset).
    mutex: UnsafeCell<Mutex<u32>>,
    data: UnsafeCell<T>,
}

// SAFETY: as for a `RwLock`: threads share `&T`, and one at a time has `&mut T`.
unsafe impl<T: Send + Sync> Sync for BiasedLock<T> {}

/// Enough to pay for ending the bias, which reads a cache line of each thread's.
pub(super) const HITS_BEFORE_BIAS: u32 = 48;

impl<T> BiasedLock<T> {
    pub(super) fn new(data: T) -> Self {
        Self {
            is_biased: AtomicBool::new(false),
            mutex: UnsafeCell::new(Mutex::new(0)),
            data: UnsafeCell::new(data),
        }
    }

    /// Reads without the mutex, if the lock is biased and this thread is not reading another.
    #[inline]
    pub(super) fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        if !self.is_biased.load(Ordering::Relaxed) {
            return None;
        }
        let note = lane::reading(lane::known()?);
        if note.load(Ordering::Relaxed) != 0 {
            return None;
        }
        // Either the writer sees this note, or this thread sees that the bias has ended.
        note.store(self.address(), Ordering::SeqCst);
        let guard = ReadGuard { lock: self, note };
        self.is_biased.load(Ordering::SeqCst).then_some(guard)
    }

    /// Excludes writers. Biased readers go on until [`LockGuard::write`].
    #[inline]
    pub(super) fn lock(&self) -> LockGuard<'_, T> {
        // SAFETY: only `reset` replaces the mutex, while no thread uses it.
        let hits = unsafe { &*self.mutex.get() }.lock();
        LockGuard { lock: self, hits }
    }

    /// Frees a lock whose holder was left behind by a fork. What that may have been writing is
    /// replaced, and not dropped.
    ///
    /// # Safety
    ///
    /// No living thread may hold the mutex or ask for it meanwhile.
    pub(super) unsafe fn reset(&self, fresh: impl FnOnce() -> T) {
        // SAFETY: the caller rules out other users of the mutex, and without the bias there is
        // no other way to the data.
        unsafe {
            if (*self.mutex.get()).is_locked() && !self.is_biased.load(Ordering::SeqCst) {
                self.data.get().write(fresh());
            }
            self.mutex.get().write(Mutex::new(0));
        }
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[cold]
    fn end_bias(&self) {
        self.is_biased.store(false, Ordering::SeqCst);
        for note in lane::taken().map(lane::reading) {
            while note.load(Ordering::SeqCst) == self.address() {
                std::thread::yield_now();
            }
        }
    }
}

pub(super) struct ReadGuard<'a, T> {
    lock: &'a BiasedLock<T>,
    note: &'a AtomicUsize,
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the note was made before the bias ended, so a writer waits until it is gone.
        unsafe { &*self.lock.data.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    fn drop(&mut self) {
        self.note.store(0, Ordering::Release);
    }
}

pub(super) struct LockGuard<'a, T> {
    lock: &'a BiasedLock<T>,
    hits: MutexGuard<'a, u32>,
}

impl<T> LockGuard<'_, T> {
    /// Counts a read that a bias would have served.
    #[inline]
    pub(super) fn count_hit(&mut self) {
        if *self.hits < HITS_BEFORE_BIAS {
            *self.hits += 1;
        } else if !self.lock.is_biased.load(Ordering::Relaxed) {
            self.lock.is_biased.store(true, Ordering::SeqCst);
        }
    }

    #[inline]
    pub(super) fn write(&mut self) -> &mut T {
        *self.hits = 0;
        if self.lock.is_biased.load(Ordering::Relaxed) {
            self.lock.end_bias();
        }
        // SAFETY: the mutex keeps out other guards, and the biased readers have left.
        unsafe { &mut *self.lock.data.get() }
    }
}

impl<T> Deref for LockGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: a writer needs the mutex, which this guard holds.
        unsafe { &*self.lock.data.get() }
    }
}
