//! The shared programs, under `chi`'s attribute.

#[path = "../../../shared/mod.rs"]
mod shared;

use chi::cached as library_cached;

fn main() -> std::process::ExitCode {
    shared::main()
}
