//! The behaviour suite, on each driver of the default build and on drivers of a user's own.

mod custom;
mod null;
mod slow;

use chi::testing::{Subject, behaviour_suite};
use chi::{Cache, CacheBuilder};

fn in_a_folder(builder: CacheBuilder) -> Subject {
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

mod file {
    use super::*;

    behaviour_suite!(|| in_a_folder(Cache::builder().driver("file")));
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod mmap {
    use super::*;

    behaviour_suite!(|| in_a_folder(Cache::builder().driver("mmap").cache_size("2 MB")));
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod shared_mem {
    use super::*;

    behaviour_suite!(|| in_a_folder(Cache::builder().driver("shared_mem").cache_size("1 MB")));
}
