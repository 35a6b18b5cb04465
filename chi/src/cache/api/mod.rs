//! The public calls of [`Cache`](super::Cache), grouped as CHI's manual groups them.

mod accessors;
mod asynchronous;
mod atomic;
mod basic;
mod inspect;
mod multi;
mod namespace;
mod raw;
mod size;
mod tags;

pub use accessors::SubcacheType;
