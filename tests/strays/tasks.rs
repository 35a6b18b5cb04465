//! Tasks that run while an async computation is suspended.

use std::path::Path;
use std::sync::{LazyLock, OnceLock};
use std::task::{Context, Waker};

use chi::{Tracker, cached};
use tokio::sync::Barrier;

use crate::support::Runs;

static RUNS: [Runs; 3] = [const { Runs::new() }; 3];

#[cached(controls, watch_content = path, driver = "file", root_dir = env!("CARGO_TARGET_TMPDIR"))]
async fn on_disk(path: &Path) {
    tokio::task::yield_now().await;
    chi::tag("on disk");
}

#[cached(ns = "configurable", controls)]
async fn configurable() {}

#[cached(track)]
async fn spawning(path: &Path, _key: u8) -> u32 {
    let path = path.to_owned();
    let calls = async move { (on_disk(&path).await, configurable().await) };
    tokio::spawn(calls).await.unwrap();
    (tokio::task::spawn_blocking(|| chi::tag("blocking")).await).unwrap();
    RUNS[0].next()
}

#[tokio::test]
async fn spawned_tasks_and_blocking_work_count() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let both = async || {
        [
            spawning(file.path(), 0).await,
            spawning(file.path(), 1).await,
        ]
    };
    assert_eq!([both().await, both().await], [[1, 2]; 2]);
    std::fs::write(file.path(), "new").unwrap();
    assert_eq!(both().await, [3, 4]);
    on_disk_invalidate(file.path()).await.unwrap();
    assert_eq!(both().await, [5, 6]);
    configurable_invalidate().await.unwrap();
    assert_eq!(both().await, [7, 8]);
    for (tag, expected) in [("on disk", [9, 10]), ("blocking", [11, 12])] {
        chi::invalidate_tag(tag).unwrap();
        assert_eq!([both().await, both().await], [expected; 2]);
    }
}

const REQUESTS: u32 = 5000;
static ALL_UNDER_WAY: LazyLock<Barrier> = LazyLock::new(|| Barrier::new(REQUESTS as usize));

#[cached(track, controls)]
async fn request(number: u32) -> u32 {
    (tokio::spawn(async move { chi::tag(("request", number)) }).await).unwrap();
    ALL_UNDER_WAY.wait().await;
    RUNS[1].next()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_of_many_concurrent_requests_has_its_own_input() {
    for task in Vec::from_iter((0..REQUESTS).map(|number| tokio::spawn(request(number)))) {
        task.await.unwrap();
    }
    assert!(request_peek(0).await.is_some());
    for number in 0..REQUESTS {
        chi::invalidate_tag(("request", number)).unwrap();
        assert_eq!(request_peek(number).await, None);
    }
}

static KEPT: OnceLock<Tracker> = OnceLock::new();

#[cached]
fn made_without_track() -> u32 {
    RUNS[2].next()
}

#[cached(track)]
async fn cancelled() -> u32 {
    KEPT.get_or_init(Tracker::current);
    std::future::pending::<()>().await;
    made_without_track()
}

#[test]
fn a_cancelled_computation_stops_listening_even_if_its_tracker_is_kept() {
    made_without_track();
    let mut call = Box::pin(cancelled());
    assert!(
        call.as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
    );
    drop(call);
    // For a listener it would run once more, to learn what it calls.
    assert_eq!(made_without_track(), 1);
}
