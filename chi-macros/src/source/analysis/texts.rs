//! The tokens that a macro's call may write: its input, and the bodies of the macros that it may run.

use std::rc::Rc;

use super::hash::{Word, word};
use super::packages::CrateId;
use super::tokens::{File, Kind, Span};

#[derive(Clone)]
pub(super) struct Text {
    pub(super) file: Rc<File>,
    pub(super) span: Span,
    /// What `$crate` is in it.
    pub(super) krate: CrateId,
}

impl Text {
    /// The names that are no part of a longer path.
    pub(super) fn lone_names(&self) -> impl Iterator<Item = usize> {
        let is_joined = |at| matches!(self.file.kind(at), Kind::PathSep | Kind::Dot);
        let is_lone = move |at: usize| !is_joined(at - 1) && !is_joined(at + 1);
        (self.outside_bodies(true).into_iter())
            .filter(move |&at| self.file.kind(at) == Kind::Name && is_lone(at))
    }

    /// Its tokens but for the bodies of functions and, unless `with_members`, those of impls and traits.
    pub(super) fn outside_bodies(&self, with_members: bool) -> Vec<usize> {
        let (file, mut tokens, mut at, mut body) = (&*self.file, Vec::new(), self.span.start, 0);
        while at < self.span.end {
            let has_members = starts_impl(file, at) || matches!(file.kind(at), Kind::Trait);
            let is_function = matches!(
                (file.kind(at), file.kind(at + 1)),
                (Kind::Fn, Kind::Name | Kind::Dollar)
            );
            if at > body && (is_function || has_members && !with_members) {
                body = self.header(at).end;
            }
            tokens.push(at);
            at = if at == body { file.next(at) } else { at + 1 };
        }
        tokens
    }

    /// From `start` to the body of the item there.
    pub(super) fn header(&self, start: usize) -> Span {
        /// So that a text of nothing but keywords is not read over and over.
        const MAX_TREES: usize = 1000;
        let is_end =
            |&at: &usize| matches!(self.file.kind(at), Kind::Brace | Kind::Close | Kind::Semi);
        let mut trees = self.file.trees(start..self.span.end).take(MAX_TREES);
        start..trees.find(is_end).unwrap_or(self.span.end)
    }

    /// The tokens that are the name of an item, or the `$` of one that is left to the input.
    pub(super) fn declarations(&self, with_members: bool) -> impl Iterator<Item = usize> {
        let file = &*self.file;
        let declares = |&at: &usize| {
            file.kind(at).declares() && file.kind(at - 1) != Kind::Star
                || file.word(at) == const { word("union") }
        };
        // As in `static mut` and `static ref`.
        let name = |at: usize| {
            at + 1 + usize::from(matches!(file.kind(at + 1), Kind::Mut | Kind::OtherKeyword))
        };
        let names = self
            .outside_bodies(with_members)
            .into_iter()
            .filter(declares)
            .map(name);
        names.filter(|&at| matches!(file.kind(at), Kind::Name | Kind::Dollar))
    }
}

/// `texts` start with the input.
pub(super) fn declared_names(
    texts: &[Text],
    with_members: bool,
    mut may_declare_input: bool,
) -> Vec<Word> {
    let mut names = Vec::new();
    for text in texts {
        for at in text.declarations(with_members) {
            match text.file.kind(at) {
                Kind::Name => names.push(text.file.word(at)),
                _ => may_declare_input = true,
            }
        }
    }
    if may_declare_input {
        names.extend(texts[0].lone_names().map(|at| texts[0].file.word(at)));
    }
    names.sort_unstable();
    names.dedup();
    names
}

pub(super) fn any_token(texts: &[Text], test: impl Fn(&File, usize) -> bool) -> bool {
    texts
        .iter()
        .any(|text| text.span.clone().any(|at| test(&text.file, at)))
}

/// False for the `impl` of a parameter's or a result's type.
pub(super) fn starts_impl(file: &File, at: usize) -> bool {
    use Kind::{And, Arrow, Colon, Impl, Less, Lifetime, Mut};
    matches!(file.kind(at), Impl)
        && !matches!(
            file.kind(at - 1),
            And | Arrow | Colon | Less | Lifetime | Mut
        )
}
