//! A pipeline over files, in which only what was made from a changed input runs again.
//!
//! Everything is kept on disk. Run it again to see the first stage hit, and then edit `amount` to
//! see what was made with it run once more.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

const REGIONS: [&str; 2] = ["north", "south"];

chi::config! {
    defaults { driver = "file", root_dir = folder().join("cache"), track = true }
}

fn folder() -> PathBuf {
    env::temp_dir().join("chi-pipeline")
}

fn read(name: &str) -> io::Result<String> {
    let path = folder().join(name);
    chi::depend_on_content(&path);
    fs::read_to_string(path)
}

#[chi::tracked]
fn amount(line: &str) -> Option<u64> {
    line.rsplit(',').next()?.trim().parse().ok()
}

#[chi::cached]
fn sales(region: &str) -> io::Result<Vec<u64>> {
    Ok(read(region)?.lines().filter_map(amount).collect())
}

#[chi::cached(tags = ["rates"])]
fn tax_percent() -> u64 {
    20
}

#[chi::cached]
fn total(region: &str) -> io::Result<u64> {
    Ok(sales(region)?.iter().sum::<u64>() * (100 + tax_percent()) / 100)
}

#[chi::cached]
fn report() -> io::Result<String> {
    let line = |region| Ok(format!("{region} {}", total(region)?));
    let lines: io::Result<Vec<_>> = REGIONS.into_iter().map(line).collect();
    Ok(lines?.join(", "))
}

/// Prints chi's reason for each miss.
struct Misses;

impl log::Log for Misses {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target() == "chi"
    }

    fn log(&self, record: &log::Record<'_>) {
        let line = record.args().to_string();
        let call = line.split_once(", get ").unwrap_or_default().1;
        if let Some((call, why)) = call.split_once(": miss ") {
            println!("  computing {call} {why}");
        }
    }

    fn flush(&self) {}
}

fn stage(title: &str) -> io::Result<()> {
    println!("{title}");
    println!("  = {}", report()?);
    Ok(())
}

fn write(folder: &Path, south: &str) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    fs::write(folder.join("north"), "tea, 30\nrice, 70\n")?;
    fs::write(folder.join("south"), south)
}

fn main() -> anyhow::Result<()> {
    log::set_logger(&Misses).map_err(|error| anyhow::anyhow!("{error}"))?;
    log::set_max_level(log::LevelFilter::Debug);

    write(&folder(), "salt, 50\n")?;
    stage("At the start")?;
    write(&folder(), "salt, 50\noil, 25\n")?;
    stage("With one file changed, and the other only written again")?;
    write(&folder(), "salt, 50\n")?;
    stage("With that file put back")?;
    chi::invalidate_tag("rates")?;
    stage("With new rates")?;
    stage("With nothing changed")?;
    Ok(())
}
