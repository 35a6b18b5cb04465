//! A package's `Cargo.toml` and its workspace's, in which the macro looks for chi's name.
#![no_main]

#[path = "../../../chi-macros/src/manifest.rs"]
mod manifest;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (package, workspace) = text.split_once('\0').unwrap_or((text, text));
    if let Some(name) = manifest::new_name(package, [workspace.to_owned()].into_iter()) {
        assert_ne!(name, "chi");
    }
});
