//! The course of a trial: work, a fault, more work, recovery; and at the end a search for leaks.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use fastrand::Rng;
use tempfile::TempDir;

use crate::fault::{self, Fault};
use crate::store::Store;
use crate::worker::{self, Order, Worker};
use crate::{census, support};

pub const WORKERS: usize = 3;

fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    };
    std::env::var(name).map_or(default, parse)
}

/// How many times each fault strikes.
pub fn rounds() -> u64 {
    setting("CHI_TRIALS", 2)
}

/// Random numbers for the running test. The harness shows the seed if the test fails.
pub fn seeded() -> Rng {
    let seed = setting("CHI_SEED", 1);
    println!("To repeat: CHI_SEED={seed} CHI_TRIALS={}", rounds());
    let name = std::thread::current().name().unwrap().to_owned();
    let mix = |seed: u64, byte: u8| seed.wrapping_mul(31).wrapping_add(byte.into());
    Rng::with_seed(name.bytes().fold(seed, mix))
}

pub struct Trial {
    pub store: Store,
    pub root: PathBuf,
    pub rng: Rng,
    pub workers: Vec<Worker>,
    /// Whether the work of this round includes `clear`.
    may_clear: bool,
    _folder: TempDir,
}

pub fn run(store: Store, fault: Fault) {
    if let Some(root) = support::role() {
        return worker::serve(store, fault, root.into());
    }
    let mut trial = Trial::new(store);
    let mut calls = 0;
    for may_clear in [false, true] {
        trial.work(may_clear);
        calls += trial.rest(false);
    }
    assert_eq!(
        trial.ask_all(Order::CountFaults),
        0,
        "faults before any was inflicted"
    );
    trial.tidy();

    let mut faults = 0;
    for round in 0..rounds() {
        trial.work(round % 2 == 1);
        fault.inflict(&mut trial);
        // A mapped file is also deleted for a full disk, and a kill can cost it a bucket.
        calls += trial.rest(fault.destroys_records() || store.is_mapped());
        let reported = trial.ask_all(Order::CountFaults);
        assert!(
            reported > 0 || !fault.must_be_reported(),
            "the fault was not reported"
        );
        fault.lift(&mut trial);
        trial.recover();
        faults += reported + trial.ask_all(Order::CountFaults);
    }
    trial.tidy();
    println!(
        "Survived: {} strikes, {calls} calls, {faults} faults reported",
        rounds()
    );
}

impl Trial {
    fn new(store: Store) -> Self {
        let folder = tempfile::tempdir().unwrap();
        // The workers make the root, and may be another user.
        fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
        let root = folder.path().join("root");
        let workers = (0..WORKERS).map(|_| Worker::start(&root)).collect();
        Self {
            store,
            root,
            rng: seeded(),
            workers,
            may_clear: false,
            _folder: folder,
        }
    }

    /// The sum of the answers.
    pub fn ask_all(&mut self, order: Order) -> u64 {
        self.workers
            .iter_mut()
            .for_each(|worker| worker.tell(order));
        self.workers.iter_mut().map(Worker::answer).sum()
    }

    /// Kills a worker in mid-work with SIGKILL, and sets a new one to work in its place.
    pub fn replace_worker(&mut self, number: usize, first_order: Option<Order>) {
        self.workers[number] = Worker::start(&self.root);
        let work = Order::Work {
            seed: self.rng.u64(..),
            may_clear: self.may_clear,
        };
        for order in first_order.into_iter().chain([work]) {
            self.workers[number].ask(order);
        }
    }

    fn work(&mut self, may_clear: bool) {
        self.may_clear = may_clear;
        for worker in &mut self.workers {
            worker.tell(Order::Work {
                seed: self.rng.u64(..),
                may_clear,
            });
        }
        self.workers
            .iter_mut()
            .for_each(|worker| _ = worker.answer());
    }

    /// Returns the calls made. A record of tags may have been lost only for a reason.
    fn rest(&mut self, was_harmed: bool) -> u64 {
        let calls = self.ask_all(Order::Rest);
        let losses = self.ask_all(Order::CountLostTags);
        assert!(losses == 0 || was_harmed, "a sound store lost its tags");
        calls
    }

    /// Waits until each worker has hits again, and all see the same store and the same tags.
    fn recover(&mut self) {
        self.workers
            .iter_mut()
            .for_each(|worker| _ = worker.ask(Order::Recover));
        worker::until(|| (0..WORKERS).all(|sender| self.is_heard_by_all(sender)));
    }

    /// Whether all see what `sender` stores, until the next worker invalidates its tag.
    fn is_heard_by_all(&mut self, sender: usize) -> bool {
        let serial = self.rng.u64(..);
        let is_heard = self.workers[sender].ask(Order::Post { serial }) == 1
            && self.ask_all(Order::Collect { serial }) == WORKERS as u64
            && self.workers[(sender + 1) % WORKERS].ask(Order::Retract { serial }) == 1;
        if is_heard {
            let served = self.ask_all(Order::Inspect { serial });
            assert_eq!(served, 0, "a value outlived its tag");
        }
        is_heard
    }

    fn tidy(&mut self) {
        self.workers
            .iter_mut()
            .for_each(|worker| _ = worker.ask(Order::Tidy));
        let mut left = census::tree(&self.root);
        // The store's ledger outlives its entries. Its drafts and leases must not.
        let is_record = |name: &str| name.contains("__chi_tags") && !name.contains("work/");
        left.retain(|path| !is_record(&path.to_string_lossy()));
        assert!(left.len() <= 4, "an empty cache has left {left:#?}");
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        self.workers.clear();
        fault::permit_all(&self.root);
    }
}
