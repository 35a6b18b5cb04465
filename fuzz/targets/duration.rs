//! Durations. What is read can be written, and then reads the same.
#![no_main]

use chi_grammar::duration::{format, parse};

libfuzzer_sys::fuzz_target!(|text: &str| {
    match parse(text) {
        Ok(duration) => assert_eq!(parse(&format(duration)), Ok(duration)),
        Err(message) => assert!(!message.contains(char::is_control), "{message:?}"),
    }
});
