//! Shuttle's locks, and what is built on them.

pub use std::sync::{Arc, LockResult, PoisonError, TryLockError, TryLockResult, Weak};

pub use shuttle::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::time::{self, Duration, Instant};

#[path = "atomic.rs"]
pub mod atomic;

/// Shuttle's own never times out.
#[derive(Default)]
pub struct Condvar(Arc<shuttle::sync::Condvar>);

pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    pub fn timed_out(&self) -> bool {
        self.0
    }
}

impl Condvar {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> LockResult<MutexGuard<'a, T>> {
        self.0.wait(guard)
    }

    pub fn wait_while<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        waits: impl FnMut(&mut T) -> bool,
    ) -> LockResult<MutexGuard<'a, T>> {
        self.0.wait_while(guard, waits)
    }

    pub fn wait_timeout<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        span: Duration,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        let start = Instant::now();
        let guard = match start.checked_add(span).filter(|_| span != Duration::MAX) {
            Some(at) => time::with_alarm(at, &self.0, || self.wait(guard)),
            None => self.wait(guard),
        };
        let guard = guard.unwrap_or_else(PoisonError::into_inner);
        Ok((guard, WaitTimeoutResult(start.elapsed() >= span)))
    }

    pub fn wait_timeout_while<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        span: Duration,
        mut waits: impl FnMut(&mut T) -> bool,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        let start = Instant::now();
        while waits(&mut guard) {
            if start.elapsed() >= span {
                return Ok((guard, WaitTimeoutResult(true)));
            }
            (guard, _) = self.wait_timeout(guard, span - start.elapsed())?;
        }
        Ok((guard, WaitTimeoutResult(false)))
    }
}

/// Like any static, and unlike shuttle's `Once`, it keeps its value from one schedule to the next.
pub struct OnceLock<T> {
    value: std::sync::OnceLock<T>,
    is_being_made: atomic::AtomicBool,
}

impl<T> OnceLock<T> {
    pub const fn new() -> Self {
        Self {
            value: std::sync::OnceLock::new(),
            is_being_made: atomic::AtomicBool::new(false),
        }
    }

    pub fn get(&self) -> Option<&T> {
        self.value.get()
    }

    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.value.get_mut()
    }

    pub fn take(&mut self) -> Option<T> {
        std::mem::take(self).value.into_inner()
    }

    pub fn set(&self, value: T) -> Result<(), T> {
        let mut unused = Some(value);
        self.get_or_init(|| unused.take().unwrap());
        unused.map_or(Ok(()), Err)
    }

    pub fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        while self.get().is_none() {
            if !self.is_being_made.swap(true, atomic::Ordering::SeqCst) {
                return self.value.get_or_init(make);
            }
            crate::thread::yield_now();
        }
        self.get().unwrap()
    }
}

impl<T> Default for OnceLock<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> From<T> for OnceLock<T> {
    fn from(value: T) -> Self {
        Self {
            value: value.into(),
            ..Self::new()
        }
    }
}

impl<T: Clone> Clone for OnceLock<T> {
    fn clone(&self) -> Self {
        self.get().cloned().map_or_else(Self::new, Self::from)
    }
}

#[derive(Default)]
pub struct Once(OnceLock<()>);

impl Once {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    pub fn call_once(&self, work: impl FnOnce()) {
        self.0.get_or_init(work);
    }
}
