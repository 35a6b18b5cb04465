//! A function as it was written under the name in its `id`.
//!
//! A macro cannot resolve names, so a recursive call is known by its form. The name stays wherever it
//! seems to mean something else, since a rename has not touched it there.

use proc_macro2::{Delimiter, Group, Ident, TokenStream, TokenTree};
use quote::{ToTokens, format_ident};
use syn::ext::IdentExt;
use syn::visit::{self, Visit};
use syn::{ItemFn, PatIdent};

const CONTROLS: &[&str] = &[
    "_cache",
    "_clear",
    "_invalidate",
    "_peek",
    "_prime",
    "_refresh",
    "_uncached",
];

pub(in crate::cached) fn renamed(item: &ItemFn, old: Ident) -> ItemFn {
    let mut variables = Variables::default();
    variables.visit_item_fn(item);
    let rename = Rename {
        new: item.sig.ident.unraw().to_string(),
        old,
        is_method: item.sig.receiver().is_some(),
        variables: variables.0,
    };
    let mut item = item.clone();
    let block = rename.within(item.block.to_token_stream());
    if let Some(Ok(block)) = block.map(syn::parse2) {
        item.block = block;
    }
    item.sig.ident = rename.old;
    item
}

struct Rename {
    new: String,
    old: Ident,
    is_method: bool,
    variables: Vec<Ident>,
}

impl Rename {
    /// `None` if nothing changes, so that a macro which sees spaces is given the very same tokens.
    fn within(&self, tokens: TokenStream) -> Option<TokenStream> {
        let tokens = Vec::from_iter(tokens);
        let words = Vec::from_iter(tokens.iter().map(word));
        let words = Vec::from_iter(words.iter().map(String::as_str));
        let change = |(at, token): (usize, &TokenTree)| match token {
            TokenTree::Group(group) => {
                Some(Group::new(group.delimiter(), self.within(group.stream())?).into())
            }
            TokenTree::Ident(name) => (self.old_form(name))
                .filter(|_| self.is_own(name, &words[..at], &words[at + 1..]))
                .map(TokenTree::from),
            _ => None,
        };
        let changes = Vec::from_iter(tokens.iter().enumerate().map(change));
        changes.iter().flatten().next()?;
        let both = changes.into_iter().zip(tokens);
        Some(both.map(|(new, old)| new.unwrap_or(old)).collect())
    }

    /// For the name of the function, or of one of its controls.
    fn old_form(&self, name: &Ident) -> Option<Ident> {
        match name.unraw().to_string().strip_prefix(&self.new)? {
            "" => Some(self.old.clone()),
            suffix => (CONTROLS.contains(&suffix)).then(|| format_ident!("{}{suffix}", self.old)),
        }
    }

    fn is_own(&self, name: &Ident, before: &[&str], after: &[&str]) -> bool {
        let is_called = matches!(after, ["(", ..] | [":", ":", "<", ..]);
        match before {
            [.., "Self" | "self" | "crate", ":", ":"] => true,
            [.., ":", ":"] | [.., "fn" | "'"] => false,
            // A field does not have the type that it is a field of.
            [.., "self", ".", field, "."] if *field != "(" => false,
            [.., receiver, "."] if *receiver != "." => self.is_method && is_called,
            _ if self.is_method => false,
            _ if is_called => true,
            _ => !self.variables.contains(name) && !matches!(after, [":" | "!", ..]),
        }
    }
}

fn word(token: &TokenTree) -> String {
    match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Parenthesis => "(".into(),
        TokenTree::Group(_) => String::new(),
        other => other.to_string(),
    }
}

#[derive(Default)]
struct Variables(Vec<Ident>);

impl Visit<'_> for Variables {
    fn visit_pat_ident(&mut self, pattern: &PatIdent) {
        self.0.push(pattern.ident.clone());
        visit::visit_pat_ident(self, pattern);
    }
}
