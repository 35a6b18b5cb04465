//! Keeps a fork from catching a library in the middle of a call, or a registry locked.
//!
//! SQLite, LMDB and moka have locks of their own, which in a child no thread would release, and
//! the first two forbid using or even closing inherited handles. So a fork waits here until no
//! call is under way, and has such handles closed. Both processes open new ones on demand.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard};

use super::fork::PerProcess;

type Closers = BTreeMap<u64, Box<dyn Fn() + Send>>;

/// Calls hold it to read, and a fork to write.
static GATE: PerProcess<RwLock<()>> = PerProcess::new();
/// Locked only inside the gate, so a child finds it free.
static CLOSERS: Mutex<Closers> = Mutex::new(BTreeMap::new());

thread_local! {
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// No other thread can fork while this exists. Only a thread's outermost one holds the lock.
pub(crate) struct NoFork(Option<RwLockReadGuard<'static, ()>>);

impl NoFork {
    pub(crate) fn enter() -> Self {
        let lock = || gate().read().unwrap_or_else(PoisonError::into_inner);
        Self((!IS_INSIDE.replace(true)).then(lock))
    }
}

impl Drop for NoFork {
    fn drop(&mut self) {
        if self.0.is_some() {
            IS_INSIDE.set(false);
        }
    }
}

/// A lock for what a child keeps and so must find free. No code of the user's may run under it.
pub(crate) struct Registry<T>(Mutex<T>);

impl<T> Registry<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> RegistryGuard<'_, T> {
        RegistryGuard {
            _no_fork: NoFork::enter(),
            value: super::lock(&self.0),
        }
    }
}

pub(crate) struct RegistryGuard<'a, T> {
    value: MutexGuard<'a, T>,
    /// Last, so that it outlasts the lock.
    _no_fork: NoFork,
}

impl<T> Deref for RegistryGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for RegistryGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

/// Runs a function that closes handles before each fork, and once more when it is dropped.
pub(crate) struct CloseOnFork(u64);

impl CloseOnFork {
    pub(crate) fn new(close: impl Fn() + Send + 'static) -> Self {
        let _no_fork = NoFork::enter();
        let mut closers = closers();
        let number = closers.last_key_value().map_or(0, |(last, _)| last + 1);
        closers.insert(number, Box::new(close));
        Self(number)
    }
}

impl Drop for CloseOnFork {
    fn drop(&mut self) {
        let _no_fork = NoFork::enter();
        let close = closers().remove(&self.0);
        close.inspect(|close| close());
    }
}

fn closers() -> MutexGuard<'static, Closers> {
    CLOSERS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn gate() -> &'static RwLock<()> {
    GATE.get_or_init(|| {
        #[cfg(unix)]
        handlers::install();
        RwLock::new(())
    })
}

#[cfg(unix)]
mod handlers {
    use std::mem::ManuallyDrop;
    use std::sync::RwLockWriteGuard;
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::{Cell, IS_INSIDE, PoisonError, closers, gate};

    thread_local! {
        static FORKING: Cell<Option<ManuallyDrop<RwLockWriteGuard<'static, ()>>>> =
            const { Cell::new(None) };
    }

    #[allow(unsafe_code)]
    pub(super) fn install() {
        // Not a `Once`, which a fork could leave running for ever. A second set does nothing.
        static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
        if !IS_INSTALLED.load(Ordering::Acquire) {
            // SAFETY: the handlers are safe code, and the child's only sets thread-local cells.
            unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
            IS_INSTALLED.store(true, Ordering::Release);
        }
    }

    extern "C" fn before() {
        // A thread that forks from inside a call would wait for itself.
        if !IS_INSIDE.replace(true) {
            let alone = gate().write().unwrap_or_else(PoisonError::into_inner);
            FORKING.set(Some(ManuallyDrop::new(alone)));
            closers().values().for_each(|close| close());
        }
    }

    extern "C" fn in_parent() {
        if let Some(alone) = FORKING.take() {
            IS_INSIDE.set(false);
            drop(ManuallyDrop::into_inner(alone));
        }
    }

    /// The child makes a gate of its own.
    extern "C" fn in_child() {
        if FORKING.take().is_some() {
            IS_INSIDE.set(false);
        }
    }
}
