//! Memory in front of another driver, against memory alone.

use anyhow::Result;

use crate::race::{Case, Entrant, Hits};
use crate::scratch::{folder, redis_url};
use crate::work::number;

pub const CASES: &[Case] = &[
    Case {
        name: "l1/file",
        title: "L1 hit in front of `file`",
        is_main: true,
        entrants: || against_memory(before_file),
    },
    Case {
        name: "l1/mmap",
        title: "L1 hit in front of `mmap`",
        is_main: true,
        entrants: || against_memory(before_mmap),
    },
    Case {
        name: "l1/redis",
        title: "L1 hit in front of `redis`",
        is_main: true,
        entrants: || redis_url().and_then(|_| against_memory(before_redis)),
    },
];

#[chi::cached]
fn in_memory(key: u64) -> u64 {
    number(key)
}

#[chi::cached(driver = "file", root_dir = folder("l1")?, l1_cache { driver = "memory" })]
fn before_file(key: u64) -> u64 {
    number(key)
}

#[chi::cached(driver = "mmap", root_dir = folder("l1")?, l1_cache { driver = "memory" })]
fn before_mmap(key: u64) -> u64 {
    number(key)
}

/// Its subscription outlives the server, which is no fault worth printing.
#[chi::cached(
    driver = "redis",
    url = redis_url()?,
    l1_cache { driver = "memory" },
    on_get_error = "ignore",
    on_set_error = "ignore"
)]
fn before_redis(key: u64) -> u64 {
    number(key)
}

fn against_memory(layered: impl Fn(u64) -> u64 + 'static) -> Result<Vec<Entrant>> {
    let hits = Hits::of(number);
    Ok(vec![
        hits.by("chi", layered)?,
        hits.by("chi's `memory`", in_memory)?,
    ])
}
