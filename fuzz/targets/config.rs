//! A configuration file, which is read and never used. In the input, `$` and a byte stand for the
//! name of an option.
#![no_main]

use std::fs;
use std::sync::LazyLock;

use chi::{Config, ErrorKind};
use chi_grammar::options;
use tempfile::TempDir;

static FOLDER: LazyLock<TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut bytes, mut input) = (Vec::new(), input.iter());
    while let Some(&byte) = input.next() {
        match (byte == b'$').then(|| input.next()).flatten() {
            Some(&n) => bytes.extend(
                options::ALL[usize::from(n) % options::ALL.len()]
                    .name
                    .bytes(),
            ),
            None => bytes.push(byte),
        }
    }
    let path = FOLDER.path().join("chi.toml");
    fs::write(&path, bytes).unwrap();
    if let Err(error) = Config::from_file(path) {
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
});
