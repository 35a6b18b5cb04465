//! Opening an `mmap` file. The input is some calls, a length to cut the file to, and then edits to
//! the two copies of its header and to its namespace.
#![no_main]

use std::sync::LazyLock;

use chi_fuzz::{Specimen, edit, seal};

const HEADER_LEN: usize = 72;

static STORE: LazyLock<Specimen> = LazyLock::new(|| {
    let options = chi::Cache::builder().driver("mmap");
    Specimen::new(options.buckets(1).bucket_size("1k").page_size(128), 3)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&calls, input)) = input.split_first_chunk() else {
        return;
    };
    let Some((&[forge, low, high], edits)) = input.split_first_chunk() else {
        return;
    };
    let mut files = STORE.files.clone();
    let (sound, bytes) = (&STORE.files[0].1, &mut files[0].1);
    for &change in edits.as_chunks::<4>().0 {
        let part = match change[2] % 2 {
            0 => &mut bytes[..HEADER_LEN + 8],
            _ => &mut bytes[sound.len() - HEADER_LEN..],
        };
        edit(part, change);
    }
    // A header that passes is believed, and the file grown to fit. So its sizes are kept small.
    let is_small = |word: &[u8; 8]| u64::from_le_bytes(*word) <= 8192;
    let sizes = bytes[24..56].as_chunks().0;
    if forge % 2 == 1 && sizes.iter().all(is_small) && u64::from_le_bytes(sizes[0]) <= 8 {
        seal(&mut bytes[..HEADER_LEN]);
    }
    // What does not start as chi's file of this version is left alone.
    let may_be_refused = bytes[..HEADER_LEN] != sound[..HEADER_LEN];
    bytes.truncate(u16::from_le_bytes([low, high]).into());
    STORE.question_anew(&files, calls, may_be_refused);
});
