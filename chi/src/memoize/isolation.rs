//! Private caches for one test.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::function::Function;
use super::instance::Instance;
use super::namespaces::Namespaces;
use crate::base::ManualClock;
use crate::inputs::frames::{self, DETOURS};
use crate::inputs::strays::{Audience, ISOLATION};

/// What stands in for the process's caches.
pub(super) struct PrivateCaches {
    pub(super) namespaces: Namespaces,
    /// By the address of the function's instance.
    pub(super) functions: Mutex<HashMap<usize, Arc<Function>>>,
}

thread_local! {
    /// Innermost last.
    static ENTERED_HERE: RefCell<Vec<Arc<PrivateCaches>>> = const { RefCell::new(Vec::new()) };
}

#[inline]
pub(super) fn is_isolated() -> bool {
    DETOURS.load(Ordering::Relaxed) != 0 && current().is_some()
}

/// Whether a function's table cannot answer a call by itself: in an isolation, or when there is a
/// tracking computation to tell, on this thread or another.
#[inline]
pub(super) fn is_detoured(called: &Instance) -> bool {
    #[cold]
    #[inline(never)]
    fn is_detoured_here(called: &Instance) -> bool {
        frames::is_tracking() || is_isolated() || !Audience::at(&called.place).is_empty()
    }
    DETOURS.load(Ordering::Relaxed) != 0 && is_detoured_here(called)
}

pub(super) fn current() -> Option<Arc<PrivateCaches>> {
    (ENTERED_HERE.try_with(|entered| entered.borrow().last().cloned())).ok()?
}

/// Keeps this thread isolated.
pub(super) struct Entered(Arc<PrivateCaches>, PhantomData<*const ()>);

impl PrivateCaches {
    pub(super) fn enter(self: &Arc<Self>) -> Entered {
        DETOURS.fetch_add(1, Ordering::Relaxed);
        ENTERED_HERE.with_borrow_mut(|entered| entered.push(Arc::clone(self)));
        ISOLATION.set(Arc::as_ptr(self).addr());
        Entered(Arc::clone(self), PhantomData)
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        let _ = ENTERED_HERE.try_with(|entered| {
            let mut entered = entered.borrow_mut();
            let place = entered.iter().rposition(|it| Arc::ptr_eq(it, &self.0));
            place.map(|place| drop(entered.remove(place)))
        });
        ISOLATION.set(current().map_or(0, |outer| Arc::as_ptr(&outer).addr()));
        DETOURS.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Gives this thread fresh private caches and a manual clock, until the guard is dropped.
///
/// Cached functions and [`cache`](crate::cache) then use memory alone, whatever their drivers, so
/// parallel tests share no entries, write no files and need no server. Every other option holds.
/// Caches built by hand are not affected.
///
/// ```
/// use std::time::Duration;
///
/// #[chi::cached(driver = "file", expires_in = "1 min")]
/// fn double(n: u64) -> u64 {
///     n * 2
/// }
///
/// let test = chi::testing::isolate();
/// double(4);
/// test.clock().advance(Duration::from_secs(61));
/// double(4);
/// assert_eq!(chi::stats().iter().map(|stats| stats.computations).sum::<u64>(), 2);
/// ```
pub fn isolate() -> Isolation {
    let clock = ManualClock::new();
    let caches = PrivateCaches {
        namespaces: Namespaces::new(Some(clock.clone())),
        functions: Mutex::default(),
    };
    Isolation {
        entered: Arc::new(caches).enter(),
        clock,
    }
}

/// The guard that [`isolate`] returns.
#[must_use = "the thread is isolated only until this is dropped"]
pub struct Isolation {
    entered: Entered,
    clock: ManualClock,
}

impl Isolation {
    /// The clock of the private caches.
    pub fn clock(&self) -> &ManualClock {
        &self.clock
    }

    /// Wraps `work` so that it uses these same caches on whichever thread runs it.
    pub fn share<R, F: FnOnce() -> R>(&self, work: F) -> impl FnOnce() -> R + use<R, F> {
        let caches = Arc::clone(&self.entered.0);
        move || {
            let _entered = caches.enter();
            work()
        }
    }
}

impl fmt::Debug for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Isolation")
            .field("clock", &self.clock)
            .finish_non_exhaustive()
    }
}
