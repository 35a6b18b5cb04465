//! The memory and the disk that a 100 MB argument or result takes on `file`. Each call has a fresh
//! process, whose peak is then its own.

use std::hint::black_box;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::{Serialize, de::DeserializeOwned};

use crate::library::output;
use crate::machine::status_bytes;
use crate::report::{Ratio, Table};
use crate::scratch::folder;
use crate::work::{self, large};

pub const NAME: &str = "large/room";
/// Has this program make the one call named after it.
pub const CHILD_FLAG: &str = "--peak-of";

/// Makes a call, and returns the bytes by which the process grew at its peak.
type Call = fn() -> Result<f64>;

const CALLS: [(&str, Call); 5] = [
    ("An argument, `&[f32]`", argument),
    ("A result, `Vec<f32>`", || result(large::floats)),
    ("A result, `Vec<i64>`", || result(large::integers)),
    ("A result, a struct with a `Vec<f32>`", || {
        result(large::matrix)
    }),
    ("A result, `Vec<Vec<f32>>`, 768 in each", || {
        result(large::embeddings)
    }),
];

fn argument() -> Result<f64> {
    #[chi::cached(driver = "file")]
    fn count(numbers: &[f32]) -> u64 {
        work::number(numbers.len() as u64)
    }
    let numbers = large::floats(0);
    growth(|| count(&numbers))
}

fn result<T: Serialize + DeserializeOwned>(make: fn(u64) -> T) -> Result<f64> {
    #[chi::cached(driver = "file", skip(make))]
    fn made<T: Serialize + DeserializeOwned>(make: fn(u64) -> T) -> T {
        make(0)
    }
    growth(|| made(make))
}

/// Fails unless the call is a miss in an empty store, and else a hit.
fn growth<T>(call: impl FnOnce() -> T) -> Result<f64> {
    let root = std::env::var_os("CHI_CACHE_DIR").context("no store is named")?;
    let runs = work::runs() + u64::from(bytes_in(root.as_ref())? == 0);
    let before = status_bytes("VmRSS")?;
    black_box(call());
    ensure!(work::runs() == runs, "the entry was not kept");
    Ok(status_bytes("VmHWM")? - before)
}

pub fn measure() -> Result<Table> {
    eprintln!("measuring {NAME}");
    let mut table = Table::new(
        "Room for 100 MB on `file`, over that size",
        &["What", "Peak on a miss", "Peak on a hit", "On disk"],
    );
    let share = |bytes: f64| Ratio(bytes / large::SIZE as f64);
    for (number, (title, _)) in CALLS.iter().enumerate() {
        let root = folder(&format!("large-{number}"))?;
        let mut child = Command::new(std::env::current_exe()?);
        child.args([CHILD_FLAG, title]).env("CHI_CACHE_DIR", &root);
        let mut peak = || anyhow::Ok(share(output(&mut child)?.trim().parse()?));
        table.add(&[title, &peak()?, &peak()?, &share(bytes_in(&root)? as f64)]);
        std::fs::remove_dir_all(root)?;
    }
    Ok(table)
}

/// Prints the peak of the call with this title.
pub fn measure_here(title: &str) -> Result<()> {
    let found = CALLS.iter().find(|(own, _)| *own == title);
    let (_, call) = found.with_context(|| format!("unknown call `{title}`"))?;
    println!("{}", call()?);
    Ok(())
}

fn bytes_in(path: &Path) -> Result<u64> {
    match path.read_dir() {
        Ok(children) => children.map(|child| bytes_in(&child?.path())).sum(),
        Err(_) => Ok(path.metadata()?.len()),
    }
}
