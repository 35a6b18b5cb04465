//! Hits on 100 MB of numbers, beside a hit on as many bytes.

use std::hint::black_box;

use anyhow::Result;
use serde::{Serialize, de::DeserializeOwned};

use crate::race::{Case, Entrant, Hits, time};
use crate::scratch::folder;
use crate::work::large;

pub const CASES: &[Case] = &[
    Case {
        name: "large/f32",
        title: "`file` hit, a 100 MB `Vec<f32>`",
        is_main: false,
        entrants: || beside_bytes(large::floats),
    },
    Case {
        name: "large/i64",
        title: "`file` hit, a 100 MB `Vec<i64>`",
        is_main: false,
        entrants: || beside_bytes(large::integers),
    },
    Case {
        name: "large/struct",
        title: "`file` hit, a struct with a 100 MB `Vec<f32>`",
        is_main: false,
        entrants: || beside_bytes(large::matrix),
    },
    Case {
        name: "large/nested",
        title: "`file` hit, a 100 MB `Vec<Vec<f32>>`, 768 in each",
        is_main: false,
        entrants: || beside_bytes(large::embeddings),
    },
];

fn beside_bytes<T>(make: fn(u64) -> T) -> Result<Vec<Entrant>>
where
    T: Serialize + DeserializeOwned + PartialEq + 'static,
{
    #[chi::cached(driver = "file", root_dir = folder("file")?, skip(make))]
    fn ours<T: Serialize + DeserializeOwned>(key: u64, make: fn(u64) -> T) -> T {
        make(key)
    }
    Ok(vec![
        hitting("chi", make, ours)?,
        hitting("chi, a `Vec<u8>`", large::bytes, ours)?,
    ])
}

type Make<T> = fn(u64) -> T;

fn hitting<T: PartialEq + 'static>(
    name: &'static str,
    make: Make<T>,
    cached: fn(u64, Make<T>) -> T,
) -> Result<Entrant> {
    Hits::among(1, make).warm(name, |key| cached(key, make))?;
    let hit = move || {
        drop(black_box(cached(0, make)));
        release_free_heap();
    };
    Ok(Entrant::hitting(name, move |batch| {
        time(|| (0..batch.calls).for_each(|_| hit()))
    }))
}

/// Or the small blocks that one entrant has freed would spare the other its page faults.
fn release_free_heap() {
    #[cfg(target_env = "gnu")]
    {
        // SAFETY: that is how glibc declares it, and it takes any number.
        unsafe extern "C" {
            safe fn malloc_trim(padding: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
