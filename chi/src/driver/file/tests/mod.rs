//! What the tests of the file driver share.

#[cfg(unix)]
mod access;
mod child;
mod damage;
#[cfg(unix)]
mod descriptors;
mod entries;
mod leases;
mod limits;
mod processes;
mod roots;

use std::fs;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;
use tempfile::TempDir;

use super::layout::Layout;
use super::*;
use crate::base::{Error, ErrorKind, Timestamp};
use crate::driver::Listener;

/// A driver, with short forms of its calls.
struct Store {
    driver: Box<dyn Driver>,
    settings: Settings,
    layout: Layout,
    faults: Arc<Faults>,
}

impl Store {
    fn fresh() -> (TempDir, Self) {
        let root = tempfile::tempdir().unwrap();
        let store = Self::at(root.path());
        (root, store)
    }

    fn at(root: &Path) -> Self {
        Self::new(Settings {
            namespace: "test".into(),
            root_dir: Some(root.into()),
            ..Settings::default()
        })
    }

    fn new(mut settings: Settings) -> Self {
        let faults = Arc::<Faults>::default();
        settings.listener = Some(faults.clone());
        Self {
            driver: open(&settings).unwrap(),
            layout: Layout::new(&settings).unwrap(),
            settings,
            faults,
        }
    }

    /// Another driver, with these changes to the settings.
    fn with(&self, change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = self.settings.clone();
        change(&mut settings);
        Self::new(settings)
    }

    fn size_aware(&self) -> Self {
        self.with(|settings| settings.is_size_aware = true)
    }

    fn set(&self, key: &str, value: &str) {
        assert_eq!(self.set_with(key, value, Hints::default()), Stored::Done);
    }

    fn set_with(&self, key: &str, value: &str, hints: Hints) -> Stored {
        self.store(key.as_bytes(), value.as_bytes(), &hints)
            .unwrap()
    }

    fn get(&self, key: &str) -> Option<String> {
        self.fetch(key.as_bytes()).unwrap().map(text)
    }

    fn listed(&self) -> Vec<String> {
        self.keys().unwrap().into_iter().map(text).collect()
    }

    /// The keys discarded to get down to this many entries, in order.
    fn shrink_to(&self, entries: u64, spare: Option<&str>) -> Vec<String> {
        let target = Usage::new(u64::MAX, entries);
        let discarded = self.discard_to(target, spare.map(str::as_bytes)).unwrap();
        discarded
            .unwrap()
            .into_iter()
            .map(|entry| text(entry.key))
            .collect()
    }

    /// The lease on `key` and the hints to store under it, unless it is busy.
    fn claim(&self, key: &str) -> Option<(Box<dyn Send>, Hints)> {
        let token = LeaseToken::random();
        match self.lease(key.as_bytes(), token).unwrap() {
            Claim::Granted(guard) => Some((guard, hints(|hints| hints.lease = Some(token)))),
            Claim::Busy => None,
            Claim::Unsupported => panic!("the file driver has leases"),
        }
    }

    fn path(&self, key: &str) -> PathBuf {
        self.layout.entry(Id::of(key.as_bytes()))
    }

    /// The usage by the index, which must be that of the files.
    fn checked_usage(&self) -> Usage {
        let usage = self.size_aware().usage().unwrap();
        assert_eq!(
            usage,
            Namespace::new(&self.settings).unwrap().measure().unwrap()
        );
        usage
    }

    fn work_files(&self) -> usize {
        contents(&self.layout.work).len()
    }

    fn take_faults(&self) -> Vec<ErrorKind> {
        std::mem::take(&mut self.faults.0.lock())
    }
}

impl Deref for Store {
    type Target = dyn Driver;

    fn deref(&self) -> &Self::Target {
        &*self.driver
    }
}

#[derive(Default)]
struct Faults(Mutex<Vec<ErrorKind>>);

impl Listener for Faults {
    fn evicted(&self, entries: Vec<Discarded>) {
        panic!("the file driver dropped {entries:?} unasked");
    }

    fn changed_elsewhere(&self, _: Option<&[u8]>) {}

    fn fault(&self, error: Error) {
        self.0.lock().push(error.kind());
    }
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

fn hints(change: impl FnOnce(&mut Hints)) -> Hints {
    let mut hints = Hints::default();
    change(&mut hints);
    hints
}

fn time(seconds: u64) -> SystemTime {
    Timestamp(seconds * 1_000_000_000).to_system_time()
}

fn until(seconds: u64) -> Hints {
    let end = time(seconds).into();
    hints(|hints| (hints.expires_at, hints.discard_at) = (end, end))
}

/// Every file and folder below `folder`, in order.
fn contents(folder: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for item in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        paths.push(item.path());
        if item.file_type().unwrap().is_dir() {
            paths.extend(contents(&item.path()));
        }
    }
    paths.sort();
    paths
}
