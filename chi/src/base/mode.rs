//! Lets one piece of `async` code serve both threads and tasks.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

/// Whether the caller's thread may be kept waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// It may: the call is not async, or touches only memory.
    Inline,
    /// It belongs to an executor, so blocking work goes to a pool.
    Offloaded,
}

/// Drives `future` on this thread.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    let (mut future, mut output) = (pin!(future), None);
    drive(&mut |context| (future.as_mut().poll(context)).map(|ready| output = Some(ready)));
    output.expect("the future has been driven to its end")
}

thread_local! {
    /// Kept between calls, so that a future which is ready at once costs no allocation.
    static SPARE: Cell<Option<Arc<Bell>>> = const { Cell::new(None) };
    /// The waker of the innermost poll under [`block_on`], and when that has to poll again.
    static POLLING: RefCell<(*const (), Option<Instant>)> = const { RefCell::new((std::ptr::null(), None)) };
}

fn drive(poll: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>) {
    struct Restore((*const (), Option<Instant>));

    impl Drop for Restore {
        fn drop(&mut self) {
            POLLING.set(self.0);
        }
    }

    let spare = SPARE.try_with(Cell::take).ok().flatten();
    let bell = spare.unwrap_or_default();
    let waker = Waker::from(Arc::clone(&bell));
    let _outer = Restore(POLLING.replace((waker.data(), None)));
    while poll(&mut Context::from_waker(&waker)).is_pending() {
        let (_, deadline) = POLLING.replace((waker.data(), None));
        bell.wait(deadline);
    }
    let _ = SPARE.try_with(|spare| spare.set(Some(bell)));
}

/// If `waker` is that of [`block_on`], has it poll again at `at`, which needs no other thread.
pub(super) fn wake_blocked_thread_at(at: Instant, waker: &Waker) -> bool {
    POLLING.with_borrow_mut(|(polling, deadline)| {
        let is_ours = *polling == waker.data() && !polling.is_null();
        if is_ours {
            *deadline = Some(deadline.map_or(at, |other| other.min(at)));
        }
        is_ours
    })
}

/// Wakes a thread under [`block_on`]. To park it would use up an `unpark` meant for the program.
#[derive(Default)]
struct Bell {
    has_rung: Mutex<bool>,
    rung: Condvar,
}

impl Bell {
    fn wait(&self, deadline: Option<Instant>) {
        let left = deadline.map_or(Duration::MAX, |at| at.duration_since(Instant::now()));
        let has_rung = self.has_rung.lock().unwrap_or_else(PoisonError::into_inner);
        let woken = self
            .rung
            .wait_timeout_while(has_rung, left, |has_rung| !*has_rung);
        *woken.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        *self.has_rung.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.rung.notify_one();
    }
}
