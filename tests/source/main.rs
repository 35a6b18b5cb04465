//! A cache in front of a data source.

mod faults;
#[cfg(target_os = "linux")]
mod processes;
mod races;
mod rig;
#[path = "../support/mod.rs"]
mod support;
mod through;
mod write_back;
