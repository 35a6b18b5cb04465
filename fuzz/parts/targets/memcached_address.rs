//! A memcached server's address. What is read reads as itself.
#![no_main]

#[path = "../../../chi/src/driver/memcached/address.rs"]
mod address;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Some(read) = address::with_port(text) {
        assert!(!read.contains(['@', '/']) && read.bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(address::with_port(&read), Some(read));
    }
});
