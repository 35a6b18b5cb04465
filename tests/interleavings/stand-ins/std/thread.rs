//! Shuttle's threads. They share one real thread, and so need thread-locals of their own.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
pub use std::thread::{Result, available_parallelism, panicking};

pub use shuttle::thread::{AccessError, JoinHandle, current, yield_now};

use crate::sync::{Condvar, Mutex};

static RUNNING: AtomicUsize = AtomicUsize::new(0);

/// Whether any thread that chi has started has yet to end.
pub fn any_is_running() -> bool {
    RUNNING.load(Relaxed) > 0
}

#[derive(Default)]
pub struct Builder(shuttle::thread::Builder);

impl Builder {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn name(self, name: String) -> Self {
        Self(self.0.name(name))
    }

    pub fn spawn<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> std::io::Result<JoinHandle<T>> {
        RUNNING.fetch_add(1, Relaxed);
        self.0.spawn(|| (work(), RUNNING.fetch_sub(1, Relaxed)).0)
    }
}

pub fn sleep(span: std::time::Duration) {
    let (mutex, never) = (Mutex::new(()), Condvar::new());
    drop(never.wait_timeout_while(mutex.lock().unwrap(), span, |()| true));
}

#[doc(hidden)]
pub use shuttle::thread_local as on_shuttle;

#[macro_export]
macro_rules! thread_local {
    ($($(#[$attribute:meta])* $scope:vis static $name:ident: $type:ty = $value:expr);+ $(;)?) => {$(
        $(#[$attribute])*
        $scope static $name: $crate::thread::LocalKey<$type> = {
            $crate::thread::on_shuttle!(static KEY: $type = $value);
            $crate::thread::LocalKey(&KEY)
        };
    )+};
}

pub struct LocalKey<T: 'static>(#[doc(hidden)] pub &'static shuttle::thread::LocalKey<T>);

impl<T> LocalKey<T> {
    pub fn try_with<R>(&self, work: impl FnOnce(&T) -> R) -> std::result::Result<R, AccessError> {
        // A value with no destructor can be used to a real thread's end. Shuttle drops it sooner.
        if !std::mem::needs_drop::<T>() && self.0.try_with(|_| ()).is_err() {
            return Ok(work(&(self.0.init)()));
        }
        self.0.try_with(work)
    }

    pub fn with<R>(&self, work: impl FnOnce(&T) -> R) -> R {
        self.try_with(work).expect("the thread is ending")
    }
}

impl<T> LocalKey<Cell<T>> {
    pub fn get(&self) -> T
    where
        T: Copy,
    {
        self.with(Cell::get)
    }

    pub fn set(&self, value: T) {
        self.replace(value);
    }

    pub fn replace(&self, value: T) -> T {
        self.with(|cell| cell.replace(value))
    }

    pub fn take(&self) -> T
    where
        T: Default,
    {
        self.with(Cell::take)
    }
}

impl<T> LocalKey<RefCell<T>> {
    pub fn with_borrow<R>(&self, work: impl FnOnce(&T) -> R) -> R {
        self.with(|cell| work(&cell.borrow()))
    }

    pub fn with_borrow_mut<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        self.with(|cell| work(&mut cell.borrow_mut()))
    }

    pub fn set(&self, value: T) {
        self.replace(value);
    }

    pub fn replace(&self, value: T) -> T {
        self.with(|cell| cell.replace(value))
    }

    pub fn take(&self) -> T
    where
        T: Default,
    {
        self.with(RefCell::take)
    }
}
