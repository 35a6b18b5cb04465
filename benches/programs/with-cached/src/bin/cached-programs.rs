//! The shared programs, under `cached`'s attribute.

#[path = "../../../shared/mod.rs"]
mod shared;

use cached::cached as library_cached;

fn main() -> std::process::ExitCode {
    shared::main()
}
