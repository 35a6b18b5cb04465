//! The `mmap` file's buckets and leases, under a store that stays open. The input is some calls,
//! and then edits to words.
#![no_main]

use std::sync::LazyLock;

use chi_fuzz::{Specimen, edit};

const PAGE_LEN: usize = 128;
const BUCKET_LEN: usize = 4096;
/// The rows after these are like them.
const LEASES_LEN: usize = 128;

static STORE: LazyLock<Specimen> = LazyLock::new(|| {
    let options = chi::Cache::builder().driver("mmap").buckets(1);
    Specimen::new(options.bucket_size(BUCKET_LEN).page_size(PAGE_LEN), 14)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&calls, edits)) = input.split_first_chunk() else {
        return;
    };
    let mut files = STORE.files.clone();
    for &change in edits.as_chunks().0 {
        edit(
            &mut files[0].1[PAGE_LEN..][..BUCKET_LEN + LEASES_LEN],
            change,
        );
    }
    STORE.question(&files, calls);
});
