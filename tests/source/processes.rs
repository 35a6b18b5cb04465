//! Write-back on one mapped file, from several processes.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use chi::Cache;
use chi::source::{ReadThrough, Reading, Source};

use crate::rival::run_until_it_waits;
use crate::support::{Child, listen, role, say};

/// A file to which each write adds a line, so that its order can be checked.
struct Journal {
    path: PathBuf,
    /// Each write waits for the parent's word.
    is_slow: bool,
}

impl Journal {
    fn history(&self, key: u32) -> Vec<u32> {
        let text = fs::read_to_string(&self.path).unwrap_or_default();
        let prefix = format!("{key}=");
        let value = |line: &str| line.strip_prefix(&prefix)?.strip_suffix(';')?.parse().ok();
        text.lines().filter_map(value).collect()
    }
}

impl Source for Journal {
    type Key = u32;
    type Value = u32;
    type Error = io::Error;

    fn read(&self, key: &u32) -> io::Result<Reading<u32>> {
        Ok(self.history(*key).pop().into())
    }

    fn write(&self, key: &u32, value: &u32) -> io::Result<()> {
        if self.is_slow {
            say("writing");
            listen();
        }
        let mut file = OpenOptions::new()
            .create(true)
            .append(true)
            .open(&self.path)?;
        file.write_all(format!("\n{key}={value};").as_bytes())
    }
}

fn open(folder: &Path, is_slow: bool) -> ReadThrough<Journal> {
    let cache = Cache::builder()
        .driver("mmap")
        .root_dir(folder)
        .buckets(1)
        .bucket_size(4096);
    let cache = cache.on_get_error("ignore").build().unwrap();
    let path = folder.join("journal");
    ReadThrough::new(cache, Journal { path, is_slow })
        .write_back()
        .unwrap()
}

fn start(role: &str, folder: &Path) -> Child {
    Child::start(role, |command| command.current_dir(folder))
}

fn flush_slowly() {
    let layer = open(Path::new("."), true);
    layer.write(&1, &1).unwrap();
    layer.flush().unwrap();
}

#[test]
fn an_entry_stays_dirty_when_its_flusher_is_killed() {
    if role().is_some() {
        return flush_slowly();
    }
    let folder = tempfile::tempdir().unwrap();
    let mut child = start("flusher", folder.path());
    child.hear().unwrap();
    drop(child);
    let layer = open(folder.path(), false);
    assert_eq!(layer.read(&1).unwrap(), Some(1));
    layer.flush().unwrap();
    assert_eq!(layer.source().history(1), [1]);
}

#[test]
fn a_slow_flush_does_not_undo_another_processs_even_across_a_clear() {
    if role().is_some() {
        return flush_slowly();
    }
    let folder = tempfile::tempdir().unwrap();
    let mut child = start("flusher", folder.path());
    child.hear().unwrap();
    let layer = &open(folder.path(), false);
    std::thread::scope(|scope| {
        run_until_it_waits(scope, || {
            layer.cache().clear().unwrap();
            layer.write(&1, &2).unwrap();
            layer.flush().unwrap();
        });
        child.finish();
    });
    assert_eq!(layer.source().history(1), [1, 2]);
}

#[test]
fn writers_killed_at_random_lose_no_write_that_returned() {
    const WRITERS: u32 = 3;
    /// For each writer. Together they are more than the bucket holds.
    const KEYS: u32 = 12;
    let key_of = |writer: u32, step: u32| writer * KEYS + step % KEYS;

    if let Some(role) = role() {
        let (writer, first) = role.split_once(' ').unwrap();
        let layer = open(Path::new("."), false);
        for step in first.parse().unwrap().. {
            layer
                .write(&key_of(writer.parse().unwrap(), step), &step)
                .unwrap();
            say(step);
            if step % 50 == 0 {
                layer.flush().unwrap();
            }
        }
    }

    let rounds = std::env::var("CHI_TRIALS").map_or(8, |rounds| rounds.parse().unwrap());
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(5));
    let layer = open(folder.path(), false);
    let mut next = [0; WRITERS as usize];
    for _ in 0..rounds {
        let begin = |(writer, step)| start(&format!("{writer} {step}"), folder.path());
        let children: Vec<_> = next.iter().enumerate().map(begin).collect();
        for (mut child, next) in children.into_iter().zip(&mut next) {
            let heard = std::iter::from_fn(|| child.hear()).nth(rng.usize(KEYS as usize..80));
            *next = heard.unwrap().parse::<u32>().unwrap() + 1;
        }
        layer.flush().unwrap();
        let history = |writer, step| layer.source().history(key_of(writer, step));
        for (writer, next) in (0..).zip(&mut next) {
            // A writer runs on until the kill, and every write before its last has returned.
            let last = (0..KEYS)
                .flat_map(|step| history(writer, step))
                .max()
                .unwrap();
            assert!(last + 1 >= *next, "writes after {last} are lost");
            *next = last + 1;
            for step in *next - KEYS..*next {
                let history = history(writer, step);
                assert!(
                    history.is_sorted() && history.last() == Some(&step),
                    "{step}: {history:?}"
                );
                assert_eq!(layer.read(&key_of(writer, step)).unwrap(), Some(step));
            }
        }
        fs::write(&layer.source().path, "").unwrap();
    }
}
