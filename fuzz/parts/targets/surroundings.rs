//! A source file, in which the macro looks for what a function stands in.
#![no_main]

extern crate proc_macro;

#[path = "../../../chi-macros/src/cached/place.rs"]
mod place;
#[path = "../../../chi-macros/src/cached/surroundings.rs"]
mod surroundings;

libfuzzer_sys::fuzz_target!(|source: &str| {
    // The file may have changed since the compiler read it, so the place can be any.
    surroundings::at(source, source.len() % 5, source.len() % 17);
    if let Some(at) = source.rfind("fn") {
        let lines = source[..at].split('\n');
        let column = lines.clone().next_back().unwrap().chars().count() + 1;
        surroundings::at(source, lines.count(), column);
    }
});
