//! The behaviour suite, on each driver of the default build and on drivers of a user's own.

#![cfg_attr(
    target_family = "wasm",
    feature(custom_test_frameworks, test),
    test_runner(wasm::run)
)]

mod custom;
mod null;
#[cfg(not(target_family = "wasm"))]
mod slow;
#[cfg(target_family = "wasm")]
#[path = "../platforms/wasm.rs"]
mod wasm;

use chi::Cache;
use chi::testing::{Subject, behaviour_suite};

#[cfg(not(target_family = "wasm"))]
fn in_a_folder(builder: chi::CacheBuilder) -> Subject {
    let folder = tempfile::tempdir().unwrap();
    Subject::new(builder.root_dir(&folder)).keeping(folder)
}

mod memory {
    use super::*;

    behaviour_suite!(|| Subject::new(Cache::builder().driver("memory")).unshared());
}

mod global_memory {
    use super::*;

    behaviour_suite!(|| Subject::new(Cache::builder().driver("memory").global(true)));
}

mod raw_memory {
    use super::*;

    behaviour_suite!(|| Subject::new(Cache::builder().driver("raw_memory")).unshared());
}

#[cfg(not(target_family = "wasm"))]
mod file {
    use super::*;

    behaviour_suite!(|| in_a_folder(Cache::builder().driver("file")));
}

#[cfg(target_pointer_width = "64")]
mod mmap {
    use super::*;

    behaviour_suite!(|| in_a_folder(Cache::builder().driver("mmap").cache_size("2 MB")));
}

#[cfg(target_pointer_width = "64")]
mod shared_mem {
    use super::*;

    behaviour_suite!(|| in_a_folder(Cache::builder().driver("shared_mem").cache_size("1 MB")));
}
