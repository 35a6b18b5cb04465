//! When the oldest computation that is still running began.
//!
//! The answer only says how long [`ticks`](super::ticks) must remember an invalidation. A computation
//! that it overlooks may be taken for outdated, and never the reverse.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::ticks::{self, Tick};
use crate::base::fork::{PerProcess, Process};

static STARTS: PerProcess<Mutex<Vec<Arc<Start>>>> = PerProcess::new();

thread_local! {
    /// That of this thread's outermost blocking body.
    static OF_BODY: RefCell<Option<Arc<Start>>> = const { RefCell::new(None) };
    /// That of the async computations which this thread has begun last.
    static OF_TASKS: RefCell<Option<Arc<Start>>> = const { RefCell::new(None) };
}

/// Computations that began at one tick. Each thread reuses its own, so that it takes no lock.
#[repr(align(128))]
struct Start {
    process: Process,
    tick: AtomicU64,
    running: AtomicUsize,
}

impl Start {
    /// The one in `place`, or a new one if that stands for computations of another tick.
    #[inline]
    fn at(place: &mut Option<Arc<Self>>, tick: Tick) -> &Arc<Self> {
        let is_busy = |it: &Self| it.running.load(Relaxed) > 0 && it.tick.load(Relaxed) != tick;
        place.take_if(|start| !start.process.is_current() || is_busy(start));
        let start = place.get_or_insert_with(Self::new);
        start.tick.store(tick, Relaxed);
        start
    }

    #[cold]
    fn new() -> Arc<Self> {
        let start = Arc::new(Self {
            process: Process::current(),
            tick: AtomicU64::new(0),
            running: AtomicUsize::new(0),
        });
        let mut starts = STARTS.get_or_init(Mutex::default).lock();
        if starts.len() == starts.capacity() {
            starts.retain(|start| Arc::strong_count(start) > 1);
            let left = starts.len();
            starts.reserve(left);
        }
        starts.push(Arc::clone(&start));
        start
    }
}

/// `Tick::MAX` if none is running.
pub(super) fn oldest() -> Tick {
    let starts = STARTS.get_or_init(Mutex::default).lock();
    let running = starts.iter().filter(|it| it.running.load(Relaxed) > 0);
    running.fold(Tick::MAX, |oldest, it| oldest.min(it.tick.load(Relaxed)))
}

#[inline]
pub(super) fn begin_outermost_body(tick: Tick) {
    _ = OF_BODY.try_with(|it| (Start::at(&mut it.borrow_mut(), tick).running).store(1, Relaxed));
}

#[inline]
pub(super) fn end_outermost_body() {
    let end = |start: &Start| {
        start.running.store(0, Relaxed);
        ticks::release_since(start.tick.load(Relaxed));
    };
    _ = OF_BODY.try_with(|it| it.borrow().as_deref().map(end));
}

/// An async computation counts as running for as long as this lives.
pub(crate) struct RunningTask(Option<Arc<Start>>);

impl RunningTask {
    pub(super) fn since(tick: Tick) -> Self {
        let start = OF_TASKS.try_with(|it| Arc::clone(Start::at(&mut it.borrow_mut(), tick)));
        Self((start.ok()).inspect(|start| _ = start.running.fetch_add(1, Relaxed)))
    }
}

impl Drop for RunningTask {
    fn drop(&mut self) {
        if let Some(start) = &self.0 {
            let since = start.tick.load(Relaxed);
            start.running.fetch_sub(1, Relaxed);
            ticks::release_since(since);
        }
    }
}
