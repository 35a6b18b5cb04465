//! Lets one piece of `async` code serve both threads and tasks.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use super::IO_POOL;

/// Whether the caller's thread may be kept waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// It may: the call is not async, or touches only memory.
    Inline,
    /// It belongs to an executor, so blocking work goes to a pool.
    Offloaded,
}

impl Mode {
    /// Runs `job`, which may block.
    pub(crate) async fn run<R: Send + 'static>(
        self,
        job: impl FnOnce() -> R + Send + 'static,
    ) -> R {
        match self {
            Self::Inline => job(),
            Self::Offloaded => IO_POOL.run(job).await,
        }
    }

    /// Runs `job`, which may block, without waiting for it where waiting is not allowed.
    pub(crate) fn detach(self, job: impl FnOnce() + Send + 'static) {
        match self {
            Self::Inline => job(),
            Self::Offloaded => IO_POOL.spawn(job),
        }
    }
}

/// Drives `future` on this thread. One that is ready at once costs no allocation.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    if let Poll::Ready(output) = future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
    {
        return output;
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
