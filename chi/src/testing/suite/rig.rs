//! What every behaviour is run with.

use std::fmt::Debug;
use std::sync::{Arc, Barrier};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::Serialize;

use crate::base::platform::HAS_THREADS;
use crate::driver::LeaseToken;
use crate::testing::Subject;
use crate::{Cache, CacheBuilder, Error, ErrorKind, ManualClock, Result};

/// A subject, a stopped clock and a namespace that no other test has.
pub struct Rig {
    pub(super) subject: Subject,
    pub(super) namespace: String,
    is_behind_l1: bool,
    clock: ManualClock,
    start: SystemTime,
    faults: Arc<Mutex<Vec<Error>>>,
}

/// Runs one behaviour. A fault that chi would have only logged fails it too.
pub fn run(subject: Subject, is_behind_l1: bool, behaviour: fn(&Rig) -> Result<()>) {
    let clock = ManualClock::new();
    // Where the system has no clock, it shows 1970, and the behaviours need a past.
    clock.set(clock.now().max(UNIX_EPOCH + Duration::from_secs(1 << 30)));
    let rig = Rig {
        subject,
        namespace: format!("suite-{:x}", LeaseToken::random().get()),
        is_behind_l1,
        start: clock.now(),
        clock,
        faults: Arc::default(),
    };
    if let Err(error) = behaviour(&rig) {
        panic!("a call failed: {error:?}");
    }
    let faults = rig.faults.lock().clone();
    assert!(faults.is_empty(), "faults were reported: {faults:#?}");
}

impl Rig {
    /// The subject with no L1, whichever way the test is run.
    pub(super) fn bare(&self) -> CacheBuilder {
        let faults = Arc::clone(&self.faults);
        let note = move |error: &Error| faults.lock().push(error.clone());
        let builder = self.subject.builder.clone();
        builder
            .namespace(&self.namespace)
            .clock(self.clock.clone())
            .on_get_error(note.clone())
            .on_set_error(note)
    }

    pub(super) fn builder(&self) -> CacheBuilder {
        if self.is_behind_l1 {
            self.bare().l1_cache(Cache::builder().driver("memory"))
        } else {
            self.bare()
        }
    }

    pub(super) fn cache(&self) -> Result<Cache> {
        self.builder().build()
    }

    /// `cache` and, where the store is shared, a second cache on it, as another process has.
    pub(super) fn rivals(&self, cache: &Cache) -> Result<[Cache; 2]> {
        let other = if self.subject.is_shared {
            cache.to_builder().build()?
        } else {
            cache.clone()
        };
        Ok([cache.clone(), other])
    }

    /// Moves the clock to this many minutes after the start. Lifetimes are in minutes so that a
    /// store with its own clock drops nothing during a test.
    pub(super) fn go_to(&self, minutes: u64) {
        self.clock.set(self.minute(minutes));
    }

    pub(super) fn minute(&self, minutes: u64) -> SystemTime {
        self.start + Duration::from_secs(60 * minutes)
    }

    pub(super) fn clock(&self) -> &ManualClock {
        &self.clock
    }
}

pub(super) fn text(cache: &Cache, key: impl Serialize) -> Result<Option<String>> {
    cache.get(key)
}

/// Empties the L1, if any, so that the next read reaches the driver.
pub(super) fn forget_copies(cache: &Cache) -> Result<()> {
    cache.l1_cache().map_or(Ok(()), Cache::clear)
}

pub(super) fn lists_keys(cache: &Cache) -> Result<bool> {
    Ok(cache.capabilities()?.lists_keys)
}

/// Those of `keys` that the driver holds, expired or not.
pub(super) fn held<K: Serialize>(
    cache: &Cache,
    keys: impl IntoIterator<Item = K>,
) -> Result<Vec<K>> {
    let mut held = Vec::new();
    for key in keys {
        if cache.get_object(&key)?.is_some() {
            held.push(key);
        }
    }
    Ok(held)
}

#[track_caller]
pub(super) fn assert_fails(outcome: Result<impl Debug>, kind: ErrorKind, words: &str) {
    let error = outcome.expect_err("the call should have been refused");
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

pub(super) const THREADS: usize = 4;

/// Runs `work` on several threads at once, each with its number and one of the `rivals`.
/// Without threads, they take turns.
pub(super) fn race<R: Send>(
    rivals: &[Cache; 2],
    work: impl Fn(usize, &Cache) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    if !HAS_THREADS {
        return (0..THREADS)
            .map(|turn| work(turn, &rivals[turn % 2]))
            .collect();
    }
    let (start, work) = (&Barrier::new(THREADS), &work);
    std::thread::scope(|scope| {
        let spawn = |thread| {
            scope.spawn(move || {
                start.wait();
                work(thread, &rivals[thread % 2])
            })
        };
        let threads: Vec<_> = (0..THREADS).map(spawn).collect();
        let join = |thread: std::thread::ScopedJoinHandle<'_, _>| thread.join().expect("no panic");
        threads.into_iter().map(join).collect()
    })
}
