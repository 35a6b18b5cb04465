//! Lists that are longer than any one request or run.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::stage::*;

#[test]
fn a_long_list_runs_in_parts_and_computes_each_element_once() {
    on(MEMORY, || {
        #[cached(batch(ids), controls)]
        fn f(ids: &[u32]) -> Vec<u32> {
            ran(ids.to_vec())
        }
        let ids = Vec::from_iter((0..120_000).chain(0..1000));
        assert!(f(&ids) == ids && f(&ids) == ids);
        assert_eq!((runs(), f_cache().stats().computations), (2, 120_000));
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_run_holds_no_descriptor_for_each_element() {
    on(SHARED, || {
        static OPEN: AtomicUsize = AtomicUsize::new(0);
        #[cached(batch(ids))]
        fn f(ids: &[u32]) -> Vec<u32> {
            OPEN.fetch_max(std::fs::read_dir("/proc/self/fd").unwrap().count(), SeqCst);
            ran(ids.to_vec())
        }
        let ids = Vec::from_iter(0..3000);
        assert!(f(&ids) == ids && f(&ids) == ids);
        assert_eq!(runs(), 1);
        assert!(OPEN.load(SeqCst) < 100, "{OPEN:?}");
    });
}
