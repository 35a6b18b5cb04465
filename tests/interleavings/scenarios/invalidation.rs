//! No value from before a control is a hit after it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::Poll;

use crate::executor::block_on;
use crate::functions::{
    ASYNC, ASYNC_OUTSIDE, FULL, Function, IMPATIENT, KEEPING, MEMORY, OUTSIDE, WITH_L1,
};
use crate::store::Bytes;
use crate::{explore, race, with_timeouts};

#[derive(Clone, Copy)]
enum Step {
    Read,
    /// A call whose body fails.
    Fail,
    /// An invalidation that makes no new version.
    Remove,
    Invalidate,
    Clear,
    Prime,
    Refresh,
}

use Step::{Clear, Fail, Invalidate, Prime, Read, Refresh, Remove};

/// A function whose value is the version of what its body reads.
struct Versions {
    f: Function,
    latest: AtomicU32,
    /// The latest version for which a control has returned.
    announced: AtomicU32,
}

impl Versions {
    fn read(&self) {
        let announced = self.announced.load(SeqCst);
        let value = (self.f.call)(0, &|| Ok(self.latest.load(SeqCst))).unwrap();
        assert!(
            value >= announced,
            "{} gave version {value} after {announced}",
            self.f.name
        );
    }

    /// Makes a new version, tells chi by `control`, and reads.
    fn change(&self, control: impl FnOnce(u32)) {
        let version = self.latest.fetch_add(1, SeqCst) + 1;
        control(version);
        self.announced.fetch_max(version, SeqCst);
        self.read();
    }

    fn take(&self, step: Step) {
        let f = self.f;
        match step {
            Read => self.read(),
            Fail => _ = (f.call)(0, &|| Err(())),
            Remove => (f.invalidate)(0),
            Invalidate => self.change(|_| (f.invalidate)(0)),
            Clear => self.change(|_| (f.clear)()),
            Prime => self.change(|version| (f.prime)(0, version)),
            Refresh => self.change(|_| _ = (f.refresh)(0, &|| Ok(self.latest.load(SeqCst)))),
        }
    }
}

/// Takes the steps `before` in turn, and then each of the `racing` ones on a thread of its own.
fn play(f: Function, before: &[Step], racing: &[Step]) {
    (f.clear)();
    let (latest, announced) = (1.into(), 1.into());
    let versions = Versions {
        f,
        latest,
        announced,
    };
    before.iter().for_each(|&step| versions.take(step));
    race(racing.len() as u8, |at| {
        versions.take(racing[usize::from(at)])
    });
    versions.read();
}

/// The readers make a computation, its waiter, and a later computation.
fn among_readers(control: Step) {
    for f in KEEPING.into_iter().chain([FULL]) {
        explore(45, move || play(f, &[], &[Read, Read, Fail, control]));
        explore(15, move || play(f, &[Read], &[Read, Read, control]));
    }
    explore(45, move || {
        // This opens the function, a wait for which could time out too.
        (IMPATIENT.invalidate)(0);
        with_timeouts(|| play(IMPATIENT, &[], &[Read, Read, Fail, control]));
    });
}

#[test]
fn no_value_from_before_an_invalidation_is_a_hit_after_it() {
    among_readers(Invalidate);
}

#[test]
fn no_value_from_before_a_clear_is_a_hit_after_it() {
    among_readers(Clear);
}

#[test]
fn no_value_from_before_a_prime_is_a_hit_after_it() {
    among_readers(Prime);
}

#[test]
fn no_value_from_before_a_refresh_is_a_hit_after_it() {
    among_readers(Refresh);
}

#[test]
fn a_revoked_computation_does_not_take_the_place_of_a_later_one() {
    for f in [MEMORY, ASYNC] {
        explore(300, move || play(f, &[], &[Read, Invalidate, Read]));
    }
}

#[test]
fn the_second_of_two_invalidators_also_waits_for_a_store_under_way() {
    for f in [MEMORY, OUTSIDE, WITH_L1] {
        explore(150, move || {
            play(f, &[], &[Read, Read, Invalidate, Invalidate])
        });
        explore(60, move || play(f, &[], &[Read, Read, Invalidate, Clear]));
    }
}

#[test]
fn two_invalidators_each_outdate_a_stored_value() {
    for f in KEEPING {
        explore(45, move || {
            play(f, &[Read], &[Read, Invalidate, Invalidate])
        });
        explore(30, move || play(f, &[Read], &[Read, Invalidate, Clear]));
    }
}

#[test]
fn a_prime_outdates_the_old_value_also_beside_an_invalidation() {
    for f in [MEMORY, OUTSIDE, WITH_L1] {
        explore(60, move || play(f, &[Read], &[Prime, Remove]));
    }
}

#[test]
fn an_async_prime_outdates_the_old_value_also_beside_an_invalidation() {
    explore(300, || play(ASYNC_OUTSIDE, &[Read], &[Prime, Remove]));
}

#[test]
fn a_refresh_outdates_the_old_value_also_beside_an_invalidation() {
    for f in [MEMORY, OUTSIDE, WITH_L1] {
        explore(150, move || play(f, &[Read], &[Refresh, Remove]));
    }
}

#[test]
fn a_refresh_outdates_the_old_value_also_beside_a_prime() {
    for f in [MEMORY, OUTSIDE, WITH_L1] {
        explore(150, move || {
            (f.clear)();
            (f.prime)(0, 1);
            race(2, |thread| {
                match thread {
                    0 => (f.prime)(0, 2),
                    _ => _ = (f.refresh)(0, &|| Ok(3)),
                }
                assert_ne!((f.call)(0, &|| Ok(4)), Ok(1), "{}", f.name);
            });
        });
    }
}

#[test]
fn each_of_two_refreshes_outdates_the_old_value() {
    for f in [MEMORY, OUTSIDE, WITH_L1] {
        explore(90, move || play(f, &[Read], &[Refresh, Refresh]));
    }
}

#[test]
fn a_write_on_its_way_never_lands_after_a_removal() {
    explore(90, || {
        let cache = Bytes::default().builder().build().unwrap();
        let mut write = pin!(cache.set_async(0, 9));
        let begun = block_on(poll_fn(|context| Poll::Ready(write.as_mut().poll(context))));
        cache.remove(0).unwrap();
        if begun.is_pending() {
            block_on(write).unwrap();
        }
        assert_eq!(cache.get::<u8>(0).unwrap(), None);
    });
}

#[test]
fn a_recursion_carries_no_value_past_a_clearing() {
    for f in KEEPING {
        explore(90, move || {
            (f.clear)();
            let source = AtomicU32::new(1);
            let inner = || (f.call)(0, &|| Ok(source.load(SeqCst)));
            let keys = [8, 16, 24, 32];
            assert_eq!(inner(), Ok(1));
            source.store(2, SeqCst);
            race(2, |thread| match thread {
                0 => (f.clear)(),
                _ => keys.iter().for_each(|&key| _ = (f.call)(key, &inner)),
            });
            assert_eq!(
                keys.map(|key| (f.call)(key, &inner)),
                [Ok(2); 4],
                "{}",
                f.name
            );
        });
    }
}
