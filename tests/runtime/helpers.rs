//! Small things that several topics use.

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chi::{Cache, CacheBuilder, Error, ErrorKind, Result};

use crate::support::{Child, role};

pub fn memory() -> CacheBuilder {
    Cache::builder().driver("memory")
}

pub fn file(root: impl AsRef<Path>) -> CacheBuilder {
    Cache::builder().driver("file").root_dir(root)
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// The keys as they print, sorted.
pub fn keys(cache: &Cache) -> Vec<String> {
    let mut keys = cache.get_keys().unwrap();
    keys.sort();
    keys.iter().map(ToString::to_string).collect()
}

/// Every file under `folder` whose name ends so.
pub fn files(folder: impl AsRef<Path>, ending: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let expand = |path: PathBuf| match path.is_dir() {
        true => files(path, ending),
        false => Vec::from_iter(path.to_string_lossy().ends_with(ending).then_some(path)),
    };
    paths.flat_map(expand).collect()
}

/// Expects an error of this kind whose message has these words.
#[track_caller]
pub fn assert_fails(outcome: Result<impl Debug>, kind: ErrorKind, words: &str) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

/// Expects a configuration error whose message has these words.
#[track_caller]
pub fn assert_refused(outcome: Result<impl Debug>, words: &str) {
    assert_fails(outcome, ErrorKind::Config, words);
}

/// Collects the faults that a cache reports.
#[derive(Clone, Default)]
pub struct Faults(Arc<Mutex<Vec<Error>>>);

impl Faults {
    pub fn callback(&self) -> impl Fn(&Error) + Send + Sync + 'static {
        let faults = self.clone();
        move |error| faults.0.lock().unwrap().push(error.clone())
    }

    pub fn watch(&self, builder: CacheBuilder) -> CacheBuilder {
        builder
            .on_get_error(self.callback())
            .on_set_error(self.callback())
    }

    pub fn take(&self) -> Vec<Error> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    pub fn take_kinds(&self) -> Vec<ErrorKind> {
        self.take().iter().map(Error::kind).collect()
    }
}

/// Runs `body` in a process of its own, and returns the lines of its stderr.
pub fn stderr_of(body: impl FnOnce()) -> Vec<String> {
    if role().is_some() {
        body();
        std::process::exit(0);
    }
    let stderr = tempfile::NamedTempFile::new().unwrap();
    Child::start("alone", |command| command.stderr(stderr.reopen().unwrap())).finish();
    let text = std::fs::read_to_string(&stderr).unwrap();
    text.lines().map(str::to_owned).collect()
}

/// Sends the whole process's log to stderr.
pub fn log_to_stderr(level: log::LevelFilter) {
    struct Logger;

    impl log::Log for Logger {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }

        fn log(&self, record: &log::Record<'_>) {
            eprintln!("{} {} {}", record.level(), record.target(), record.args());
        }

        fn flush(&self) {}
    }

    log::set_logger(&Logger).unwrap();
    log::set_max_level(level);
}
