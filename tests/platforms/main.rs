//! WebAssembly as a program finds it: with no clock, thread or file. Each test has a fresh instance.

#![cfg(target_family = "wasm")]
#![cfg_attr(
    target_family = "wasm",
    feature(custom_test_frameworks, test),
    test_runner(support::wasm::run)
)]

#[path = "../support/mod.rs"]
mod support;

mod rig;
mod tasks;
mod with_a_clock;
mod without_a_clock;
