//! One memory-mapped file per namespace, shared by every process that opens it.
//!
//! `docs/format/mmap.md` describes the layout, the locks and what a crash costs.

mod geometry;

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[path = "linux/mod.rs"]
mod platform;
#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
#[path = "unsupported.rs"]
mod platform;

pub(crate) use geometry::check_geometry;
pub(crate) use platform::{open, open_shared_mem, stores};
