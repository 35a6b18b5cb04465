//! The races. Each has functions of its own, so that none inherits another's cache.

mod batches;
mod file;
mod l1;
mod large;
mod load;
mod memory;
mod mmap;
mod redis;
pub mod tags;

use crate::race::Case;

pub fn all() -> impl Iterator<Item = &'static Case> {
    let groups = [
        memory::CASES,
        mmap::CASES,
        file::CASES,
        redis::CASES,
        load::CASES,
        l1::CASES,
        tags::CASES,
        batches::CASES,
        large::CASES,
    ];
    groups.into_iter().flatten()
}
