//! One envelope of the `file` driver. The input is some calls, and then edits.
#![no_main]

use std::sync::LazyLock;

use chi_fuzz::{Specimen, edit, seal};

const TRAILER_LEN: usize = 80;

static STORE: LazyLock<Specimen> =
    LazyLock::new(|| Specimen::new(chi::Cache::builder().driver("file").depth(0), 1));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&calls, edits)) = input.split_first_chunk() else {
        return;
    };
    let mut files = STORE.files.clone();
    let (sound, bytes) = (&STORE.files[0].1, &mut files[0].1);
    for &[action, a, b, c, d] in edits.as_chunks().0 {
        match action % 4 {
            0 => bytes.truncate(b.into()),
            1 => edit(bytes, [a, b, c, d]),
            // Sealing a key that was changed would make a true entry of another key.
            _ if bytes == sound => forge_trailer(bytes, [a, b, c, d]),
            _ => {}
        }
    }
    STORE.question(&files, calls);
});

/// The specimen's key is one byte, and the checksum covers it.
fn forge_trailer(bytes: &mut [u8], change: [u8; 4]) {
    if let Some(key_at) = bytes.len().checked_sub(TRAILER_LEN + 1) {
        edit(&mut bytes[key_at + 1..], change);
        seal(&mut bytes[key_at..]);
    }
}
