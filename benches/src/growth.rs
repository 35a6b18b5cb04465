//! What a hit and an evicting write cost as a cache grows, and the longest that any write takes.

use std::hint::black_box;
use std::ops::RangeFrom;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::race::{Batch, Spread, time};
use crate::report::{Nanos, Table};
use crate::scratch::folder;
use crate::work::{self, number};

pub struct Store {
    pub name: &'static str,
    driver: &'static str,
    /// The calls in one timed round.
    calls: u64,
    sizes: [Subject; 3],
    /// The largest size takes minutes and gigabytes, so it is measured only on request.
    is_costly: bool,
}

/// A cached function whose cache has room for `entries`.
struct Subject {
    entries: u64,
    call: fn(u64) -> u64,
    cache: fn() -> chi::Cache,
}

/// A subject of each size. The options can read that size as `ENTRIES`.
macro_rules! sizes {
    ($($options:tt)*) => {[
        subject!(10_000, $($options)*),
        subject!(100_000, $($options)*),
        subject!(1_000_000, $($options)*),
    ]};
}

macro_rules! subject {
    ($entries:literal, $($options:tt)*) => {{
        const ENTRIES: u64 = $entries;
        #[chi::cached(controls, $($options)*)]
        fn call(key: u64) -> u64 {
            number(key)
        }
        Subject { entries: ENTRIES, call, cache: call_cache }
    }};
}

/// An `mmap` file is limited in bytes. This many an entry leave its fullest bucket some room.
const MMAP_BYTES: u64 = 256;

pub static STORES: [Store; 3] = [
    Store {
        name: "growth/memory",
        driver: "`memory`",
        calls: 200_000,
        sizes: sizes!(max_entries = ENTRIES),
        is_costly: false,
    },
    Store {
        name: "growth/mmap",
        driver: "`mmap`",
        calls: 50_000,
        sizes: sizes!(
            driver = "mmap",
            root_dir = folder("growth")?,
            cache_size = ENTRIES * MMAP_BYTES
        ),
        is_costly: false,
    },
    Store {
        name: "growth/file",
        driver: "`file`",
        calls: 2_000,
        sizes: sizes!(
            driver = "file",
            root_dir = folder("growth")?,
            max_entries = ENTRIES
        ),
        is_costly: true,
    },
];

const ROUNDS: u64 = 7;

pub fn measure(stores: &[&Store], is_quick: bool, is_large: bool) -> Result<Table> {
    let mut table = Table::new(
        "Growth",
        &[
            "Driver",
            "Entries",
            "Hit",
            "Evicting write",
            "Longest write",
        ],
    );
    for store in stores {
        let sizes = store.sizes.len() - usize::from(store.is_costly && !is_large);
        for subject in &store.sizes[..if is_quick { 1 } else { sizes }] {
            eprintln!("measuring {} at {}", store.name, subject.entries);
            let [hit, write, longest] = Trial::run(subject, store.calls).context(store.name)?;
            table.add(&[&store.driver, &subject.entries, &hit, &write, &longest]);
        }
    }
    Ok(table)
}

struct Trial<'a> {
    subject: &'a Subject,
    unseen: RangeFrom<u64>,
    longest_write: Duration,
}

impl<'a> Trial<'a> {
    /// A hit, an evicting write and the longest write.
    fn run(subject: &'a Subject, calls: u64) -> Result<[Nanos; 3]> {
        let mut trial = Self {
            subject,
            unseen: 0..,
            longest_write: Duration::ZERO,
        };
        trial.write_watching(subject.entries);
        let hit = median(calls, |batch| trial.hit(batch))?;
        trial.overflow(calls)?;
        let write = median(calls, |batch| Ok(trial.write(batch.calls)))?;
        Ok([hit, write, Nanos(trial.longest_write.as_nanos() as f64)])
    }

    /// Hits anywhere in the cache.
    fn hit(&self, batch: Batch) -> Result<Duration> {
        let Subject { entries, call, .. } = *self.subject;
        let before = work::runs();
        let took = time(|| batch.keys(entries).for_each(|key| _ = black_box(call(key))));
        ensure!(work::runs() == before, "some entries were not kept");
        Ok(took)
    }

    /// Writes until the cache discards about as many entries as it takes.
    fn overflow(&mut self, calls: u64) -> Result<()> {
        let cache = (self.subject.cache)();
        while self.unseen.start < 10 * self.subject.entries.max(calls) {
            let before = cache.stats().evictions;
            self.write_watching(calls);
            if cache.stats().evictions - before >= calls * 9 / 10 {
                return Ok(());
            }
        }
        bail!("the cache does not evict")
    }

    fn write(&mut self, calls: u64) -> Duration {
        let keys = self.unseen.by_ref().take(calls as usize);
        time(|| keys.for_each(|key| _ = black_box((self.subject.call)(key))))
    }

    /// Times each write by itself. The very first opens the cache, and is left out.
    fn write_watching(&mut self, calls: u64) {
        for _ in 0..calls {
            let is_first = self.unseen.start == 0;
            let took = self.write(1);
            if !is_first {
                self.longest_write = self.longest_write.max(took);
            }
        }
    }
}

/// The time of one call in the median round.
fn median(calls: u64, mut round: impl FnMut(Batch) -> Result<Duration>) -> Result<Nanos> {
    let each = |seed| Ok(round(Batch { calls, seed })?.as_nanos() as f64 / calls as f64);
    let rounds = (0..ROUNDS).map(each).collect::<Result<_>>()?;
    Ok(Nanos(Spread::of(rounds).median))
}
