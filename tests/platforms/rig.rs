//! A count of runs, and the faults that were reported.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::sync::Mutex;

use crate::support::Runs;

pub static RUNS: Runs = Runs::new();
static FAULTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

chi::config! {
    defaults { on_get_error = note, on_set_error = note }
}

fn note(fault: &chi::Error) {
    FAULTS.lock().unwrap().push(format!("{fault:#}"));
}

/// Takes the faults that were reported, each of which must say `words`, and counts them.
#[track_caller]
pub fn faults_saying(words: &str) -> usize {
    let faults = std::mem::take(&mut *FAULTS.lock().unwrap());
    assert!(faults.iter().all(|it| it.contains(words)), "{faults:?}");
    faults.len()
}

#[track_caller]
pub fn assert_no_fault() {
    assert_eq!(*FAULTS.lock().unwrap(), [""; 0]);
}
