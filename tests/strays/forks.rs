//! A forked child has none of its parent's other threads.
#![allow(unsafe_code)]

use chi::cached;

use crate::rig::{Pause, elsewhere};
use crate::support::{Child, Runs, role};

static RUNS: [Runs; 2] = [const { Runs::new() }; 2];
static PAUSE: Pause = Pause::new();

/// Whether this is the test's process of its own. If not, the test has passed in one.
fn is_alone() -> bool {
    role().is_some() || !Child::start("alone", |it| it).finish().is_empty()
}

/// The child's id, or 0 in the child.
fn fork() -> libc::pid_t {
    // SAFETY: a child runs only chi and the allocator, and leaves through `join`.
    unsafe { libc::fork() }
}

/// Ends the child with the outcome of `holds`, and in the parent asserts that.
fn join(child: libc::pid_t, holds: impl FnOnce() -> bool) {
    let mut status = -1;
    // SAFETY: `_exit` runs none of the parent's handlers, and the pointer is to a live integer.
    unsafe {
        if child == 0 {
            libc::alarm(60);
            libc::_exit((!holds()).into());
        }
        libc::waitpid(child, &raw mut status, 0);
    }
    assert_eq!(status, 0);
}

#[cached(track)]
fn under_way(key: u8) -> u32 {
    let run = RUNS[0].next();
    (run == 1).then(|| PAUSE.here());
    elsewhere(|| chi::tag(("under way", key)));
    run
}

#[test]
fn a_child_follows_its_threads_while_the_parent_is_in_the_same_function() {
    let holds = || {
        let before = [under_way(1), under_way(1)];
        chi::invalidate_tag(("under way", 1)).unwrap();
        (before, under_way(1)) == ([2, 2], 3)
    };
    if is_alone() {
        PAUSE.during(|| under_way(0), || join(fork(), holds));
    }
}

#[cached(track, on_set_error = "ignore")]
fn forking() -> (u32, libc::pid_t) {
    let run = RUNS[1].next();
    let child = if run == 1 { fork() } else { 0 };
    elsewhere(|| chi::tag("forking"));
    (run, child)
}

#[test]
fn a_computation_that_forks_is_stored_by_the_parent_alone() {
    if is_alone() {
        join(forking().1, || [forking().0, forking().0] == [2, 2]);
        assert_eq!(forking().0, 1);
    }
}
