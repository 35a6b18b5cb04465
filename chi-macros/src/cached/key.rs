//! The statements that give a call its key, and the paths that it watches.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{Expr, Ident};

use super::expand::{at, local};
use super::model::Function;
use super::param::Param;
use super::preface::mentions;
use super::{lints, types};

impl Function {
    pub(super) fn key(&self) -> TokenStream {
        let parts: TokenStream = match self.options.expr("key") {
            // Part by part, so that none is moved into a tuple.
            Some(Expr::Tuple(tuple)) => {
                tuple.elems.iter().map(|part| self.add_expr(part)).collect()
            }
            Some(key) => self.add_expr(key),
            None => self
                .keyed_params()
                .map(|param| self.add_param(param))
                .collect(),
        };
        let call = local("call");
        let watches = ["watch", "watch_content"].into_iter().filter_map(|name| {
            let (path, method) = (
                parenthesized(self.options.expr(name)?),
                format_ident!("{name}"),
            );
            Some(quote_spanned!(at(&path)=> #call.#method(&#path);))
        });
        let views = self.params.iter().filter_map(Param::look_into);
        let quiet = lints::underscore_is_used();
        quote!(#quiet { #(#views)* #parts #(#watches)* };)
    }

    /// What is made from a secret is as secret.
    fn add_expr(&self, part: &Expr) -> TokenStream {
        let is_secret = self.secrets().iter().any(|name| mentions(part, name));
        let name = match part {
            Expr::Path(path) => path.path.get_ident(),
            _ => None,
        };
        self.add(&parenthesized(part), name, is_secret)
    }

    /// An argument goes in whole, unless a name in its pattern is skipped.
    fn add_param(&self, param: &Param) -> TokenStream {
        let is_secret = |name: &Ident| self.secrets().contains(&name);
        let parts = match param.bindings.iter().any(|name| self.is_skipped(name)) {
            true => param
                .bindings
                .iter()
                .filter(|name| !self.is_skipped(name))
                .collect(),
            false => vec![&param.name],
        };
        let conditions = param.conditions();
        let add = |part: &Ident| {
            let is_whole = *part == param.name;
            let is_secret = is_secret(part) || (is_whole && param.bindings.iter().any(is_secret));
            let add = self.add(part, Some(part), is_secret);
            quote!(#conditions #add)
        };
        parts.into_iter().map(add).collect()
    }

    /// Adds `part`, which may be just the argument `name`.
    fn add(&self, part: &dyn ToTokens, name: Option<&Ident>, is_secret: bool) -> TokenStream {
        let (call, chi, span) = (local("call"), &self.chi, at(&part));
        let method = Ident::new(if is_secret { "secret" } else { "argument" }, span);
        let param = self.keyed_params().find(|param| Some(&param.name) == name);
        if param.is_some_and(|param| types::may_be_long_array(&param.written_type())) {
            quote_spanned!(span=> #call.#method(&#chi::__private::AnyArray(#part.as_slice()));)
        } else if (self.list.as_ref()).is_some_and(|list| Some(&list.element.name) == name) {
            // A number is encoded faster than a reference to one.
            quote_spanned!(span=> #call.#method(#name);)
        } else {
            quote_spanned!(span=> #call.#method(&#part);)
        }
    }
}

fn parenthesized(expr: &Expr) -> TokenStream {
    quote_spanned!(at(expr)=> (#expr))
}
