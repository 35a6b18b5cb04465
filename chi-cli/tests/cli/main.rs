//! The real binary, on caches that the library wrote.

mod changing;
mod config;
mod damage;
mod looking;
mod rig;
mod stats;
mod tags;
mod versions;
