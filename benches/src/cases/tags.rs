//! Entries with tags, against the same without, and invalidations at scale, against a single one.

use std::hint::black_box;
use std::io::{self, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use chi::{Cache, SetOptions};

use crate::race::{Case, Entrant, HOT_KEYS, Hits, time};
use crate::scratch::redis_url;
use crate::work::number;

pub const CASES: &[Case] = &[
    Case {
        name: "tags/memory",
        title: "Memory hit with three tags",
        is_main: false,
        entrants: || against_plain(tagged, plain),
    },
    Case {
        name: "tags/redis",
        title: "`redis` hit with twenty tags",
        is_main: false,
        entrants: || redis_url().and_then(|_| against_plain(tagged_on_redis, plain_on_redis)),
    },
    Case {
        name: "tags/invalidate",
        title: "`invalidate_tag` on a million entries",
        is_main: false,
        entrants: || {
            Ok(vec![
                invalidating("chi", 1_000_000)?,
                invalidating("chi, on ten", 10)?,
            ])
        },
    },
    Case {
        name: "tags/busy",
        title: "Tagged L1 hit on `redis`, beside 50 invalidations a second by another process",
        is_main: false,
        entrants: beside_another_process,
    },
    Case {
        name: "tags/batch",
        title: "`invalidate_tags` of 500 on `redis`",
        is_main: false,
        entrants: || {
            Ok(vec![
                on_redis("chi", 1, 500)?,
                on_redis("chi, of one", 1, 1)?,
            ])
        },
    },
    Case {
        name: "tags/together",
        title: "`invalidate_tag` on `redis`, as one of 32 threads waits for it",
        is_main: false,
        entrants: || Ok(vec![on_redis("chi", 32, 1)?, on_redis("chi, alone", 1, 1)?]),
    },
    Case {
        name: "tags/chain",
        title: "A call in a chain of 50,000 that each add a tag",
        is_main: false,
        entrants: || {
            Ok(vec![
                chained("chi", 50_000)?,
                chained("chi, in chains of 500", 500)?,
            ])
        },
    },
];

#[chi::cached]
fn plain(key: u64) -> u64 {
    number(key)
}

#[chi::cached(tags = [("user", key), ("team", key / 10), "users"])]
fn tagged(key: u64) -> u64 {
    number(key)
}

#[chi::cached(driver = "redis", url = redis_url()?)]
fn plain_on_redis(key: u64) -> u64 {
    number(key)
}

#[chi::cached(driver = "redis", url = redis_url()?)]
fn tagged_on_redis(key: u64) -> u64 {
    (0..20).for_each(|part| chi::tag((key, part)));
    number(key)
}

/// Its subscription outlives the server, which is no fault worth printing.
#[chi::cached(
    driver = "redis",
    url = redis_url()?,
    l1_cache { driver = "memory" },
    on_get_error = "ignore",
    tags = [("user", key), ("team", key / 10), "users"],
)]
fn tagged_in_l1(key: u64) -> u64 {
    number(key)
}

/// The argument that makes this program the other process. The server's address follows it.
pub const WRITER_FLAG: &str = "--invalidate-on";

/// For each line of its input, invalidates a new tag, and then one every 20 ms until the next line.
pub fn invalidate_on_demand(url: &str) -> Result<()> {
    let (caches, (sender, lines)) = (
        [Cache::builder().driver("redis").url(url).build()?],
        mpsc::channel(),
    );
    thread::spawn(move || io::stdin().lines().try_for_each(|_| sender.send(())));
    let mut sessions = 0_u64..;
    while lines.recv().is_ok() {
        for session in sessions.by_ref() {
            Cache::invalidate_tag_in_each(&caches, ("session", session))?;
            if lines.recv_timeout(Duration::from_millis(20)) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        }
    }
    Ok(())
}

fn beside_another_process() -> Result<Vec<Entrant>> {
    let mut command = Command::new(std::env::current_exe()?);
    let mut writer = command
        .args([WRITER_FLAG, &redis_url()?])
        .stdin(Stdio::piped())
        .spawn()?;
    let mut orders = writer.stdin.take().context("the writer has no input")?;
    thread::spawn(move || writer.wait());
    let alone = Hits::of(number).by("chi, beside none", tagged_in_l1)?;
    let beside = Entrant::hitting("chi", move |batch| {
        writeln!(orders).expect("the writer is running");
        let took = time(|| {
            batch
                .keys(HOT_KEYS)
                .for_each(|key| _ = black_box(tagged_in_l1(key)))
        });
        writeln!(orders).expect("the writer is running");
        took
    });
    Ok(vec![beside, alone])
}

/// Each of the `threads` makes all the calls of a batch, and each call invalidates this many `tags`.
fn on_redis(name: &'static str, threads: u64, tags: u64) -> Result<Entrant> {
    let cache = Cache::builder()
        .driver("redis")
        .url(redis_url()?)
        .timeout("10 s")
        .build()?;
    Ok(Entrant::hitting(name, move |batch| {
        let invalidate = |thread| {
            for key in batch.keys(HOT_KEYS) {
                let tags = (0..tags).map(|tag| (thread, key % 100, tag));
                cache.invalidate_tags(tags).expect("the server is up");
            }
        };
        time(|| {
            thread::scope(|scope| {
                (0..threads).for_each(|it| _ = scope.spawn(move || invalidate(it)))
            })
        })
    }))
}

fn against_plain(
    tagged: impl Fn(u64) -> u64 + 'static,
    plain: impl Fn(u64) -> u64 + 'static,
) -> Result<Vec<Entrant>> {
    let hits = Hits::of(number);
    Ok(vec![
        hits.by("chi", tagged)?,
        hits.by("chi, without tags", plain)?,
    ])
}

fn invalidating(name: &'static str, entries: u64) -> Result<Entrant> {
    let (cache, options) = (Cache::builder().build()?, SetOptions::new().tag("all"));
    (0..entries).try_for_each(|key| cache.set_with(key, key, &options))?;
    Ok(Entrant::hitting(name, move |batch| {
        time(|| (0..batch.calls).for_each(|_| _ = black_box(cache.invalidate_tag("all"))))
    }))
}

/// Each call adds a link, which hits the one before it.
fn chained(name: &'static str, length: u64) -> Result<Entrant> {
    let cache = Cache::builder().max_entries(1000).build()?;
    Ok(Entrant::missing(name, 0, move |key| {
        cache.compute(key, (), || {
            chi::tag((length, key));
            if key % length != 0 {
                cache.compute(key - 1, (), || 0_u64);
            }
            number(key)
        })
    }))
}
