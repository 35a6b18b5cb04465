//! The `file` driver's envelopes and index. The input is edits, each with the file it is for.
#![no_main]

use std::sync::LazyLock;

use chi_fuzz::{Specimen, edit, seal};

const TRAILER_LEN: usize = 80;
const INDEX_HEADER_LEN: usize = 56;
const PAGE_LEN: usize = 2048;
const ROW_LEN: usize = 56;

// Enough keys for an index of two levels.
static STORE: LazyLock<Specimen> = LazyLock::new(|| {
    Specimen::new(
        chi::Cache::builder()
            .driver("file")
            .depth(0)
            .max_entries(38),
        38,
    )
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut files = STORE.files.clone();
    for &[which, action, a, b, c, d] in input.as_chunks().0 {
        // The index sorts last, and gets most of the edits.
        let number = usize::from(which).min(files.len() - 1);
        let is_index = number == files.len() - 1;
        let bytes = &mut files[number].1;
        let is_sound = *bytes == STORE.files[number].1;
        match action % 4 {
            0 => bytes.truncate(u16::from_le_bytes([b, c]).into()),
            1 => edit(bytes, [a, b, c, d]),
            _ if is_index => {
                edit(bytes, [a, b, c, d]);
                seal_index(bytes);
            }
            // Sealing a key that was changed would make a true entry of another key.
            _ if is_sound => forge_trailer(bytes, [a, b, c, d]),
            _ => {}
        }
    }
    STORE.question(&files, false);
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

/// Each key of the specimen is one byte, and the checksum covers it.
fn forge_trailer(bytes: &mut [u8], change: [u8; 4]) {
    if let Some(key_at) = bytes.len().checked_sub(TRAILER_LEN + 1) {
        edit(&mut bytes[key_at + 1..], change);
        seal(&mut bytes[key_at..]);
    }
}
