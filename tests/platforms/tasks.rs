//! Tasks that want one key, with no timer to end a wait.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use chi::{Cache, cached};
use tokio::sync::Notify;

use crate::rig::{RUNS, assert_no_fault};

static GO_ON: Notify = Notify::const_new();

/// Counts a run. The first is held until [`GO_ON`].
async fn run() -> u32 {
    let run = RUNS.next();
    if run == 1 {
        GO_ON.notified().await;
    }
    run
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

fn poll<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn a_stalled_computation_holds_up_no_caller() {
    #[cached]
    async fn f() -> u32 {
        run().await
    }
    let mut stalled = pin!(f());
    assert!(poll(stalled.as_mut()).is_pending());
    assert_eq!([poll(pin!(f())), poll(pin!(f()))], [Poll::Ready(2); 2]);
    assert_no_fault();
}

#[test]
fn callers_who_wait_for_good_share_a_computation_and_do_not_spin() {
    #[cached(single_flight = "never")]
    async fn f() -> u32 {
        run().await
    }
    let (mut first, mut second, woken) = (pin!(f()), pin!(f()), Arc::<Woken>::default());
    let waker = Waker::from(Arc::clone(&woken));
    assert!(poll(first.as_mut()).is_pending());
    assert!((second.as_mut().poll(&mut Context::from_waker(&waker))).is_pending());
    assert!(!woken.0.load(SeqCst));
    GO_ON.notify_one();
    assert_eq!(poll(first), Poll::Ready(1));
    assert!(woken.0.load(SeqCst));
    assert_eq!(poll(second), Poll::Ready(1));
    assert_no_fault();
}

#[test]
fn a_blocking_call_does_not_wait_for_a_task() {
    let cache = Cache::builder()
        .clock(chi::ManualClock::new())
        .build()
        .unwrap();
    let mut task = pin!(cache.compute_async("k", (), run));
    assert!(poll(task.as_mut()).is_pending());
    assert_eq!(cache.compute("k", (), || RUNS.next()), 2);
    assert_no_fault();
}
