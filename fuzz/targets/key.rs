//! The key parser, printer and decoder. Any bytes are a key.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use chi::{Cache, Key};
use chi_fuzz::{Loose, Tree};
use serde::Serialize;
use serde::de::DeserializeOwned;

static AS_JSON: LazyLock<Cache> = LazyLock::new(|| {
    let options = Cache::builder().driver("null").key_serializer("json");
    options.max_key_length(100).build().unwrap()
});

/// What has been decoded makes a key that can be decoded too.
fn decode<T: Serialize + DeserializeOwned>(key: &Key) {
    if let Ok(Ok(again)) = key.decode::<T>().map(|value| Key::new(&value)) {
        again.decode::<T>().unwrap();
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let key = Key::from_bytes(bytes);
    assert_eq!(key.to_bytes(), bytes);
    assert_eq!(Key::new(&key).unwrap(), key);
    let printed = key.to_string();
    assert!(!printed.contains(char::is_control), "{printed:?}");
    _ = AS_JSON.get::<u8>(&key);
    _ = AS_JSON.get::<u8>((&key, 1));
    decode::<Tree>(&key);
    decode::<serde_json::Value>(&key);
    decode::<(PathBuf, Option<u128>, Vec<i8>)>(&key);
    _ = key.decode::<Loose>();
});
