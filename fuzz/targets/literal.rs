//! Every kind of option value, and the names of options and drivers. The input is a byte for the
//! kind, and then text. What has been read reads as itself.
#![no_main]

use std::sync::LazyLock;

use chi_grammar::literal::{Kind, Literal};
use chi_grammar::{drivers, options};

static KINDS: LazyLock<Vec<Kind>> = LazyLock::new(|| {
    let mut kinds = Vec::new();
    for spec in options::ALL {
        if !kinds.contains(&spec.kind) {
            kinds.push(spec.kind);
        }
    }
    kinds
});

fn check_message(message: String) {
    assert!(!message.contains(char::is_control), "{message:?}");
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, text)) = input.split_first() else {
        return;
    };
    // Any name or time is shorter, and finding the name nearest to a long text is slow.
    let text = String::from_utf8_lossy(&text[..text.len().min(47)]);
    if choice == u8::MAX {
        _ = (drivers::builtin(&text), drivers::is_misspelt(&text));
        _ = options::find(&text).map_err(check_message);
        return;
    }
    let kind = KINDS[usize::from(choice) % KINDS.len()];
    let forms = [
        text.parse().map(Literal::Integer).ok(),
        text.parse().map(Literal::Float).ok(),
        Some(Literal::Text(text.into_owned())),
    ];
    for literal in forms.into_iter().flatten() {
        match kind.read(literal) {
            Ok(read) => assert_eq!(kind.read(read.clone()), Ok(read)),
            Err(message) => check_message(message),
        }
    }
});
