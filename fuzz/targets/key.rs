//! The key parser and printer. Any bytes are a key.
//!
//! A function's prefix is kept for the life of the process, so `scripts/fuzz` restarts it often.
#![no_main]

use std::sync::LazyLock;

use chi::{Cache, Key};

static AS_JSON: LazyLock<Cache> = LazyLock::new(|| {
    let options = Cache::builder().driver("null").key_serializer("json");
    options.max_key_length(100).build().unwrap()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let key = Key::from_bytes(bytes);
    assert_eq!(key.to_bytes(), bytes);
    assert_eq!(Key::new(&key).unwrap(), key);
    let printed = key.to_string();
    assert!(!printed.contains(char::is_control), "{printed:?}");
    _ = AS_JSON.get::<u8>(&key);
    _ = AS_JSON.get::<u8>((&key, 1));
});
