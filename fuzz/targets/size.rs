//! Sizes. What is read can be written, and then reads the same but for rounding.
#![no_main]

use chi_grammar::size::{format, parse};

libfuzzer_sys::fuzz_target!(|text: &str| {
    match parse(text) {
        Ok(size) => {
            // The largest sizes round up to one that is too large.
            let rounded = parse(&format(size)).unwrap_or(u64::MAX);
            assert!(
                rounded.abs_diff(size) <= size / 19,
                "{size} became {rounded}"
            );
        }
        Err(message) => assert!(!message.contains(char::is_control), "{message:?}"),
    }
});
