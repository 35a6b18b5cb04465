//! Where an item starts and ends.

use super::attributes::end_of_attributes;
use super::tokens::{File, Kind, Span};

/// The tokens of one item.
#[derive(Clone)]
pub(super) struct Outline {
    pub(super) start: usize,
    pub(super) visibility: Span,
    pub(super) keyword: usize,
    /// Its last tree: its body, or a semicolon.
    pub(super) last: usize,
    pub(super) is_macro_call: bool,
}

/// The item that starts at `start`, if one does.
pub(super) fn outline(file: &File, start: usize, end: usize) -> Option<Outline> {
    use Kind::*;
    let mut at = end_of_attributes(file, start, false);
    let visibility = match (file.kind(at), file.kind(at + 1)) {
        (Pub, Paren) => at..file.next(at + 1),
        (Pub, _) => at..at + 1,
        _ => at..at,
    };
    at = visibility.end;
    while match (file.kind(at), file.kind(at + 1)) {
        (Qualifier, _) | (Const, Fn | Qualifier | Extern) | (Extern, Fn) => true,
        (Extern, Text) => file.kind(at + 2) != Brace,
        (Text, Fn) => file.kind(at - 1) == Extern,
        (Name, Fn | Qualifier | Const | Type | Impl | Trait) => {
            matches!(file.text(at), "default" | "auto")
        }
        _ => false,
    } {
        at += 1;
    }
    let find =
        |is_last: &dyn std::ops::Fn(usize) -> bool| file.trees(at..end).find(|&at| is_last(at));
    // Braces in a signature are a constant's, or a macro's input.
    let is_body = |at| {
        file.kind(at) == Brace
            && !matches!(file.kind(file.next(at)), Greater | Comma)
            && !file.calls_macro(at - 2)
    };
    let path = at + usize::from(file.kind(at) == PathSep);
    let is_macro_call = file.kind(path).is_segment() && file.calls_macro(file.path_end(path) - 1);
    let with_semicolon = |group| {
        if file.kind(file.next(group)) == Semi {
            file.next(group)
        } else {
            group
        }
    };
    let last = match (file.kind(at), file.kind(at + 1)) {
        _ if is_macro_call => with_semicolon(file.path_end(path) + 1),
        (Name, Bang) if file.text(at) == "macro_rules" && file.kind(at + 3).opens_group() => {
            with_semicolon(at + 3)
        }
        (Name, Name) if file.text(at) != "union" => return None,
        (Fn | Struct | Enum | Trait | Mod | Name, Name) | (Impl, _) | (Extern, Text | Brace) => {
            find(&|at| file.kind(at) == Semi || is_body(at))?
        }
        (Const | Static | Type, Name) | (Static, Mut) | (Use, _) | (Extern, Crate) => {
            find(&|at| file.kind(at) == Semi)?
        }
        _ => return None,
    };
    (last < end).then_some(Outline {
        start,
        visibility,
        keyword: at,
        last,
        is_macro_call,
    })
}
