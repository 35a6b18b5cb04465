//! What the tests share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};

use chi::driver::{Change, Driver, Hints, Stored};
use chi::{CacheBuilder, Config, Error, ErrorKind, Result};

/// This process's folder, or its parent's.
pub(crate) fn root() -> &'static Path {
    static ROOT: LazyLock<PathBuf> = LazyLock::new(|| {
        std::env::var_os("TAGS_ROOT")
            .map(PathBuf::from)
            .unwrap_or_else(|| {
                let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join(env!("CARGO_CRATE_NAME"));
                _ = std::fs::remove_dir_all(&root);
                std::fs::create_dir_all(&root).unwrap();
                root
            })
    });
    &ROOT
}

/// Counts the runs of a body.
pub(crate) struct Runs(AtomicUsize);

impl Runs {
    pub(crate) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// The number of this run, from 1.
    pub(crate) fn next(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }
}

/// A driver with the five required methods, whose contents a test can see and spoil.
#[derive(Clone, Default)]
pub(crate) struct Map {
    pub(crate) entries: Arc<Mutex<BTreeMap<Vec<u8>, Vec<u8>>>>,
    pub(crate) is_down: Arc<AtomicBool>,
    pub(crate) refuses_writes: Arc<AtomicBool>,
    pub(crate) calls: Arc<AtomicUsize>,
    /// It runs once, before the next write, which fails if it does.
    pub(crate) before_write: Arc<Mutex<Option<Interruption>>>,
}

type Interruption = Box<dyn FnOnce() -> Result<()> + Send>;

impl Map {
    fn reach(&self) -> Result<()> {
        self.calls.fetch_add(1, SeqCst);
        match self.is_down.load(SeqCst) {
            true => Err(Error::new(ErrorKind::Unavailable, "the map is down")),
            false => Ok(()),
        }
    }
}

impl Driver for Map {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.reach()?;
        Ok(self.entries.lock().unwrap().get(key).cloned())
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        self.update(key, &mut |_| Change::Put(value.to_vec(), *hints))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        self.reach()?;
        if self.refuses_writes.load(SeqCst) {
            return Err(Error::new(ErrorKind::Store, "the map is read-only"));
        }
        let interruption = self.before_write.lock().unwrap().take();
        interruption.map_or(Ok(()), |act| act())?;
        let mut entries = self.entries.lock().unwrap();
        match decide(entries.get(key).map(Vec::as_slice)) {
            Change::Keep => None,
            Change::Put(value, _) => entries.insert(key.to_vec(), value),
            Change::Remove => entries.remove(key),
        };
        Ok(Stored::Done)
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        self.update(key, &mut |_| Change::Remove).map(drop)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.entries.lock().unwrap().keys().cloned().collect())
    }
}

/// Runs the test `name` in a process of its own, where [`is_child`] is true, and gives what it
/// printed after `> `.
pub(crate) fn child(name: &str, folder: &Path, variables: &[(&str, &str)]) -> String {
    let output = crate::support::this_program()
        .args(["--exact", name, "--nocapture"])
        .env("TAGS_ROOT", folder)
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{printed}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert!(printed.contains("1 passed"), "{printed}");
    let said = printed
        .lines()
        .filter_map(|line| Some(line.split_once("> ")?.1));
    said.collect::<Vec<_>>().join("; ")
}

pub(crate) fn is_child() -> bool {
    std::env::var_os("TAGS_ROOT").is_some()
}

/// Runs `test`, which has the name of the calling test, in a process of its own.
pub(crate) fn alone(test: impl FnOnce()) {
    if is_child() {
        return test();
    }
    let (name, folder) = (
        std::thread::current().name().unwrap().to_owned(),
        tempfile::tempdir().unwrap(),
    );
    child(&name, folder.path(), &[]);
}

impl Map {
    /// Each cache built from this is like another process's.
    pub(crate) fn builder(&self) -> CacheBuilder {
        let map = self.clone();
        let config = Config::new().driver("map", move |_| Ok(Box::new(map.clone())));
        config.builder().driver("map")
    }
}
