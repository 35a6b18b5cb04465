//! The cache runtime: whatever does not depend on the driver.

mod bare;
mod calls;
mod config;
mod encoding;
mod expiry;
mod faults;
mod helpers;
mod policy_data;
mod probe;
mod races;
mod root;
mod settings;
mod size;
mod spellings;
mod stats;
mod subcaches;
#[path = "../support/mod.rs"]
mod support;
#[cfg(any(feature = "metrics", feature = "tracing"))]
mod telemetry;
mod toml;
mod waiting;
