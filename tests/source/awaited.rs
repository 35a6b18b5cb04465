//! The async layer. Its policy is the blocking one's, so these test only how it waits.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Waker};

use chi::ErrorKind;
use chi::source::{AsyncReadThrough, AsyncSource, Reading, Source};
use futures_executor::block_on;
use tokio::sync::Semaphore;

use crate::rig::*;

/// A table whose calls take effect at once, and answer when there is a permit.
struct Slow(Table, Arc<Semaphore>);

impl Slow {
    async fn answer<T>(&self, answer: T) -> T {
        drop(self.1.acquire().await);
        answer
    }
}

impl AsyncSource for Slow {
    type Key = String;
    type Value = String;
    type Error = &'static str;

    async fn read(&self, key: &String) -> Result<Reading<String>, &'static str> {
        self.answer(self.0.read(key)).await
    }

    async fn write(&self, key: &String, value: &String) -> Result<(), &'static str> {
        self.answer(self.0.write(key, value)).await
    }

    async fn delete(&self, key: &String, cached: Option<&String>) -> Result<(), &'static str> {
        self.answer(self.0.delete(key, cached)).await
    }
}

fn layer(rig: &Rig, permits: usize) -> (AsyncReadThrough<Slow>, Arc<Semaphore>) {
    let gate = Arc::new(Semaphore::new(permits));
    let source = Slow(rig.table.clone(), Arc::clone(&gate));
    (
        AsyncReadThrough::new(rig.builder().build().unwrap(), source),
        gate,
    )
}

/// Polls `future`, which must not end, until the table has had a call.
fn reach_source(rig: &Rig, mut future: Pin<&mut impl Future>) -> Vec<String> {
    loop {
        assert!(
            future
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending()
        );
        match rig.table.calls() {
            calls if calls.is_empty() => std::thread::yield_now(),
            calls => return calls,
        }
    }
}

#[test]
fn it_reads_writes_and_deletes_in_a_spawned_task() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    for rig in storing_drivers() {
        let (layer, _gate) = layer(&rig, 1);
        rig.table.put("a", "old");
        let task = runtime.spawn(async move {
            assert_eq!(
                [layer.read("a").await?, layer.read("a").await?],
                [some("old"), some("old")]
            );
            layer.write("a", &"new".into()).await?;
            assert_eq!(layer.read("a").await?, some("new"));
            assert_eq!(layer.entries().await?.len(), 1);
            assert_eq!(layer.delete("a").await?, some("new"));
            layer.purge().await?;
            layer.clear().await?;
            layer.quick_clear().await
        });
        runtime.block_on(task).unwrap().unwrap();
        assert_eq!(
            rig.table.calls(),
            ["read a", "write a", r#"delete a, cached Some("new")"#]
        );
        assert_eq!(rig.faults(), []);
    }
}

#[test]
fn tasks_on_one_thread_share_a_read() {
    for rig in storing_drivers() {
        let (layer, gate) = layer(&rig, 0);
        rig.table.put("a", "1");
        let mut first = pin!(layer.read("a"));
        assert_eq!(reach_source(&rig, first.as_mut()), ["read a"]);
        let (second, first, ()) =
            block_on(async { tokio::join!(layer.read("a"), first, async { gate.add_permits(1) }) });
        assert_eq!([first.unwrap(), second.unwrap()], [some("1"), some("1")]);
        assert_eq!((rig.table.calls(), rig.faults()), (vec![], vec![]));
    }
}

#[test]
fn a_cancelled_write_frees_its_key_and_leaves_no_old_value() {
    for rig in storing_drivers() {
        let (layer, gate) = layer(&rig, 1);
        block_on(layer.write("a", &"old".into())).unwrap();
        rig.table.calls();
        gate.forget_permits(1);
        assert_eq!(
            reach_source(&rig, pin!(layer.write("a", &"new".into()))),
            ["write a"]
        );
        gate.add_permits(1);
        assert_eq!(block_on(layer.read("a")).unwrap(), some("new"));
        assert_eq!(rig.faults(), []);
    }
}

#[test]
fn dirty_entries_make_room_and_are_flushed() {
    for rig in write_back_drivers() {
        let layer = layer(&rig, 1).0.write_back().unwrap();
        for key in (0..200).map(|n| n.to_string()) {
            block_on(layer.write(&key, &key)).unwrap();
        }
        assert!((1..200).contains(&rig.table.state().rows.len()));
        block_on(layer.flush()).unwrap();
        drop(layer);
        assert_eq!((rig.table.state().rows.len(), rig.faults()), (200, vec![]));
    }
}

#[test]
fn dirty_entries_that_a_dropped_layer_leaves_in_memory_are_reported() {
    let rig = Rig::new("memory");
    let layer = layer(&rig, 1).0.write_back().unwrap();
    block_on(layer.write("a", &"1".into())).unwrap();
    drop(layer);
    assert_eq!(rig.faults(), [ErrorKind::Source]);
}

#[test]
fn after_two_failures_readers_no_longer_queue() {
    let rig = Rig::new("memory");
    let (layer, gate) = layer(&rig, 0);
    rig.table.state().is_down = true;
    let mut reads = Vec::from([(); 6].map(|()| Box::pin(layer.read("a"))));
    for asking in [1, 1, 4] {
        for read in &mut reads {
            assert!(
                read.as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()))
                    .is_pending()
            );
        }
        assert_eq!(rig.table.calls().len(), asking);
        gate.add_permits(1);
        assert_eq!(
            block_on(reads.remove(0)).unwrap_err().kind(),
            ErrorKind::Source
        );
        gate.forget_permits(1);
    }
}
