//! `#[cached]`: parse, validate, expand.

mod batch;
mod build_inputs;
mod controls;
mod describe;
mod expand;
mod fingerprint;
mod id;
mod inputs;
mod key;
mod lints;
mod model;
mod moving;
mod owned;
mod param;
mod place;
mod portable;
mod preface;
mod surroundings;
pub(crate) mod tracked;
mod types;
mod validate;

use proc_macro2::TokenStream;
use syn::visit_mut::VisitMut;
use syn::{Error, Result};

use crate::groups::Dissolve;
use model::Function;

/// On an error the item is emitted as written, so that one mistake gives one message.
pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    try_expand(options, item.clone()).unwrap_or_else(|error| {
        let mut output = error.into_compile_error();
        output.extend(item);
        output
    })
}

fn try_expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let parsed = syn::parse2(options.clone());
    let mut item = syn::parse2(item)
        .map_err(|error| Error::new(error.span(), "`#[cached]` goes on a function with a body"))?;
    Dissolve.visit_item_fn_mut(&mut item);
    if parsed.is_err() {
        moving::check(options, &item)?;
    }
    let mut function = Function::new(item, parsed?);
    function.list = batch::List::of(&function)?;
    validate::check(&function)?;
    batch::check(&function)?;
    id::check(&function.options)?;
    inputs::check(&function)?;
    preface::insert(&mut function);
    Ok(if function.options.get("controls").is_some() {
        controls::expand(&function)
    } else {
        expand::plain(&function)
    })
}
