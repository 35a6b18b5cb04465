//! Tags and dependencies. `chi::invalidate_tag` reaches every function here, so each test has tags
//! of its own, and stores that fail are in child processes.

#[path = "../support/mod.rs"]
mod support;

mod ages;
mod backlog;
mod functions;
mod growth;
mod leaseless;
mod model;
mod outside;
mod processes;
mod races;
mod rig;
mod stores;
mod tasks;
mod track;
