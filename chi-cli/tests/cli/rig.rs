//! A root to fill, and the binary to run on it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use chi::{Cache, CacheBuilder};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const DRIVERS: &[&str] = &[
    "file",
    #[cfg(target_os = "linux")]
    "mmap",
    #[cfg(target_os = "linux")]
    "shared_mem",
    #[cfg(feature = "sqlite")]
    "sqlite",
    #[cfg(feature = "lmdb")]
    "lmdb",
];

pub(crate) struct Rig(TempDir);

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

pub(crate) fn chi() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_chi"));
    command.env_remove("CHI_CACHE_DIR");
    command
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            code: output.status.code().unwrap(),
            out: String::from_utf8(output.stdout).unwrap(),
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// The output of a run that had nothing to complain of.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!((self.code, &*self.err), (0, ""));
        self.out
    }

    #[track_caller]
    pub(crate) fn fails(self, code: i32, complaint: &str) -> Self {
        assert!(
            self.code == code && self.err.contains(complaint),
            "{self:?}"
        );
        self
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn builder(&self, driver: &str, namespace: &str) -> CacheBuilder {
        let builder = Cache::builder()
            .driver(driver)
            .root_dir(self.path())
            .namespace(namespace);
        match driver {
            "mmap" | "shared_mem" => builder.cache_size("64 KB"),
            _ => builder,
        }
    }

    pub(crate) fn cache(&self, driver: &str, namespace: &str) -> Cache {
        self.builder(driver, namespace).build().unwrap()
    }

    pub(crate) fn run(&self, args: &[&str]) -> Run {
        Run::of(chi().arg("--root").arg(self.path()).args(args))
    }

    #[track_caller]
    pub(crate) fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[args, &["--json"]].concat()).ok()).unwrap()
    }

    /// Everything under the root. A folder has no bytes.
    pub(crate) fn snapshot(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let (mut found, mut folders) = (BTreeMap::new(), vec![self.path().to_owned()]);
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder)
                .unwrap()
                .map(|item| item.unwrap().path())
            {
                folders.extend(path.is_dir().then(|| path.clone()));
                found.insert(path.clone(), fs::read(path).unwrap_or_default());
            }
        }
        found
    }

    /// The file that holds `text`, and its bytes.
    pub(crate) fn file_with(&self, text: &str) -> (PathBuf, Vec<u8>) {
        let mut files = self.snapshot().into_iter();
        files
            .find(|(_, bytes)| position(bytes, text).is_some())
            .unwrap()
    }
}

pub(crate) fn position(bytes: &[u8], text: &str) -> Option<usize> {
    bytes
        .windows(text.len())
        .position(|window| window == text.as_bytes())
}

/// One field of each object in an array.
pub(crate) fn column(rows: &Value, field: &str) -> Value {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row[field].clone())
        .collect()
}
