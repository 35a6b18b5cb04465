//! A store that does not answer, as tasks meet it.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, RwLock};
use std::task::{Context, Poll, Waker};

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{Cache, Config, ErrorKind, Result};
use futures_executor::block_on;

/// Each read waits while the test holds `gate`.
#[derive(Clone, Default)]
struct Stalled {
    gate: Arc<RwLock<()>>,
    reads: Arc<AtomicUsize>,
}

impl Driver for Stalled {
    fn fetch(&self, _: &[u8]) -> Result<Option<Vec<u8>>> {
        self.reads.fetch_add(1, SeqCst);
        drop(self.gate.read());
        Ok(None)
    }

    fn store(&self, _: &[u8], _: &[u8], _: &Hints) -> Result<Stored> {
        Ok(Stored::Done)
    }

    fn update(&self, _: &[u8], _: &mut dyn FnMut(Option<&[u8]>) -> Change) -> Result<Stored> {
        Ok(Stored::Done)
    }

    fn remove(&self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }
}

impl Stalled {
    fn cache(&self, name: &str, timeout: &str) -> Cache {
        let driver = self.clone();
        let config = Config::new().driver(name, move |_| Ok(Box::new(driver.clone())));
        config
            .builder()
            .driver(name)
            .timeout(timeout)
            .build()
            .unwrap()
    }
}

/// Starts reads whose callers then go away, as after a timeout of their own.
fn abandon_reads(cache: &Cache, count: usize) {
    for key in 0..count {
        let mut read = Box::pin(cache.get_async::<u32>(key));
        let polled = read.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        assert!(!matches!(polled, Poll::Ready(Ok(_))));
    }
}

#[test]
fn it_delays_only_its_own_callers_and_its_queue_is_bounded() {
    let stalled = Stalled::default();
    let cache = stalled.cache("stalled", "1 hour");
    let closed = stalled.gate.write().unwrap();
    abandon_reads(&cache, 65_536);

    let folder = tempfile::tempdir().unwrap();
    let files = Cache::builder()
        .driver("file")
        .root_dir(&folder)
        .build()
        .unwrap();
    block_on(files.set_async("key", 1)).unwrap();
    assert_eq!(block_on(files.get_async("key")).unwrap(), Some(1));

    let error = block_on(cache.get_async::<u32>("key")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    assert_eq!(
        block_on(cache.compute_async("key", "never", || async { 2 })),
        2
    );
    drop(closed);
}

#[test]
fn calls_that_have_waited_too_long_are_not_made() {
    let stalled = Stalled::default();
    let cache = stalled.cache("behind", "now");
    let closed = stalled.gate.write().unwrap();
    abandon_reads(&cache, 3000);
    drop(closed);
    while block_on(cache.get_async::<u32>("key")).is_err() {}
    assert!(stalled.reads.load(SeqCst) < 300);
}
