//! Runs tests on WebAssembly, where a panic ends the instance: `run.mjs` starts one for each.

#![allow(unsafe_code, dead_code)]

extern crate test;

use test::{TestDescAndFn, TestFn};

#[link(wasm_import_module = "harness")]
unsafe extern "C" {
    /// Gives the host a test's name, and asks whether to run it.
    safe fn is_chosen(name: *const u8, len: usize) -> bool;
    safe fn panicked(message: *const u8, len: usize);
    safe fn ask_for_round(rounds: usize) -> usize;
}

pub fn run(tests: &[&TestDescAndFn]) {
    std::panic::set_hook(Box::new(|panic| {
        let message = panic.to_string();
        panicked(message.as_ptr(), message.len());
    }));
    for TestDescAndFn { desc, testfn } in tests {
        let (name, TestFn::StaticTestFn(test)) = (desc.name.as_slice(), testfn) else {
            continue;
        };
        if is_chosen(name.as_ptr(), name.len()) {
            test().unwrap();
        }
    }
}

/// Has the test run in a fresh instance for each of the `choices`, and gives this instance's.
pub fn one_of<T>(choices: &[T]) -> &T {
    &choices[ask_for_round(choices.len())]
}
