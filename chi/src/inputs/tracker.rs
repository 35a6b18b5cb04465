//! Following a computation onto other threads and tasks.

use std::fmt;
use std::future::poll_fn;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::pin;

use super::frames::{self, Frame};

/// A handle on a running computation, for work that it hands to another thread or task.
///
/// The tags, files, variables and calls of that work become the computation's inputs, as long as
/// they come before it returns.
///
/// ```
/// #[chi::cached(tags = [("part", n)])]
/// fn part(n: u64) -> u64 {
///     n * n
/// }
///
/// #[chi::cached]
/// fn total() -> u64 {
///     let tracker = chi::Tracker::current();
///     std::thread::scope(|scope| {
///         let other = scope.spawn(|| tracker.run(|| part(1)));
///         part(2) + other.join().unwrap()
///     })
/// }
/// # assert_eq!(total(), 5);
/// ```
#[derive(Clone)]
pub struct Tracker(Option<Frame>);

impl Tracker {
    /// The innermost computation that is running here. Outside any, the handle does nothing.
    #[must_use]
    pub fn current() -> Self {
        Self(frames::current())
    }

    /// Runs `work` as a part of the computation.
    pub fn run<R>(&self, work: impl FnOnce() -> R) -> R {
        match self.0.clone() {
            Some(mut frame) => frame.on_top(work),
            None => work(),
        }
    }

    /// Makes `future` a part of the computation, wherever it is polled.
    pub fn wrap<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        let tracker = self.clone();
        async move {
            let mut future = pin!(future);
            poll_fn(|context| tracker.run(|| future.as_mut().poll(context))).await
        }
    }
}

// No code of the user's runs while the inputs are being changed.
impl UnwindSafe for Tracker {}
impl RefUnwindSafe for Tracker {}

impl fmt::Debug for Tracker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tracker").finish_non_exhaustive()
    }
}
