//! Entries with tags, against the same without, and many entries against few.

use std::hint::black_box;

use anyhow::Result;
use chi::{Cache, SetOptions};

use crate::race::{Case, Entrant, Hits, time};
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
                cache.compute(key - 1, (), || 0);
            }
            number(key)
        })
    }))
}
