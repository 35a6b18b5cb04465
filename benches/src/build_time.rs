//! Clean builds of a program with one cached function, offline and from this workspace's lock.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::race::Spread;
use crate::report::{Nanos, Table};
use crate::scratch::folder;

pub const NAME: &str = "build-time";

/// Each library, and the package under `build-time/` that uses it.
const PROGRAMS: [(&str, &str); 2] = [("chi", "with-chi"), ("`cached`", "with-cached")];

pub fn measure(is_quick: bool) -> Result<Table> {
    eprintln!("measuring {NAME}");
    let mut times = PROGRAMS.map(|_| Vec::new());
    for _ in 0..if is_quick { 1 } else { 3 } {
        for ((_, package), times) in PROGRAMS.iter().zip(&mut times) {
            times.push(clean_build(package)?);
        }
    }
    let mut table = Table::new(
        "Building a program of one function",
        &["Library", "Crates", "Clean debug build"],
    );
    for ((library, package), times) in PROGRAMS.iter().zip(times) {
        let median = Nanos(Spread::of(times).median);
        table.add(&[library, &count_crates(package)?, &median]);
    }
    Ok(table)
}

/// The nanoseconds that it takes.
fn clean_build(package: &str) -> Result<f64> {
    let target = tempfile::tempdir_in(folder("builds")?)?;
    let start = Instant::now();
    output(
        cargo("build", package)
            .arg("--target-dir")
            .arg(target.path()),
    )?;
    Ok(start.elapsed().as_nanos() as f64)
}

/// The crates that are compiled, but for the program itself.
fn count_crates(package: &str) -> Result<usize> {
    let tree = output(cargo("tree", package).args(["--edges=normal,build", "--prefix=none"]))?;
    let crates = tree
        .lines()
        .skip(1)
        .map(|line| line.trim_end_matches(" (*)"));
    Ok(crates.collect::<BTreeSet<_>>().len())
}

fn cargo(subcommand: &str, package: &str) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command
        .args([subcommand, "--frozen", "--package", package])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        // Or rustup would obey the toolchain file that `cached` ships in its package.
        .envs(option_env!("RUSTUP_TOOLCHAIN").map(|name| ("RUSTUP_TOOLCHAIN", name)))
        // A compiler cache would make the build anything but clean.
        .env("RUSTC_WRAPPER", "");
    command
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "cargo failed: {complaint}");
    Ok(String::from_utf8(output.stdout)?)
}
