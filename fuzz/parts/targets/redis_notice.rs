//! Redis's notices of changes, and the names of its keys.
#![no_main]

#[path = "../src/base.rs"]
mod base;
#[path = "../src/driver.rs"]
mod driver;
#[path = "../../../chi/src/driver/redis/names.rs"]
mod names;

use names::{Kind, Names, Notice};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // Only what chi would have written spares any key.
    let notice = Notice::decode(input);
    assert!(notice.key.is_none() || notice.encode() == input);
    _ = Names::namespace_of(input);

    let (namespace, key) = input.split_at(input.len() / 2);
    let namespace = String::from_utf8_lossy(namespace);
    let names = Names::new("chi1", &namespace, 0);
    _ = names.key_of(input);
    let name = names.name(Kind::Entry, key);
    assert_eq!(names.key_of(&name), Some(key));
    assert_eq!(Names::namespace_of(&name).unwrap(), namespace);
});
