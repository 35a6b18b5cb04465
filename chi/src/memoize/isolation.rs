//! Private caches for one test.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::function::Function;
use super::namespaces::Namespaces;
use crate::base::ManualClock;

/// What stands in for the process's caches.
pub(super) struct World {
    pub(super) namespaces: Namespaces,
    /// By the address of the function's instance.
    pub(super) functions: Mutex<HashMap<usize, Arc<Function>>>,
}

/// How many worlds threads are in, so that a hit outside tests reads one word to know of none.
static ENTERED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// Innermost last.
    static WORLDS: RefCell<Vec<Arc<World>>> = const { RefCell::new(Vec::new()) };
}

#[inline(always)]
pub(super) fn is_isolated() -> bool {
    ENTERED.load(Ordering::Relaxed) != 0 && has_world()
}

#[cold]
fn has_world() -> bool {
    current().is_some()
}

pub(super) fn current() -> Option<Arc<World>> {
    WORLDS
        .try_with(|worlds| worlds.borrow().last().cloned())
        .ok()?
}

/// This thread's stay in a world.
pub(super) struct Stay(Arc<World>, PhantomData<*const ()>);

impl World {
    pub(super) fn enter(self: &Arc<Self>) -> Stay {
        ENTERED.fetch_add(1, Ordering::Relaxed);
        WORLDS.with_borrow_mut(|worlds| worlds.push(Arc::clone(self)));
        Stay(Arc::clone(self), PhantomData)
    }
}

impl Drop for Stay {
    fn drop(&mut self) {
        let _ = WORLDS.try_with(|worlds| {
            let mut worlds = worlds.borrow_mut();
            if let Some(place) = worlds.iter().rposition(|world| Arc::ptr_eq(world, &self.0)) {
                worlds.remove(place);
            }
        });
        ENTERED.fetch_sub(1, Ordering::Relaxed);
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
    let world = World {
        namespaces: Namespaces::new(Some(clock.clone())),
        functions: Mutex::default(),
    };
    Isolation {
        stay: Arc::new(world).enter(),
        clock,
    }
}

/// The guard that [`isolate`] returns.
#[must_use = "the thread is isolated only until this is dropped"]
pub struct Isolation {
    stay: Stay,
    clock: ManualClock,
}

impl Isolation {
    /// The clock of the private caches.
    pub fn clock(&self) -> &ManualClock {
        &self.clock
    }

    /// Wraps `work` so that it uses these same caches on whichever thread runs it.
    pub fn share<R, F: FnOnce() -> R>(&self, work: F) -> impl FnOnce() -> R + use<R, F> {
        let world = Arc::clone(&self.stay.0);
        move || {
            let _stay = world.enter();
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
