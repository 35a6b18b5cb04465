//! A hash of what a function says, blind to how it is laid out.
//!
//! Spacing and comments are not tokens. What is left for a formatter to change is trailing commas,
//! optional braces and semicolons, and the order of imports.
//!
//! Stored entries carry these hashes, so the way that a function is spelt out may never change.
//! Where it would lose something that has a meaning, a *mark* is added at that place.

mod macro_input;
mod normalize;
mod rename;
mod spell;
#[cfg(test)]
mod tests;

use proc_macro2::TokenStream;
use quote::quote;
use syn::visit_mut::VisitMut;
use syn::{Attribute, Expr, ItemFn};
use twox_hash::XxHash3_64;

use super::lints;
use crate::options::Options;
pub(super) use macro_input::is_plain_macro;
use normalize::Normalize;
pub(super) use rename::renamed;

/// The attributes that are known to leave a function's result alone.
const INERT: &[&str] = &[
    "async_recursion",
    "automatically_derived",
    "cfg",
    "cfg_attr",
    "cold",
    "coverage",
    "deprecated",
    "doc",
    "export_name",
    "inline",
    "instrument",
    "link_section",
    "must_use",
    "no_mangle",
    "target_feature",
    "track_caller",
    "unsafe",
];
const TOOLS: &[&str] = &["clippy", "diagnostic", "rust_analyzer", "rustfmt"];

pub(super) fn of_function(item: &ItemFn, keying: u64) -> u64 {
    let (mut signature, mut block) = (item.sig.clone(), (*item.block).clone());
    Normalize.visit_signature_mut(&mut signature);
    Normalize.visit_block_mut(&mut block);
    // A macro that runs after this one may rewrite the body.
    let macros = item.attrs.iter().filter(|attribute| !is_inert(attribute));
    hash(quote!(#signature #block #keying #(#macros)*))
}

/// A hash of the options that decide what a key means, and which tags it has.
pub(super) fn of_keying(options: &Options) -> u64 {
    let mut key = options.expr("key").cloned();
    key.iter_mut().for_each(|key| Normalize.visit_expr_mut(key));
    let mut skipped = options.names("skip").to_vec();
    skipped.sort();
    // An entry that was stored without a tag would never hear of its invalidation.
    let tags = normal_tags(options);
    let batch = options
        .get("batch")
        .map(|_| options.names("batch"))
        .map(|names| quote!(batch(#(#names)*)));
    hash(quote!((#key) #(#skipped)* #tags #batch))
}

/// A hash of the option `tags`, or 0 if it names none.
pub(super) fn of_tags(options: &Options) -> u64 {
    let is_empty = |tags: &Expr| matches!(tags, Expr::Array(list) if list.elems.is_empty());
    (normal_tags(options).filter(|it| !is_empty(it))).map_or(0, |tags| hash(quote!(#tags)))
}

fn normal_tags(options: &Options) -> Option<Expr> {
    let mut tags = options.expr("tags")?.clone();
    Normalize.visit_expr_mut(&mut tags);
    Some(tags)
}

fn hash(tokens: TokenStream) -> u64 {
    XxHash3_64::oneshot(spell::loosely(tokens).as_bytes())
}

/// A token that stands for `what`, and that no function has by chance.
fn mark(what: &str) -> TokenStream {
    let mark = quote::format_ident!("__chi_mark_{:x}", XxHash3_64::oneshot(what.as_bytes()));
    quote!(#mark)
}

fn is_inert(attribute: &Attribute) -> bool {
    let names = &attribute.path().segments;
    let is_among = |segment: Option<&syn::PathSegment>, known: &[&str]| {
        segment.is_some_and(|segment| known.iter().any(|name| segment.ident == name))
    };
    lints::is_level(attribute) || is_among(names.last(), INERT) || is_among(names.first(), TOOLS)
}
