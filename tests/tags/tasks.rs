//! Async computations, and work on other threads.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use chi::{Cache, Tracker, cached};
use futures_executor::block_on;

use crate::rig::{Runs, root};

pub(crate) fn poll_once<F: Future>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
    future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
}

async fn pause() {
    let mut has_paused = false;
    poll_fn(|context| {
        context.waker().wake_by_ref();
        match std::mem::replace(&mut has_paused, true) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    })
    .await;
}

fn tags_of(cache: &Cache, key: &str) -> Vec<String> {
    let tags = cache.get_object(key).unwrap().unwrap().tags();
    tags.iter().map(ToString::to_string).collect()
}

#[test]
fn tasks_keep_their_own_tags_on_one_thread_and_across_threads() {
    let cache = Cache::builder().build().unwrap();
    let task = |name: &'static str| {
        Box::pin(cache.compute_async(name, (), move || async move {
            chi::tag(format!("{name}1"));
            pause().await;
            chi::tag(format!("{name}2"));
        }))
    };
    let [mut a, mut b, mut cancelled] = ["a", "b", "c"].map(task);
    assert!(
        [&mut a, &mut b, &mut cancelled]
            .into_iter()
            .all(|it| poll_once(it).is_pending())
    );
    drop(cancelled);
    std::thread::scope(|scope| scope.spawn(|| block_on(a)).join().unwrap());
    block_on(b);
    assert_eq!(
        [tags_of(&cache, "a"), tags_of(&cache, "b")],
        [["a1", "a2"], ["b1", "b2"]]
    );
    assert_eq!(cache.get_entry_count().unwrap(), 2);
}

#[test]
fn a_tracker_follows_threads_and_futures() {
    let cache = Cache::builder().build().unwrap();
    cache.compute("k", (), || {
        let tracker = Tracker::current();
        let wrapped = tracker.wrap(async {
            pause().await;
            chi::tag("future");
        });
        std::thread::scope(|scope| {
            scope.spawn(|| tracker.run(|| cache.compute("inner", (), || chi::tag("thread"))));
            scope.spawn(|| block_on(wrapped));
            scope.spawn(|| chi::tag("not followed"));
        });
    });
    assert_eq!(tags_of(&cache, "k"), ["future", "thread"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn async_functions_pass_tags_through_stores() {
    static RUNS: Runs = Runs::new();
    #[cached(tags = [("async", id)])]
    async fn inner(id: u32) -> usize {
        pause().await;
        RUNS.next()
    }
    #[cached(driver = "file", root_dir = root(), l1_cache { driver = "memory" })]
    async fn outer(id: u32) -> usize {
        tokio::spawn(Tracker::current().wrap(inner(id)))
            .await
            .unwrap()
    }
    for round in 1..30 {
        assert_eq!([outer(1).await, outer(1).await], [round; 2]);
        tokio::spawn(chi::invalidate_tag_async(("async", 1)))
            .await
            .unwrap()
            .unwrap();
    }
}
