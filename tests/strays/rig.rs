//! What the tests share.

use std::sync::Barrier;

/// Runs `work` on a new thread, and waits for it.
pub(crate) fn elsewhere<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

/// A point at which a body stands still.
pub(crate) struct Pause(Barrier);

impl Pause {
    pub(crate) const fn new() -> Self {
        Self(Barrier::new(2))
    }

    pub(crate) fn here(&self) {
        self.0.wait();
        self.0.wait();
    }

    /// Runs `meanwhile` while `call`, on another thread, stands at the pause.
    pub(crate) fn during<R: Send>(
        &self,
        call: impl FnOnce() -> R + Send,
        meanwhile: impl FnOnce(),
    ) -> R {
        std::thread::scope(|scope| {
            let call = scope.spawn(call);
            self.0.wait();
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
            self.0.wait();
            outcome.unwrap();
            call.join().unwrap()
        })
    }
}
