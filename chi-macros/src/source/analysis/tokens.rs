//! A file as a flat list of tokens.

use std::ops::Range;
use std::path::PathBuf;

use super::hash::Word;

/// Only the marks and keywords that the analysis asks about have a kind of their own.
#[rustfmt::skip]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Name, Text, Literal, Lifetime,
    Paren, Bracket, Brace, Close,
    And, Arrow, Bang, Colon, Comma, Dollar, Dot, Equals, FatArrow, Greater, Less, PathSep, Pipe, Pound, Question, Semi, Star,
    OtherMark,
    As, Const, Crate, Dyn, Enum, Extern, Fn, For, Impl, Let, Mod, Mut, Pub, SelfType, SelfValue, Static, Struct, Super, Trait,
    Type, Use, Where,
    /// `async` or `unsafe`.
    Qualifier,
    /// `return`, `break` or `continue`.
    Jump,
    OtherKeyword,
    /// Pads a file at both ends, so that a look at a token's neighbours needs no check.
    Edge,
}

impl Kind {
    pub(super) fn opens_group(self) -> bool {
        matches!(self, Self::Paren | Self::Bracket | Self::Brace)
    }

    pub(super) fn is_segment(self) -> bool {
        use Kind::{Crate, Name, SelfType, SelfValue, Super};
        matches!(self, Name | Crate | SelfType | SelfValue | Super)
    }

    /// Whether the name after it is being declared.
    pub(super) fn declares(self) -> bool {
        use Kind::{Const, Enum, Fn, Mod, Static, Struct, Trait, Type};
        matches!(
            self,
            Const | Enum | Fn | Mod | Static | Struct | Trait | Type
        )
    }
}

#[derive(Clone, Copy)]
pub(super) struct Token {
    pub(super) kind: Kind,
    pub(super) word: Word,
    /// A hash of the doc comments before it.
    pub(super) docs: u64,
    pub(super) line: u32,
    /// Its bytes in the file.
    pub(super) start: usize,
    pub(super) end: usize,
    /// The index of the token after it, or after the group that it opens.
    pub(super) next: usize,
}

/// Indices of tokens in a file.
pub(super) type Span = Range<usize>;

/// How many [`Kind::Edge`] stand at each end of a file.
pub(super) const PADDING: usize = 8;

pub(super) struct File {
    pub(super) path: PathBuf,
    pub(super) text: String,
    pub(super) tokens: Box<[Token]>,
}

impl File {
    pub(super) fn all(&self) -> Span {
        PADDING..self.tokens.len() - PADDING
    }

    pub(super) fn kind(&self, at: usize) -> Kind {
        self.tokens[at].kind
    }

    pub(super) fn word(&self, at: usize) -> Word {
        self.tokens[at].word
    }

    pub(super) fn next(&self, at: usize) -> usize {
        self.tokens[at].next
    }

    pub(super) fn text(&self, at: usize) -> &str {
        &self.text[self.tokens[at].start..self.tokens[at].end]
    }

    pub(super) fn is_capitalized(&self, at: usize) -> bool {
        let token = &self.tokens[at];
        matches!(token.kind, Kind::Name) && self.text.as_bytes()[token.start].is_ascii_uppercase()
    }

    /// What the group that opens at `at` holds. Empty for any other token.
    pub(super) fn inside(&self, at: usize) -> Span {
        at + 1..(self.next(at) - 1).max(at + 1)
    }

    /// The first token of each tree in `span`.
    pub(super) fn trees(&self, span: Span) -> impl Iterator<Item = usize> {
        let within = move |at: usize| (at < span.end).then_some(at);
        std::iter::successors(within(span.start), move |&at| within(self.next(at)))
    }

    /// The parts of `span` between its commas, but for empty ones.
    pub(super) fn list(&self, span: Span) -> Vec<Span> {
        let commas = (self.trees(span.clone())).filter(|&at| self.kind(at) == Kind::Comma);
        let mut start = span.start;
        (commas.chain([span.end]))
            .map(|end| std::mem::replace(&mut start, end + 1)..end)
            .filter(|part| !part.is_empty())
            .collect()
    }

    /// The index after the last segment of the path whose first segment is at `at`.
    pub(super) fn path_end(&self, mut at: usize) -> usize {
        while matches!(self.kind(at + 1), Kind::PathSep) && self.kind(at + 2).is_segment() {
            at += 2;
        }
        at + 1
    }

    /// Whether a macro's name is at `at`, with its input two tokens on.
    pub(super) fn calls_macro(&self, at: usize) -> bool {
        matches!(self.kind(at + 1), Kind::Bang)
            && matches!(self.kind(at), Kind::Name)
            && self.kind(at + 2).opens_group()
    }

    /// The value of the string literal at `at`, as far as paths and names need it.
    pub(super) fn string(&self, at: usize) -> Option<String> {
        let (prefix, rest) = self.text(at).split_once('"')?;
        let (value, _) = rest.rsplit_once('"')?;
        Some(match prefix.contains('r') {
            true => value.to_owned(),
            false => value.replace("\\\\", "\\"),
        })
    }

    /// The tokens as a reader would write them, whatever their layout.
    pub(super) fn spell(&self, span: Span) -> String {
        let is_word = |letter: char| letter.is_alphanumeric() || letter == '_';
        let mut text = String::new();
        for at in span {
            let is_last = matches!(self.kind(at + 1), Kind::Close | Kind::Greater);
            if self.kind(at) == Kind::Comma && is_last {
                continue;
            }
            let is_spaced = matches!(self.kind(at), Kind::For) || self.kind(at - 1) == Kind::For;
            if is_spaced || text.ends_with(is_word) && self.text(at).starts_with(is_word) {
                text.push(' ');
            }
            text.push_str(self.text(at));
        }
        text
    }
}
