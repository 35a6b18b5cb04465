//! A cache in front of a data source.

mod awaited;
mod faults;
#[cfg(target_os = "linux")]
mod processes;
mod races;
mod rig;
mod rival;
#[path = "../support/mod.rs"]
mod support;
mod through;
mod waiting;
mod write_back;
