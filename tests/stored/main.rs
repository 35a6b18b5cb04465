//! Stores that earlier releases wrote, which every later one must read.
//!
//! When a format changes, add a set under a new name, and leave the others as they are:
//!
//! ```sh
//! CHI_NEW_SAMPLES=v7 cargo test --features sqlite,lmdb --test stored
//! ```
// The `mmap` and `lmdb` files are in the machine's own words.
#![cfg(all(
    target_os = "linux",
    target_endian = "little",
    target_pointer_width = "64"
))]

mod contents;
mod inputs;
mod policy_data;
#[path = "../support/mod.rs"]
mod support;
mod vectors;
mod versions;

use std::fs;
use std::path::{Path, PathBuf};

use contents::Task;
use support::Child;

#[test]
fn file_samples_can_be_read() {
    check("file");
}

#[test]
fn mmap_samples_can_be_read() {
    check("mmap");
}

#[cfg(feature = "sqlite")]
#[test]
fn sqlite_samples_can_be_read() {
    check("sqlite");
}

#[cfg(feature = "lmdb")]
#[test]
fn lmdb_samples_can_be_read() {
    check("lmdb");
}

/// Reads a copy of each of the driver's samples, and of a store written just now.
fn check(driver: &str) {
    if let Some(role) = support::role() {
        let task = if role == "write" {
            Task::Write
        } else {
            Task::Read
        };
        return task.perform(driver, std::env::var("CHI_TEST_ROOT").unwrap().as_ref());
    }
    let run = |role, root: &Path| {
        Child::start(role, |command| command.env("CHI_TEST_ROOT", root)).finish()
    };
    let read = |sample: &Path| {
        println!("Reading {sample:?}");
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().join("root");
        copy(sample, &root);
        run("read", &root);
    };

    let fresh = tempfile::tempdir().unwrap();
    run("write", fresh.path());
    pare(driver, fresh.path());
    read(fresh.path());

    let sets = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/samples");
    if let Some(name) = std::env::var_os("CHI_NEW_SAMPLES") {
        let set = sets.join(name);
        fs::create_dir_all(&set).unwrap();
        copy(fresh.path(), &set.join(driver));
    }
    let mut samples: Vec<_> = children(&sets).map(|set| set.join(driver)).collect();
    samples.retain(|sample| sample.is_dir());
    assert!(!samples.is_empty(), "{driver} has no sample");
    samples.iter().for_each(|sample| read(sample));
}

/// Takes out what only a running process needs.
fn pare(driver: &str, root: &Path) {
    if driver == "sqlite" {
        // The last connection to close folds the log into the database.
        contents::options(driver, root)
            .build()
            .unwrap()
            .check()
            .unwrap();
    } else if driver == "lmdb" {
        const PAGE: usize = 4096;
        let folder = root.join("chi1.lmdb");
        fs::remove_file(folder.join("lock.mdb")).unwrap();
        fs::remove_file(folder.join("setup.lock")).unwrap();
        let data = fs::read(folder.join("data.mdb")).unwrap();
        let end = data.iter().rposition(|&byte| byte != 0).unwrap() + 1;
        fs::write(folder.join("data.mdb"), &data[..end.next_multiple_of(PAGE)]).unwrap();
    }
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
}

/// Fails if `to` exists, so no sample is ever overwritten.
fn copy(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap_or_else(|error| panic!("cannot create {to:?}: {error}"));
    for path in children(from) {
        let target = to.join(path.file_name().unwrap());
        if path.is_dir() {
            copy(&path, &target);
        } else {
            fs::write(target, fs::read(path).unwrap()).unwrap();
        }
    }
}
