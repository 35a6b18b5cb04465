//! Memory for each entry, as the growth of a fresh process, so the allocator's share counts too.

use std::hint::black_box;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::library::output;
use crate::machine::status_bytes;
use crate::report::{Bytes, Ratio, Table};
use crate::work::{self, number};

pub const NAME: &str = "footprint";
/// Has this program measure the one subject named after it.
pub const CHILD_FLAG: &str = "--footprint-of";

const ENTRIES: u64 = 1_000_000;

type Function = fn(u64) -> u64;

const SUBJECTS: [(&str, Function); 4] = [
    ("plain", plain),
    ("limited", limited),
    ("their-plain", their_plain),
    ("their-limited", their_limited),
];

#[chi::cached]
fn plain(key: u64) -> u64 {
    number(key)
}

#[chi::cached(max_entries = 1_000_000, expires_in = "1 hour")]
fn limited(key: u64) -> u64 {
    number(key)
}

#[cached::cached]
fn their_plain(key: u64) -> u64 {
    number(key)
}

/// With room to spare, because each shard has its own share of the limit.
#[cached::concurrent_cached(max_size = 1_020_000, ttl_secs = 3600)]
fn their_limited(key: u64) -> u64 {
    number(key)
}

pub fn measure() -> Result<Table> {
    eprintln!("measuring {NAME}");
    let mut table = Table::new(
        "Bytes an entry, for a million `u64` pairs",
        &["Options", "Peer", "chi", "The peer", "Ratio"],
    );
    for (options, peer, subject) in [
        ("no limits", "`#[cached]`", "plain"),
        ("limit and expiry", "`#[concurrent_cached]`", "limited"),
    ] {
        let ours = measure_in_child(subject)?;
        let theirs = measure_in_child(&format!("their-{subject}"))?;
        let ratio = Ratio(ours / theirs);
        table.add(&[&options, &peer, &Bytes(ours), &Bytes(theirs), &ratio]);
    }
    Ok(table)
}

fn measure_in_child(subject: &str) -> Result<f64> {
    let mut command = Command::new(std::env::current_exe()?);
    Ok(output(command.args([CHILD_FLAG, subject]))?
        .trim()
        .parse()?)
}

/// Prints the bytes for each entry of `subject`.
pub fn measure_here(subject: &str) -> Result<()> {
    let found = SUBJECTS.iter().find(|(name, _)| *name == subject);
    let (_, function) = found.with_context(|| format!("unknown subject `{subject}`"))?;
    let before = status_bytes("VmRSS")?;
    for key in (0..ENTRIES).chain(0..ENTRIES) {
        black_box(function(key));
    }
    ensure!(work::runs() == ENTRIES, "some entries were not kept");
    println!("{}", (status_bytes("VmRSS")? - before) / ENTRIES as f64);
    Ok(())
}
