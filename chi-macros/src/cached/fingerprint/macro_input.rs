//! The input of a macro, in which any token may have a meaning.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};

use super::mark;
use super::spell::{left_out_at, punct_at};

/// The macros that are known to read their input as Rust does. Stored fingerprints depend on this list, so it is
/// not shared with the source analysis, whose list differs.
const PLAIN: &[&str] = &[
    "anyhow",
    "assert",
    "assert_eq",
    "assert_ne",
    "bail",
    "cfg",
    "concat",
    "dbg",
    "debug",
    "debug_assert",
    "debug_assert_eq",
    "debug_assert_ne",
    "ensure",
    "env",
    "eprint",
    "eprintln",
    "error",
    "format",
    "format_args",
    "include",
    "include_bytes",
    "include_str",
    "info",
    "json",
    "log",
    "matches",
    "option_env",
    "panic",
    "pin",
    "print",
    "println",
    "thread_local",
    "todo",
    "trace",
    "unimplemented",
    "unreachable",
    "vec",
    "warn",
    "write",
    "writeln",
];

/// The operators that are spelt out alike with or without a space inside, at least once parsed.
const SPLITTABLE: &[&str] = &[
    "&&", "||", "+=", "-=", "*=", "/=", "%=", "^=", "&=", "|=", ".=", ">>",
];

pub(in crate::cached) fn is_plain_macro(name: &str) -> bool {
    PLAIN.contains(&name)
}

/// The mark for a call of the macro `name`, if its input as `written` says more than the spelling
/// of its `parsed` and normalized form, or else of itself.
pub(super) fn mark_for(
    name: &str,
    written: &TokenStream,
    parsed: Option<&TokenStream>,
) -> Option<TokenStream> {
    let tokens = Vec::from_iter(written.clone());
    let is_plain = is_plain_macro(name);
    if is_plain && parsed.is_some() {
        return None;
    }
    let is_one_word = matches!(&tokens[..], [TokenTree::Ident(_) | TokenTree::Literal(_)]);
    if (name == "stringify" && !is_one_word) || calls(written, &|name| name == "stringify") {
        // This macro sees even the spaces.
        return Some(mark(&written.to_string()));
    }
    let exact = exactly(written, Delimiter::None, false);
    let is_lossy = if is_plain && !calls(written, &|name| !is_plain_macro(name)) {
        may_hide_tuple_of_one(written)
    } else {
        exact != exactly(parsed.unwrap_or(written), Delimiter::None, true)
    };
    is_lossy.then(|| mark(&exact))
}

/// Spells every token, and the spaces that part an operator. If `is_loose`, it leaves out what
/// the fingerprint's own spelling would.
fn exactly(tokens: &TokenStream, within: Delimiter, is_loose: bool) -> String {
    let tokens = Vec::from_iter(tokens.clone());
    let (mut text, mut at) = (String::new(), 0);
    while let Some(token) = tokens.get(at) {
        let left_out = if is_loose {
            left_out_at(&tokens, at, within)
        } else {
            0
        };
        at += left_out.max(1);
        match token {
            _ if left_out > 0 => continue,
            TokenTree::Group(group) => {
                let inside = exactly(&group.stream(), group.delimiter(), is_loose);
                text.push_str(&format!("{:?}( {inside})", group.delimiter()));
            }
            TokenTree::Punct(punct) => {
                text.push(punct.as_char());
                let pair =
                    String::from_iter([punct.as_char()].into_iter().chain(punct_at(&tokens, at)));
                let is_unusual = match punct.spacing() {
                    Spacing::Alone => SPLITTABLE.contains(&&*pair),
                    Spacing::Joint => pair == "<-",
                };
                if is_unusual && !is_loose {
                    text.push('\'');
                }
            }
            word => text.push_str(&word.to_string()),
        }
        text.push(' ');
    }
    text
}

/// Whether `tokens` call a macro whose name passes `test`.
fn calls(tokens: &TokenStream, test: &dyn Fn(&str) -> bool) -> bool {
    let tokens = Vec::from_iter(tokens.clone());
    (0..tokens.len()).any(|at| match &tokens[at..] {
        [
            TokenTree::Ident(name),
            TokenTree::Punct(bang),
            TokenTree::Group(_),
            ..,
        ] => bang.as_char() == '!' && test(&name.to_string()),
        [TokenTree::Group(group), ..] => calls(&group.stream(), test),
        _ => false,
    })
}

/// Whether a trailing comma is left out where the other commas may be those of generic arguments
/// or of a closure's parameters.
fn may_hide_tuple_of_one(tokens: &TokenStream) -> bool {
    tokens.clone().into_iter().any(|token| {
        let TokenTree::Group(group) = token else {
            return false;
        };
        let inside = Vec::from_iter(group.stream());
        let is_suspect = group.delimiter() == Delimiter::Parenthesis
            && left_out_at(&inside, inside.len().saturating_sub(1), group.delimiter()) > 0
            && (0..inside.len()).any(|at| matches!(punct_at(&inside, at), Some('<' | '|')));
        is_suspect || may_hide_tuple_of_one(&group.stream())
    })
}
