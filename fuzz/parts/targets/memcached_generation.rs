//! A memcached generation, after a key of four bytes and the length of a prefix to clear.
#![no_main]

#[path = "../src/base.rs"]
mod base;
#[path = "../src/driver.rs"]
mod driver;
#[path = "../../../chi/src/driver/memcached/generation.rs"]
mod generation;

use generation::{stamp, without};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(([key @ .., len], before)) = input.split_first_chunk::<5>() else {
        return;
    };
    // Whatever the server held, a clear changes the stamp of the keys that it covers.
    let after = without(before, &key[..usize::from(len % 5)]);
    assert_ne!(stamp(before, key), stamp(&after, key));
    let other = key.map(|byte| !byte);
    if len % 5 > 0 && after.len() > 8 {
        assert_eq!(stamp(before, &other), stamp(&after, &other));
    }
});
