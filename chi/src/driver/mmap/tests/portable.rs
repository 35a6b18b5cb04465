//! The locks of macOS and the other Unix systems, on Linux.

use std::process::Command;
use std::{env, fs};

use super::super::presence::PORTABLE_VARIABLE;
use super::processes::{Child, if_child, say_and_wait};
use super::*;

#[test]
fn every_test_of_the_driver_passes_with_lock_files() {
    let output = Command::new(env::current_exe().unwrap())
        .args(["driver::mmap::tests", "--include-ignored"])
        .args(["--skip", std::thread::current().name().unwrap()])
        .env(PORTABLE_VARIABLE, "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}");
    assert!(report.contains("members_leave_no_files_behind ... ok"));
}

#[test]
#[ignore = "it needs lock files, which the test above selects"]
fn members_leave_no_files_behind() {
    if_child(|settings, _| {
        let _store = open(&settings).unwrap();
        say_and_wait("open");
    });
    let site = Site::new(1, K);
    let folder = site.root.path().join("test.mmap.members");
    let members = || fs::read_dir(&folder).unwrap().count();
    let mut child = Child::start(&site, 0);
    assert_eq!(child.hear(), "open");
    let first = site.open();
    assert_eq!(members(), 2);
    child.kill();
    let second = site.open();
    assert_eq!(members(), 2);
    drop((first, second));
    assert!(!folder.exists());
}
