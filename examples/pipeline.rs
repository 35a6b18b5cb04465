//! A pipeline over files, in which only what was made from a changed input or edited code runs again.
//!
//! Everything is kept on disk, so a second run starts with a hit. Then edit the line in `clean` that has `trim()`,
//! say to `trim_start()`, and run `CHI_EXPLAIN=1 cargo run --example pipeline`. No attribute marks `clean`, but
//! the stages that can reach it run again, and `tax_percent` does not. Among other lines it prints:
//!
//! ```text
//! chi: miss in `pipeline::sales`: fn pipeline::clean changed
//! ```
//!
//! Undo the edit, and `sales` starts with hits: the results of its earlier version were kept.

use std::path::PathBuf;
use std::{env, fs, io};

use rayon::prelude::*;

chi::track_source!();

chi::config! {
    defaults { driver = "file", root_dir = folder().join("cache"), track = true }
}

const REGIONS: [&str; 2] = ["north", "south"];

fn folder() -> PathBuf {
    env::temp_dir().join("chi-pipeline")
}

fn read(name: &str) -> io::Result<String> {
    let path = folder().join(name);
    chi::depend_on_content(&path);
    fs::read_to_string(path)
}

fn clean(field: &str) -> &str {
    field.trim()
}

fn amount(line: &str) -> Option<u64> {
    clean(line.rsplit(',').next()?).parse().ok()
}

#[chi::cached]
fn sales(region: &str) -> io::Result<Vec<u64>> {
    println!("  reading the sales of the {region}");
    Ok(read(region)?.lines().filter_map(amount).collect())
}

#[chi::cached(tags = ["rates"])]
fn tax_percent() -> u64 {
    println!("  looking up the tax");
    20
}

#[chi::cached]
fn total(region: &str) -> io::Result<u64> {
    println!("  adding up the {region}");
    Ok(sales(region)?.iter().sum::<u64>() * (100 + tax_percent()) / 100)
}

/// What the regions read on rayon's threads is an input too.
#[chi::cached]
fn report() -> io::Result<String> {
    println!("  writing the report");
    let line = |region: &&str| Ok(format!("{region} {}", total(region)?));
    let lines: io::Result<Vec<_>> = REGIONS.par_iter().map(line).collect();
    Ok(lines?.join(", "))
}

fn stage(title: &str) -> io::Result<()> {
    println!("{title}");
    println!("  = {}", report()?);
    Ok(())
}

fn write(south: &str) -> io::Result<()> {
    fs::create_dir_all(folder())?;
    fs::write(folder().join("north"), "tea, 30\nrice, 70\n")?;
    fs::write(folder().join("south"), south)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    write("salt, 50\n")?;
    stage("At the start")?;
    write("salt, 50\noil, 25\n")?;
    stage("With one file changed, and the other only written again")?;
    write("salt, 50\n")?;
    stage("With that file put back")?;
    chi::invalidate_tag("rates")?;
    stage("With new rates")?;
    stage("With nothing changed")?;
    Ok(())
}
