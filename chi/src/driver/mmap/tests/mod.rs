//! What the tests share.

mod damage;
mod entries;
mod files;
mod forks;
mod leases;
mod model;
#[cfg(target_os = "linux")]
mod portable;
mod processes;

use std::fs::{File, OpenOptions};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;

use super::open;
use crate::base::{Error, ErrorKind, Timestamp};
use crate::driver::{
    Change, Claim, Discarded, Driver, Hints, LeaseToken, Listener, Settings, Stored, Usage,
};

const K: u64 = 1024;

#[derive(Default)]
struct Heard {
    evicted: Mutex<Vec<Vec<u8>>>,
    faults: Mutex<Vec<Error>>,
}

impl Listener for Heard {
    fn evicted(&self, entries: Vec<Discarded>) {
        let keys = entries.into_iter().map(|entry| entry.key);
        self.evicted.lock().extend(keys);
    }

    fn changed_elsewhere(&self, _: Option<&[u8]>) {
        panic!("the driver has no way to know");
    }

    fn fault(&self, error: Error) {
        assert_eq!(error.kind(), ErrorKind::Damaged);
        self.faults.lock().push(error);
    }
}

/// A root of its own, with the settings of one namespace in it.
struct Site {
    root: TempDir,
    settings: Settings,
    heard: Arc<Heard>,
}

impl Site {
    fn new(buckets: u64, bucket_size: u64) -> Self {
        let (root, heard) = (tempfile::tempdir().unwrap(), Arc::<Heard>::default());
        let settings = Settings {
            buckets: Some(buckets),
            bucket_size: Some(bucket_size),
            page_size: Some(512),
            listener: Some(heard.clone()),
            ..settings_in(root.path())
        };
        Self {
            root,
            settings,
            heard,
        }
    }

    fn open(&self) -> Box<dyn Driver> {
        open(&self.settings).unwrap()
    }

    fn path(&self) -> PathBuf {
        self.root.path().join("test.mmap")
    }

    fn file(&self) -> File {
        OpenOptions::new()
            .read(true)
            .write(true)
            .open(self.path())
            .unwrap()
    }

    /// The keys evicted since the last call.
    fn evicted(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.heard.evicted.lock())
    }

    /// The number of faults since the last call.
    fn faults(&self) -> usize {
        self.heard.faults.lock().drain(..).count()
    }
}

fn settings_in(root: &Path) -> Settings {
    Settings {
        namespace: "test".into(),
        root_dir: Some(root.into()),
        ..Settings::default()
    }
}

/// The number of random trials: `quick`, unless `CHI_TRIALS` asks for a long run.
fn trials(quick: u64) -> u64 {
    std::env::var("CHI_TRIALS").map_or(quick, |trials| trials.parse().unwrap())
}

fn pinned() -> Hints {
    Hints {
        pinned: true,
        ..Hints::default()
    }
}

fn key(number: usize) -> Vec<u8> {
    format!("key {number}").into_bytes()
}

/// Short ways to say what tests say often.
trait Shorthand: Driver {
    #[track_caller]
    fn set(&self, key: &[u8], value: &[u8]) {
        self.set_with(key, value, Hints::default());
    }

    #[track_caller]
    fn set_with(&self, key: &[u8], value: &[u8], hints: Hints) {
        assert_eq!(self.store(key, value, &hints).unwrap(), Stored::Done);
    }

    #[track_caller]
    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.fetch(key).unwrap()
    }

    fn sorted_keys(&self) -> Vec<Vec<u8>> {
        let mut keys = self.keys().unwrap();
        keys.sort();
        keys
    }

    /// Adds 1 to the number under `key`.
    fn increment(&self, key: &[u8]) {
        let mut add = |old: Option<&[u8]>| {
            let old = old.map_or(0, |old| u64::from_le_bytes(old.try_into().unwrap()));
            Change::Put((old + 1).to_le_bytes().to_vec(), pinned())
        };
        assert_eq!(self.update(key, &mut add).unwrap(), Stored::Done);
    }

    /// The guard of a new lease and the hints that write under it, or `None` if the key is busy.
    fn try_lease(&self, key: &[u8]) -> Option<(Box<dyn Send>, Hints)> {
        let token = LeaseToken::random();
        let hints = Hints {
            lease: Some(token),
            ..Hints::default()
        };
        match self.lease(key, token).unwrap() {
            Claim::Granted(guard) => Some((guard, hints)),
            Claim::Busy => None,
            Claim::Unsupported => panic!("the lease table is full"),
        }
    }
}

impl Shorthand for dyn Driver {}

#[track_caller]
fn refusal(opened: crate::Result<Box<dyn Driver>>) -> String {
    opened.err().expect("it should be refused").to_string()
}
