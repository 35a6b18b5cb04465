//! Raw and async calls, and what an entry shows of itself.

use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Waker};

use chi::{Cache, ErrorKind, GetOptions, ManualClock, Result};
use futures_executor::block_on;

use crate::helpers::{Faults, assert_fails, file, memory, secs};
use crate::probe::Probe;

/// Has no serde.
#[derive(Debug, PartialEq)]
struct Handle(u8);

#[test]
fn raw_calls_keep_the_very_value() -> Result<()> {
    let clock = ManualClock::new();
    let cache = Cache::builder()
        .driver("raw_memory")
        .clock(clock.clone())
        .build()?;
    let handle = Arc::new(Handle(1));
    cache.set_raw_with("k", Arc::clone(&handle), 10)?;
    assert!(Arc::ptr_eq(&cache.get_raw("k")?.unwrap(), &handle));
    assert_eq!(cache.compute_raw("k", (), || Arc::new(Handle(2))), handle);
    clock.advance(secs(10));
    assert_eq!(
        cache.get_object("k")?.unwrap().raw_value::<Arc<Handle>>()?,
        handle
    );
    assert_eq!(
        *cache.compute_raw("k", (), || Arc::new(Handle(3))),
        Handle(3)
    );
    Ok(())
}

#[test]
fn a_raw_value_asked_for_in_another_way_is_an_error() -> Result<()> {
    let cache = Cache::builder().driver("raw_memory").build()?;
    cache.set_raw("k", Arc::new(Handle(1)))?;
    assert_fails(cache.get_raw::<String>("k"), ErrorKind::Decode, "String");
    assert_fails(
        cache.get::<String>("k"),
        ErrorKind::Unsupported,
        "only the raw calls",
    );
    assert_eq!((cache.stats().hits, cache.stats().get_errors), (0, 2));
    Ok(())
}

#[test]
fn raw_values_cannot_leave_the_process() -> Result<()> {
    let (folder, faults) = (tempfile::tempdir()?, Faults::default());
    let cache = faults.watch(memory()).mirror_cache(file(&folder)).build()?;
    assert_fails(
        cache.set_raw("k", 1),
        ErrorKind::Unsupported,
        "stay in memory",
    );
    assert_eq!(cache.compute_raw("k", (), || 2), 2);
    assert_eq!(faults.take_kinds(), [ErrorKind::Unsupported]);
    Ok(())
}

#[test]
fn null_takes_raw_values_too() -> Result<()> {
    let cache = Cache::builder()
        .driver("null")
        .on_set_error("panic")
        .build()?;
    cache.set_raw("k", Arc::new(Handle(1)))?;
    assert_eq!(
        *cache.compute_raw("k", (), || Arc::new(Handle(2))),
        Handle(2)
    );
    Ok(())
}

#[test]
fn an_entry_tells_what_it_holds() -> Result<()> {
    let clock = ManualClock::new();
    let cache = memory().clock(clock.clone()).build()?;
    cache.set(("user", 7), [1, 2])?;
    clock.advance(secs(3));
    let entry = cache.get_object(("user", 7))?.unwrap();
    assert_eq!(entry.key(), &chi::Key::new(&("user", 7))?);
    assert_eq!(
        (entry.value::<[i32; 2]>()?, &*entry.to_json()?),
        ([1, 2], "[1,2]")
    );
    assert_eq!(
        (entry.age(), entry.expires_at(), entry.uses_left()),
        (secs(3), None, None)
    );
    Ok(())
}

fn poll_once<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn an_async_call_waits_for_the_store_without_blocking() -> Result<()> {
    let store = Probe::default();
    store.builder().build()?.set("k", 1)?;
    let cache = store.builder().l1_cache(memory()).build()?;
    let (release, released) = mpsc::channel();
    store.at("before fetch", move || released.recv().unwrap());
    let mut get = pin!(cache.get_async::<i32>("k"));
    assert!(poll_once(get.as_mut()).is_pending());
    release.send(()).unwrap();
    assert_eq!(block_on(get)?, Some(1));
    let from_l1 = poll_once(pin!(cache.get_async::<i32>("k")));
    assert!(matches!(from_l1, Poll::Ready(Ok(Some(1)))));
    Ok(())
}

#[test]
fn a_waiter_takes_over_from_a_dropped_computation() -> Result<()> {
    let cache = memory().build()?;
    let mut first = Box::pin(cache.compute_async("k", (), std::future::pending::<i32>));
    let mut second = pin!(cache.try_compute_async("k", (), async || Ok::<_, ()>(2)));
    assert!(poll_once(first.as_mut()).is_pending() && poll_once(second.as_mut()).is_pending());
    drop(first);
    assert_eq!((block_on(second), cache.get("k")?), (Ok(2), Some(2)));
    Ok(())
}

#[tokio::test]
async fn async_calls_can_be_spawned() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cache = file(&folder).build()?;
    let task = tokio::spawn(async move {
        cache.set_with_async("k", 1, "now").await?;
        let busy = GetOptions::new().busy_lock("1 hour");
        assert_eq!(cache.get_with_async::<i32>("k", busy).await?, None);
        assert_eq!(cache.compute_async("k", (), async || 2).await, 1);
        cache.offload(Cache::get_entry_count).await
    });
    assert_eq!(task.await.unwrap()?, 1);
    Ok(())
}

#[test]
fn a_panic_in_a_computation_frees_its_key() -> Result<()> {
    let cache = memory().build()?;
    let doomed = cache.clone();
    let panicked =
        std::thread::spawn(move || doomed.compute::<i32>("k", (), || panic!("body"))).join();
    assert!(panicked.is_err());
    assert_eq!(
        cache.compute("k", (), || cache.compute("k", (), || 1) + 1),
        2
    );
    Ok(())
}
