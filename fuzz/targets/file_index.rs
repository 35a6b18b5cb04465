//! The `file` driver's index. The input is some calls, and then edits.
#![no_main]

use std::sync::LazyLock;

use chi_fuzz::{Specimen, edit, seal_index};

const PAGE_LEN: usize = 2048;

static STORE: LazyLock<Specimen> = LazyLock::new(|| {
    let options = chi::Cache::builder().driver("file").depth(0);
    let store = Specimen::new(options.max_entries(38), 38).thinned_to(4);
    let (_, index) = store.files.last().expect("the index sorts last");
    assert!(index.len() > 3 * PAGE_LEN, "the index has two levels");
    store
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&calls, edits)) = input.split_first_chunk() else {
        return;
    };
    let mut files = STORE.files.clone();
    let (_, index) = files.last_mut().unwrap();
    for &[action, a, b, c, d] in edits.as_chunks().0 {
        match action % 4 {
            0 => index.truncate(u16::from_le_bytes([b, c]).into()),
            1 => edit(index, [a, b, c, d]),
            _ => {
                edit(index, [a, b, c, d]);
                seal_index(index);
            }
        }
    }
    STORE.question(&files, calls);
});
