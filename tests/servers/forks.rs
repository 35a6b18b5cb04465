//! The worker's tasks that fork. They run here, where no other test has threads.

use std::io::{Read, Write};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{process, thread};

use chi::{Cache, CacheBuilder, cached};

use crate::wait_for_a_line;

/// The child's id, or `None` in the child, which ends within a minute whatever it does.
#[allow(unsafe_code)]
fn fork() -> Option<libc::pid_t> {
    // SAFETY: neither call takes a pointer. That the child may go on is what the tasks test.
    unsafe {
        let child = libc::fork();
        assert!(child >= 0);
        if child == 0 {
            libc::alarm(60);
        }
        (child != 0).then_some(child)
    }
}

#[allow(unsafe_code)]
fn succeeds(child: libc::pid_t) -> bool {
    let mut status = -1;
    // SAFETY: `status` is a live integer.
    unsafe { libc::waitpid(child, &raw mut status, 0) };
    status == 0
}

fn in_child(work: impl FnOnce()) -> libc::pid_t {
    fork().unwrap_or_else(|| {
        let outcome = panic::catch_unwind(AssertUnwindSafe(work));
        process::exit(outcome.is_err().into())
    })
}

fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(20));
    }
}

fn use_it(cache: &Cache, key: &str) {
    for value in 0..5 {
        cache.set(key, (key, value)).unwrap();
        assert_eq!(cache.get(key).unwrap(), Some((key.to_owned(), value)));
    }
}

pub(crate) fn run(task: &str, cache: &Cache, builder: CacheBuilder, address: &str) {
    match task {
        "fork-amid-calls" => amid_calls(cache, &builder),
        "fork-in-a-computation" => in_a_computation(cache),
        "fork-in-an-outage" => in_an_outage(cache),
        "fork-behind-an-l1" => behind_an_l1(address),
        "fork-under-a-lease" => under_a_lease(cache),
        _ => panic!("unknown task {task:?}"),
    }
}

fn amid_calls(cache: &Cache, builder: &CacheBuilder) {
    let is_over = AtomicBool::new(false);
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
    };
    use_it(cache, "before");
    runtime().block_on(cache.compute_async("task", "never", || async { 1 }));
    let all_succeed = thread::scope(|scope| {
        for key in ["a", "b", "c"] {
            let is_over = &is_over;
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    use_it(cache, key);
                }
            });
        }
        let all_succeed = (0..5).all(|round| {
            succeeds(in_child(|| {
                use_it(cache, "child");
                assert_eq!(cache.compute(round, "never", || 7), 7);
                assert_eq!(
                    runtime().block_on(cache.compute_async(round, "never", || async { 8 })),
                    7
                );
                assert!(cache.is_valid("before").unwrap());
                use_it(&builder.clone().namespace("new").build().unwrap(), "child");
            }))
        });
        is_over.store(true, Relaxed);
        all_succeed
    });
    assert!(all_succeed);
    assert_eq!(
        cache.is_valid("child").unwrap(),
        cache.driver_name() != "moka"
    );
}

/// The child unwinds out of the body, and so drops its copy of the lease's guard.
fn in_a_computation(cache: &Cache) {
    let computed = panic::catch_unwind(AssertUnwindSafe(|| {
        cache.compute("key", "never", || match fork() {
            Some(child) => succeeds(child),
            None => panic::resume_unwind(Box::new(())),
        })
    }));
    if computed.is_err() {
        process::exit(0);
    }
    assert_eq!(cache.get("key").unwrap(), Some(true));
}

fn in_an_outage(cache: &Cache) {
    until(|| {
        cache
            .remove("key")
            .is_err_and(|error| error.to_string().contains("not tried"))
    });
    let child = in_child(|| until(|| cache.remove("key").is_ok()));
    println!("forked");
    assert!(succeeds(child));
}

/// The parent's thread is renewing a lease, and the child needs a thread of its own.
fn under_a_lease(cache: &Cache) {
    let outlast_a_lease = || {
        cache.compute("child's", "never", || {
            println!("computing");
            wait_for_a_line();
        });
        assert!(cache.is_valid("child's").unwrap());
    };
    assert!(cache.compute("parent's", "never", || succeeds(in_child(outlast_a_lease))));
}

/// The child's L1 starts with a value that is then replaced, before the child has made any call.
fn behind_an_l1(url: &str) {
    #[cached(ns = "test", controls)]
    fn price() -> u32 {
        1
    }

    let builder = Cache::builder().driver("redis").url(url).timeout("20 s");
    let builder = builder.l1_cache(Cache::builder().driver("memory"));
    (chi::Config::new().namespace("test", builder).install()).unwrap();
    let cache = chi::cache("test").unwrap();
    let check = |get: &dyn Fn() -> u32, set: &dyn Fn(u32)| {
        set(1);
        assert_eq!([get(), get()], [1, 1]);
        let (mut reader, writer) = std::io::pipe().unwrap();
        let child = in_child(|| {
            reader.read_exact(&mut [0]).unwrap();
            assert_eq!(get(), 2);
            // From here on, each hears of the other's changes.
            set(3);
            until(|| get() == 4);
        });
        set(2);
        (&writer).write_all(&[0]).unwrap();
        until(|| get() == 3);
        set(4);
        assert!(succeeds(child));
    };
    check(&price, &|value| price_prime(value).unwrap());
    check(&|| cache.get("key").unwrap().unwrap(), &|value| {
        cache.set("key", value).unwrap()
    });
}
