//! A key or tag as the command is given it. What it reads is a key that prints as the same one.
#![no_main]

#[path = "../../chi-cli/src/printed.rs"]
mod printed;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Some(key) = printed::parse_key(text) else {
        return;
    };
    // A string prints bare, and the command reads no escapes.
    let shown = key.to_string();
    if key.decode::<String>().is_err() && !shown.contains('\\') {
        assert_eq!(printed::parse_key(&shown), Some(key), "{shown}");
    }
});
