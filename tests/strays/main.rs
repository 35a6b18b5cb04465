//! Inputs that are met on other threads and tasks, under `track_source!` and with no `Tracker`.
//!
//! Each test has functions and tags of its own, since the tests run side by side.

#![cfg(not(target_family = "wasm"))]

chi::track_source!();

#[path = "../support/mod.rs"]
mod support;

#[cfg(unix)]
mod forks;
mod kinds;
mod others;
mod pools;
mod rig;
mod tasks;
