//! The macros of chi. Use them through `chi`, where they are documented.

mod cached;
mod config;
mod groups;
mod manifest;
mod options;
mod source;
mod warning;

use proc_macro::TokenStream;

#[allow(missing_docs, reason = "documented where `chi` exports it")]
#[proc_macro_attribute]
pub fn cached(options: TokenStream, item: TokenStream) -> TokenStream {
    cached::expand(options.into(), item.into()).into()
}

#[allow(missing_docs, reason = "documented where `chi` exports it")]
#[proc_macro_attribute]
pub fn tracked(options: TokenStream, item: TokenStream) -> TokenStream {
    cached::tracked::expand(options.into(), item.into()).into()
}

#[allow(missing_docs, reason = "documented where `chi` exports it")]
#[proc_macro]
pub fn config(sections: TokenStream) -> TokenStream {
    config::expand(sections.into())
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}

#[allow(missing_docs, reason = "documented where `chi` exports it")]
#[proc_macro]
pub fn track_source(options: TokenStream) -> TokenStream {
    source::expand(options.into())
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}
