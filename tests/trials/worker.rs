//! A child process of a trial, which does what it is told and answers each order.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, UNIX_EPOCH};

use chi::{Cache, Config, ManualClock, SetOptions};
use serde::{Deserialize, Serialize};

use crate::census::Census;
use crate::fault::Fault;
use crate::parcel::Parcel;
use crate::store::Store;
use crate::support::{self, Child};
use crate::system;
use crate::workload::{self, FAULTS, LATEST_FAULT, LOST_TAGS, NAMESPACE, Workload};

const THREADS: u64 = 2;
/// The calls that each thread makes after it has been told to rest.
const LAST_STEPS: u64 = 20;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Start the threads. The answer comes once they are under way, and they go on until `Rest`.
    Work {
        seed: u64,
        may_clear: bool,
    },
    /// Answers with the calls made.
    Rest,
    /// Answers with the faults met since the last time.
    CountFaults,
    /// Likewise with the reports of a lost record of tags, which are not among those.
    CountLostTags,
    LimitFileSize {
        bytes: u64,
    },
    SetClock {
        seconds: u64,
    },
    /// Try until hits have resumed.
    Recover,
    /// Store a value under a new key and tag. Answers with 1 if that worked.
    Post {
        serial: u64,
    },
    /// Answers with 1 if what another worker posted is there.
    Collect {
        serial: u64,
    },
    /// Invalidate a post's tag. Answers with 1 if that worked.
    Retract {
        serial: u64,
    },
    /// Answers with 1 if the store would serve a post, whatever an L1 holds.
    Inspect {
        serial: u64,
    },
    /// Empty the cache, and compare what the process holds with the first time.
    Tidy,
}

/// The parent's end.
pub struct Worker(Child);

impl Worker {
    pub fn start(root: &Path) -> Self {
        Self(Child::start(root.to_str().unwrap(), |command| command))
    }

    pub fn tell(&mut self, order: Order) {
        self.0.tell(serde_json::to_string(&order).unwrap());
    }

    pub fn answer(&mut self) -> u64 {
        let line = self
            .0
            .hear()
            .expect("a worker has hung, or died of a signal");
        line.parse().unwrap_or_else(|_| panic!("a worker {line}"))
    }

    pub fn ask(&mut self, order: Order) -> u64 {
        self.tell(order);
        self.answer()
    }
}

static IS_RESTING: AtomicBool = AtomicBool::new(false);

/// The child's end.
struct Duties {
    root: PathBuf,
    cache: Cache,
    clock: ManualClock,
    may_go_back: bool,
    threads: Vec<JoinHandle<u64>>,
    first_census: Option<Census>,
}

/// Obeys until the parent hangs up.
pub fn serve(store: Store, fault: Fault, root: PathBuf) {
    system::exit_on_panic();
    system::drop_privileges();
    if store.is_a_database() {
        system::ignore_file_size_signal();
    }
    let clock = ManualClock::new();
    let options = (store.at(&root).clock(clock.clone()))
        .on_get_error(workload::note_fault)
        .on_set_error(workload::note_fault);
    Config::new()
        .namespace(NAMESPACE, options)
        .install()
        .unwrap();
    let mut duties = Duties {
        root,
        cache: chi::cache(NAMESPACE).unwrap(),
        clock,
        may_go_back: fault.can_undo_changes_in(store),
        threads: Vec::new(),
        first_census: None,
    };
    while let Ok(order) = serde_json::from_str(&support::listen()) {
        system::feed_watchdog();
        support::say(duties.obey(order));
    }
}

impl Duties {
    fn obey(&mut self, order: Order) -> u64 {
        match order {
            Order::Work { seed, may_clear } => self.work(seed, may_clear),
            Order::Rest => {
                IS_RESTING.store(true, Relaxed);
                return self
                    .threads
                    .drain(..)
                    .map(|thread| thread.join().unwrap())
                    .sum();
            }
            Order::CountFaults => return FAULTS.swap(0, Relaxed),
            Order::CountLostTags => return LOST_TAGS.swap(0, Relaxed),
            Order::LimitFileSize { bytes } => {
                // No check can foresee a limit that falls in mid-write. Newcomers keep the signal.
                if !self.threads.is_empty() {
                    system::ignore_file_size_signal();
                }
                system::limit_file_size(bytes);
            }
            Order::SetClock { seconds } => {
                self.clock.set(UNIX_EPOCH + Duration::from_secs(seconds))
            }
            Order::Recover => until(|| workload::is_healthy(&self.cache) && self.expires_on_time()),
            Order::Post { serial } => {
                let (parcel, tagged) = (Parcel::new("post", serial), SetOptions::new().tag(serial));
                return self.cache.set_with(serial, parcel, tagged).is_ok().into();
            }
            Order::Collect { serial } => {
                let found = self.cache.get::<Parcel>(serial).ok().flatten();
                return found
                    .inspect(|parcel| parcel.check("post"))
                    .is_some()
                    .into();
            }
            Order::Retract { serial } => {
                let is_retracted = self.cache.invalidate_tag(serial).is_ok();
                if serial % 16 == 0 {
                    _ = workload::turn_the_ledger(&self.cache);
                }
                return is_retracted.into();
            }
            Order::Inspect { serial } => {
                return self.cache.is_valid(serial).unwrap_or(false).into();
            }
            Order::Tidy => self.tidy(),
        }
        0
    }

    fn work(&mut self, seed: u64, may_clear: bool) {
        IS_RESTING.store(false, Relaxed);
        let (report, reports) = mpsc::channel();
        for seed in (0..THREADS).map(|thread| seed ^ thread) {
            let (cache, may_go_back, report) =
                (self.cache.clone(), self.may_go_back, report.clone());
            self.threads.push(thread::spawn(move || {
                let mut workload = Workload::new(&cache, seed, may_go_back, may_clear);
                let mut steps = 5 + seed % 10;
                (0..steps).for_each(|_| workload.step());
                _ = report.send(());
                while !IS_RESTING.load(Relaxed) {
                    workload.step();
                    steps += 1;
                    // Lets the parent in, on a machine with few cores.
                    thread::yield_now();
                }
                (0..LAST_STEPS).for_each(|_| workload.step());
                steps + LAST_STEPS
            }));
        }
        reports.recv().unwrap();
    }

    /// `false` means that the cache is not working yet. Serving an expired value is a failure.
    fn expires_on_time(&self) -> bool {
        let read = || self.cache.get::<u8>("timed").ok().flatten();
        let is_stored = self.cache.set_with("timed", 1, "1 s").is_ok() && read() == Some(1);
        self.clock.advance(Duration::from_secs(1));
        assert!(
            !is_stored || read().is_none(),
            "an expired value was served"
        );
        is_stored
    }

    fn tidy(&mut self) {
        workload::warm_up();
        until(|| self.cache.clear().and_then(|()| self.cache.purge()).is_ok());
        assert_eq!(self.cache.get_keys().unwrap(), []);
        assert_eq!(self.cache.get_size().unwrap(), 0);
        let census = Census::take(&self.root);
        match &self.first_census {
            Some(first) => census.assert_no_leak_since(first),
            None => self.first_census = Some(census),
        }
    }
}

/// Tries again and again. Each try may come upon more damage, and mend it.
pub fn until(mut is_done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_done() {
        let is_late = started.elapsed() > Duration::from_secs(30);
        assert!(!is_late, "no recovery: {}", LATEST_FAULT.lock().unwrap());
        thread::yield_now();
    }
}
