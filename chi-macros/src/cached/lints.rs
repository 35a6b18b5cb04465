//! The lint levels that go on generated code.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Meta, parse_quote};

pub(super) fn is_level(attribute: &Attribute) -> bool {
    ["allow", "warn", "deny", "forbid", "expect"]
        .iter()
        .any(|level| attribute.path().is_ident(level))
}

/// The attribute with `allow` for `expect`, for a copy under which the lint may not fire.
pub(super) fn relaxed(attribute: &Attribute) -> Attribute {
    let mut attribute = attribute.clone();
    if let Meta::List(list) = &mut attribute.meta {
        if list.path.is_ident("expect") {
            list.path = parse_quote!(allow);
        }
    }
    attribute
}

/// For a statement that names an argument: one called `_unused` is in the key all the same.
pub(super) fn underscore_is_used() -> TokenStream {
    quote!(#[allow(clippy::used_underscore_binding, clippy::no_effect_underscore_binding)])
}
