//! Clean builds of a program with one cached function, offline and from this workspace's lock.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;

use crate::library::{LIBRARIES, cargo, output};
use crate::report::{Nanos, Table};
use crate::scratch::folder;

pub const NAME: &str = "build-time";

pub fn measure() -> Result<Table> {
    eprintln!("measuring {NAME}");
    let mut table = Table::new(
        "Building a program of one function",
        &["Library", "Crates", "Clean debug build"],
    );
    for library in LIBRARIES {
        let package = library.package();
        let name = format!("`{}`", library.0);
        table.add(&[&name, &count_crates(&package)?, &clean_build(&package)?]);
    }
    Ok(table)
}

fn clean_build(package: &str) -> Result<Nanos> {
    let target = tempfile::tempdir_in(folder("builds")?)?;
    let mut command = cargo("build");
    command.args(["--frozen", "--package", package, "--bin", package]);
    let start = Instant::now();
    output(command.arg("--target-dir").arg(target.path()))?;
    Ok(Nanos(start.elapsed().as_nanos() as f64))
}

/// The crates that are compiled, but for the program itself.
fn count_crates(package: &str) -> Result<usize> {
    let mut command = cargo("tree");
    command.args(["--frozen", "--package", package]);
    let tree = output(command.args(["--edges=normal,build", "--prefix=none"]))?;
    let crates = tree
        .lines()
        .skip(1)
        .map(|line| line.trim_end_matches(" (*)"));
    Ok(crates.collect::<BTreeSet<_>>().len())
}
