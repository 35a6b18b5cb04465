//! `track` within one process: callees' controls, watches and expiry.

use std::path::Path;
use std::time::Duration;

use chi::cached;

use crate::rig::{Runs, root};

#[test]
fn a_callees_controls_are_followed_key_by_key() {
    static RUNS: Runs = Runs::new();
    #[cached(controls)]
    fn leaf(_key: u8) -> usize {
        RUNS.next()
    }
    #[cached]
    fn middle(key: u8) -> usize {
        leaf(key)
    }
    #[cached(driver = "file", root_dir = root(), track)]
    fn top(key: u8) -> usize {
        middle(key)
    }
    leaf_prime(1, 10).unwrap();
    // What `middle` stores here does not say what it called.
    assert_eq!([middle(1), top(1), top(2)], [10, 10, 1]);
    leaf_invalidate(1).unwrap();
    assert_eq!([top(1), top(2)], [2, 1]);
    assert_eq!([leaf_refresh(2), top(1), top(2)], [3, 2, 3]);
    leaf_prime(2, 20).unwrap();
    assert_eq!([top(1), top(2)], [2, 20]);
    leaf_clear().unwrap();
    assert_eq!([top(1), top(2)], [4, 5]);
}

#[test]
fn a_callees_expiry_and_watch_are_followed_only_with_track() {
    static RUNS: Runs = Runs::new();
    #[cached(expires_in = "10 s", watch = path)]
    fn leaf(path: &Path) -> usize {
        RUNS.next()
    }
    #[cached(track, stale_while_revalidate = "1 hour")]
    fn tracking(path: &Path) -> usize {
        leaf(path)
    }
    #[cached]
    fn plain(path: &Path) -> usize {
        leaf(path)
    }
    let (test, path) = (chi::testing::isolate(), root().join("watched"));
    let both = || [tracking(&path), plain(&path)];
    assert_eq!(both(), [1, 1]);
    test.clock().advance(Duration::from_secs(9));
    assert_eq!(both(), [1, 1]);
    test.clock().advance(Duration::from_secs(1));
    assert_eq!(both(), [2, 1]);
    std::fs::write(&path, "now").unwrap();
    assert_eq!([both(), both()], [[3, 1]; 2]);
}

#[test]
fn tracked_functions_of_any_shape_are_listed() {
    struct Row<T>(T);
    impl<T: Copy> Row<T> {
        #[chi::tracked]
        fn get(&self) -> (T, bool) {
            (self.0, cfg!(unix))
        }
    }
    #[chi::tracked]
    async fn fetch() -> u8 {
        Row(1).get().0
    }
    let cache = chi::Cache::builder().track(true).build().unwrap();
    futures_executor::block_on(cache.compute_async("k", (), fetch));
    let inputs = cache.get_object("k").unwrap().unwrap().inputs();
    assert!(
        matches!(&inputs[..], [get, fetch] if get.ends_with("::get") && fetch.ends_with("::fetch")),
        "{inputs:?}"
    );
}
