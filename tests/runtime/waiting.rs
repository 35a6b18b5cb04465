//! `compute` waits as cached functions do, and a write that its caller has left undoes no later change.

use std::pin::Pin;
use std::sync::mpsc;
use std::task::{Context, Waker};
use std::thread;

use chi::{Cache, CacheBuilder, ErrorKind, ManualClock, Result};
use futures_executor::block_on;
use tokio::sync::oneshot;

use crate::helpers::*;
use crate::probe::Probe;

fn on_memory_and_file(test: impl Fn(CacheBuilder, &ManualClock) -> Result<()>) -> Result<()> {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    [memory(), file(&folder)]
        .into_iter()
        .try_for_each(|builder| test(builder.clock(clock.clone()), &clock))
}

/// Polls `call`, which must not end, until something `has_happened`.
fn poll_until<F: Future>(call: F, mut has_happened: impl FnMut() -> bool) -> Pin<Box<F>> {
    let (mut call, mut context) = (Box::pin(call), Context::from_waker(Waker::noop()));
    while !has_happened() {
        assert!(call.as_mut().poll(&mut context).is_pending());
        thread::yield_now();
    }
    call
}

/// A computation of "k" that is parked in its closure, and the way to give it its result.
fn parked(
    cache: &Cache,
) -> (
    impl Future<Output = Result<u32, u32>>,
    oneshot::Sender<Result<u32, u32>>,
) {
    let ((start, started), (finish, result)) = (mpsc::channel(), oneshot::channel());
    let call = cache.try_compute_async("k", (), async move || {
        start.send(()).unwrap();
        result.await.unwrap()
    });
    (poll_until(call, || started.try_recv().is_ok()), finish)
}

#[test]
fn a_thread_overtakes_a_parked_computation() -> Result<()> {
    on_memory_and_file(|builder, clock| {
        let faults = Faults::default();
        let cache = faults.watch(builder).build()?;
        let (first, finish) = parked(&cache);
        thread::scope(|scope| {
            let second = scope.spawn(|| cache.compute("k", (), || 2));
            while cache.stats().waits == 0 {
                thread::yield_now();
            }
            clock.advance(secs(30));
            assert_eq!(second.join().unwrap(), 2);
        });
        finish.send(Ok(1)).unwrap();
        assert_eq!((block_on(first), cache.get("k")?), (Ok(1), Some(2)));
        assert_eq!(
            (cache.stats().overtaken, faults.take_kinds()),
            (1, vec![ErrorKind::Config])
        );
        Ok(())
    })
}

#[test]
fn while_one_caller_revalidates_the_others_get_the_old_value() -> Result<()> {
    on_memory_and_file(|builder, clock| {
        let cache = builder.expires_in(10).stale_while_revalidate(60).build()?;
        cache.compute("k", (), || 1);
        clock.advance(secs(11));
        let (first, finish) = parked(&cache);
        assert_eq!(
            (cache.compute("k", (), || 3), cache.get::<u32>("k")?),
            (1, None)
        );
        finish.send(Ok(2)).unwrap();
        assert_eq!((block_on(first), cache.get("k")?), (Ok(2), Some(2)));
        assert_eq!((cache.stats().stale_hits, cache.stats().waits), (1, 0));
        Ok(())
    })
}

#[test]
fn a_failure_gets_the_old_value_and_rests_the_closure() -> Result<()> {
    on_memory_and_file(|builder, clock| {
        let builder = builder.expires_in(10).stale_while_revalidate("1 day");
        let cache = builder.retry_after("1 hour").build()?;
        let compute = |result: Result<u32, u32>| cache.try_compute("k", (), || result);
        assert_eq!(compute(Ok(1)), Ok(1));
        clock.advance(secs(11));
        assert_eq!((compute(Err(2)), compute(Ok(3))), (Ok(1), Ok(1)));
        clock.advance(secs(3600));
        assert_eq!(compute(Ok(4)), Ok(4));
        clock.advance(secs(11));
        cache.remove("k")?;
        assert_eq!(compute(Err(5)), Err(5));
        Ok(())
    })
}

#[test]
fn a_store_keeps_an_entry_while_it_may_be_served() -> Result<()> {
    on_memory_and_file(|builder, clock| {
        let builder = builder.expires_in(10).auto_remove_stale(true);
        let cache = builder.stale_while_revalidate(60).build()?;
        cache.set("k", 1)?;
        for (wait, kept) in [(69, Some(1)), (1, None)] {
            clock.advance(secs(wait));
            assert_eq!(
                (cache.get::<u32>("k")?, cache.get_stale("k")?),
                (None, kept)
            );
        }
        Ok(())
    })
}

#[test]
fn options_that_have_no_old_value_are_refused() {
    assert_refused(memory().soft_timeout(1).build(), "`soft_timeout` needs");
    assert_refused(memory().retry_after(1).build(), "`retry_after` needs");
}

#[test]
fn a_write_whose_caller_has_gone_or_is_parked_undoes_no_later_removal() -> Result<()> {
    let cache = Probe::default().builder().l1_cache(memory()).build()?;
    let mut context = Context::from_waker(Waker::noop());
    for round in 0..200 {
        let mut write = Box::pin(cache.set_async("k", round));
        let is_pending = write.as_mut().poll(&mut context).is_pending();
        let parked = Some(write).filter(|_| is_pending && round % 2 == 0);
        match round % 3 {
            0 => cache.clear()?,
            1 => cache.remove("k")?,
            _ => block_on(cache.remove_async("k"))?,
        }
        parked.map(block_on).transpose()?;
        assert_eq!(block_on(cache.get_async::<u32>("k"))?, None);
    }
    Ok(())
}

#[test]
fn a_parked_computation_undoes_no_later_removal() -> Result<()> {
    on_memory_and_file(|builder, _| {
        let cache = builder.build()?;
        let (first, finish) = parked(&cache);
        cache.remove("k")?;
        assert_eq!(cache.try_compute("k", (), || Err::<u32, _>(2)), Err(2));
        finish.send(Ok(1)).unwrap();
        assert_eq!((block_on(first), cache.get::<u32>("k")?), (Ok(1), None));
        assert_eq!(cache.stats().waits, 0);
        Ok(())
    })
}
