//! `track_source!`: a static with the graph of the crate's source, which the program walks when it needs to.

mod analysis;
mod invocation;

use proc_macro2::{Literal, Span, TokenStream};
use quote::quote;
use syn::parse::{ParseStream, Parser};
use syn::{Error, Path, Result, Token};

use crate::options::parse_crate_path;

pub(crate) fn expand(options: TokenStream) -> Result<TokenStream> {
    let chi = parse_options.parse2(options)?;
    let analysis =
        invocation::current().map(|build| analysis::analyze(&build, &invocation::Machine));
    let analysis = (analysis.transpose())
        .map_err(|why| Error::new(Span::call_site(), format!("`track_source!` {why}")))?;
    let (graph, manifests) = analysis
        .map(|it| (it.graph, it.manifests))
        .unwrap_or_default();
    // With no source, each build counts as an edit.
    let nonce = if graph.is_empty() {
        invocation::nonce()
    } else {
        0
    };
    let graph = Literal::byte_string(&graph);
    let manifests = manifests.iter().filter_map(|path| path.to_str());
    Ok(quote! {
        const _: () = {
            // Cargo builds again when a file that the compiler has read changes. No byte of these is kept.
            #(let _ = ::core::include_bytes!(#manifests);)*
            static __CHI_SOURCE: #chi::__private::CrateSource =
                #chi::__private::CrateSource::new(::core::module_path!(), ::core::file!(), #graph, #nonce);
            #chi::__private::submit!(#chi::__private::SourceRegistration(&__CHI_SOURCE));
        };
    })
}

/// The path of the `chi` crate.
fn parse_options(input: ParseStream<'_>) -> Result<Path> {
    if input.is_empty() {
        return Ok(crate::manifest::chi_path());
    }
    let why = "the only option of `track_source!` is `crate = path`";
    (input.parse::<Token![crate]>()).map_err(|error| Error::new(error.span(), why))?;
    input.parse::<Token![=]>()?;
    let path = parse_crate_path(input)?;
    input.parse::<Option<Token![,]>>()?;
    Ok(path)
}
