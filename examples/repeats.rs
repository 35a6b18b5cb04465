//! Finds the files in a folder that repeat themselves most, and remembers each answer on disk.
//!
//! `cargo run --example repeats [FOLDER]`. The first run is slow and the second is all hits. Edit
//! or touch a file, and only that one is analysed again.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;
use std::{fs, io};

use chi::cached;
use serde::{Deserialize, Serialize};

/// Shorter passages repeat by chance.
const SHORTEST: usize = 40;
/// Passages are compared no further than this, so that a file of one repeated byte stays tractable.
const LONGEST: usize = 2000;
/// Larger files are left out.
const MAX_FILE_SIZE: u64 = 8 << 20;

#[derive(Serialize, Deserialize)]
struct Repeats {
    bytes: usize,
    /// The bytes that lie in a passage which occurs more than once.
    repeated: usize,
    longest: usize,
}

/// Sorts every suffix of the file, which puts the copies of each passage side by side.
#[cached(ns = "repeats", driver = "file", watch = path, expires_in = "30 days")]
fn analyse(path: &Path) -> io::Result<Repeats> {
    let text = fs::read(path)?;
    let passage = |start: usize| &text[start..text.len().min(start + LONGEST)];
    let mut starts: Vec<_> = (0..text.len()).collect();
    starts.sort_by_key(|&start| passage(start));

    let (mut is_repeated, mut longest) = (vec![false; text.len()], 0);
    for pair in starts.windows(2) {
        let (first, second) = (passage(pair[0]), passage(pair[1]));
        let shared = first.iter().zip(second).take_while(|(a, b)| a == b).count();
        if shared >= SHORTEST {
            pair.iter()
                .for_each(|&start| is_repeated[start..start + shared].fill(true));
            longest = longest.max(shared);
        }
    }
    let repeated = is_repeated.iter().filter(|&&is| is).count();
    Ok(Repeats {
        bytes: text.len(),
        repeated,
        longest,
    })
}

/// Adds the files under `folder`, but none that is hidden, linked or built.
fn collect(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (name, path, found) = (entry.file_name(), entry.path(), entry.metadata()?);
        if name.to_string_lossy().starts_with('.') || name == "target" {
            continue;
        }
        if found.is_dir() {
            collect(&path, files).unwrap_or_else(|error| eprintln!("skipped {path:?}: {error}"));
        } else if found.is_file() && found.len() <= MAX_FILE_SIZE {
            files.push(path);
        }
    }
    Ok(())
}

fn report(folder: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let (folder, mut files) = (folder.canonicalize()?, Vec::new());
    collect(&folder, &mut files)?;
    files.sort();

    let (start, mut results) = (Instant::now(), Vec::new());
    for path in &files {
        match analyse(path) {
            Ok(repeats) => results.push((path.strip_prefix(&folder)?, repeats)),
            Err(error) => eprintln!("skipped {path:?}: {error}"),
        }
    }
    let took = start.elapsed();

    results.sort_by_key(|(_, repeats)| std::cmp::Reverse(repeats.repeated));
    println!("{:>9} {:>9} {:>8}  file", "bytes", "repeated", "longest");
    for (
        path,
        Repeats {
            bytes,
            repeated,
            longest,
        },
    ) in results.iter().take(10)
    {
        println!(
            "{bytes:>9} {repeated:>9} {longest:>8}  {}",
            path.to_string_lossy().escape_debug()
        );
    }
    let stats = chi::cache("repeats")?.stats();
    println!(
        "\n{} files in {took:.1?}: hits {}, misses {}",
        files.len(),
        stats.hits,
        stats.misses()
    );
    Ok(())
}

fn main() -> ExitCode {
    let folder = std::env::args_os()
        .nth(1)
        .map_or(env!("CARGO_MANIFEST_DIR").into(), PathBuf::from);
    match report(&folder) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cannot analyse {folder:?}: {error}");
            ExitCode::FAILURE
        }
    }
}
