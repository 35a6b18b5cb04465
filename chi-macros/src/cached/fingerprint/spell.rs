//! Tokens as the text that is hashed.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};

/// The pairs of marks that mean something else with a space between them.
const COMPOUNDS: &[&str] = &[
    "&&", "||", "==", "!=", "<=", ">=", "..", "::", "->", "=>", "<<",
];

/// Spells `tokens` without doc comments and trailing commas.
pub(super) fn loosely(tokens: TokenStream) -> String {
    let mut text = String::new();
    spell(tokens, Delimiter::None, &mut text);
    text
}

fn spell(tokens: TokenStream, within: Delimiter, text: &mut String) {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let mut at = 0;
    while let Some(token) = tokens.get(at) {
        let left_out = left_out_at(&tokens, at, within);
        at += left_out.max(1);
        match token {
            _ if left_out > 0 => {}
            TokenTree::Punct(punct) => match (punct.as_char(), punct_at(&tokens, at)) {
                (first, Some(second))
                    if punct.spacing() == Spacing::Joint
                        && COMPOUNDS.contains(&&*format!("{first}{second}")) =>
                {
                    text.push(first)
                }
                (mark, _) => text.extend([mark, ' ']),
            },
            TokenTree::Group(group) => {
                text.push_str(&format!("{:?}( ", group.delimiter()));
                spell(group.stream(), group.delimiter(), text);
                text.push_str(") ");
            }
            word => text.push_str(&format!("{word} ")),
        }
    }
}

/// How many of a group's tokens, from this one on, are left out.
pub(super) fn left_out_at(tokens: &[TokenTree], at: usize, within: Delimiter) -> usize {
    // `(a,)` is a tuple and `(a)` is not.
    let is_plainly_tuple_of_one = || {
        let commas = (0..tokens.len()).filter(|&at| punct_at(tokens, at) == Some(','));
        within == Delimiter::Parenthesis && commas.count() == 1
    };
    match (punct_at(tokens, at), punct_at(tokens, at + 1)) {
        (Some(','), None) if at + 1 == tokens.len() && !is_plainly_tuple_of_one() => 1,
        (Some(','), Some('>')) => 1,
        (Some('#'), None) if is_doc_comment(tokens.get(at + 1)) => 2,
        _ => 0,
    }
}

pub(super) fn punct_at(tokens: &[TokenTree], at: usize) -> Option<char> {
    match tokens.get(at) {
        Some(TokenTree::Punct(punct)) => Some(punct.as_char()),
        _ => None,
    }
}

fn is_doc_comment(token: Option<&TokenTree>) -> bool {
    matches!(token, Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Bracket
        && group.stream().into_iter().next().is_some_and(|first| first.to_string() == "doc"))
}
