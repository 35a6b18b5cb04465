//! The `file` driver's index. The input is some calls, and then edits.
#![no_main]

use std::sync::LazyLock;

use chi_fuzz::{Specimen, edit, seal};

const INDEX_HEADER_LEN: usize = 56;
const PAGE_LEN: usize = 2048;
const ROW_LEN: usize = 56;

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

fn seal_index(bytes: &mut [u8]) {
    for (number, page) in bytes.as_chunks_mut::<PAGE_LEN>().0.iter_mut().enumerate() {
        let len = match number {
            0 => INDEX_HEADER_LEN,
            _ => 16 + usize::from(page[8]) * ROW_LEN + 8,
        };
        seal(&mut page[..len.min(PAGE_LEN)]);
    }
}
