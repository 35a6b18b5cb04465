//! Runs a future on one of shuttle's threads.
//!
//! Shuttle's own `block_on` shares its waker with its locks, and so loses a wake-up that comes
//! while the future waits for one of those.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use shuttle::sync::{Condvar, Mutex};

#[derive(Default)]
struct Bell(Mutex<bool>, Condvar);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        *self.0.lock().unwrap() = true;
        self.1.notify_one();
    }
}

pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    let (mut future, bell) = (pin!(future), Arc::<Bell>::default());
    let waker = Waker::from(Arc::clone(&bell));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        let has_rung = bell.1.wait_while(bell.0.lock().unwrap(), |it| !*it);
        *has_rung.unwrap() = false;
    }
}
