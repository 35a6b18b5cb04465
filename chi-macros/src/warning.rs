//! Warnings, which stable Rust lets a macro raise only by using something deprecated.

use proc_macro2::{Ident, Span, TokenStream};
use quote::quote;

/// An item that warns at `span`. The compiler prints `name` before the `advice`.
///
/// What is deprecated is a macro, because any other item would be printed with its whole path.
pub(crate) fn warning(span: Span, name: &str, advice: &str) -> TokenStream {
    let name = Ident::new(name, span);
    quote! {
        const _: () = {
            #[deprecated(note = #advice)]
            macro_rules! #name { () => {} }
            #name!();
        };
    }
}
