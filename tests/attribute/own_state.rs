//! What belongs to the program is as it would be uncached.

use std::thread;
use std::time::{Duration, Instant};

use crate::stage::*;

#[test]
fn a_seeded_generator_gives_the_same_numbers() {
    on(ALL, || {
        #[cached(expires_in = 60, expires_variance = 0.5)]
        fn draw(_n: u8) -> u64 {
            fastrand::u64(..)
        }
        fastrand::seed(7);
        let cached = [draw(1), draw(1), draw(2), fastrand::u64(..)];
        fastrand::seed(7);
        let [a, b, c] = [(); 3].map(|()| fastrand::u64(..));
        assert_eq!(cached, [a, a, b, c]);
    });
}

#[test]
fn a_wait_for_another_caller_does_not_use_up_an_unpark() {
    on(BOTH, || {
        #[cached(controls)]
        fn f() -> u32 {
            if run() == 1 {
                until(|| f_cache().stats().waits > 0);
            }
            1
        }
        let computing = thread::spawn(f);
        until(|| runs() == 1);
        thread::current().unpark();
        f();
        let (start, long) = (Instant::now(), Duration::from_secs(20));
        thread::park_timeout(long);
        assert!(start.elapsed() < long);
        computing.join().unwrap();
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_deep_recursion_leaves_the_program_its_descriptors() {
    on(SHARED, || {
        #[cached]
        fn open_at_depth(depth: u32) -> usize {
            match depth {
                0 => std::fs::read_dir("/proc/self/fd").unwrap().count(),
                _ => ran(open_at_depth(depth - 1)),
            }
        }
        assert!(open_at_depth(100) < 30);
        open_at_depth(50);
        assert_eq!(runs(), 100);
    });
}
