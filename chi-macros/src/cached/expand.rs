//! The expansion: a static that declares the function, and one call into the runtime.

use chi_grammar::drivers;
use chi_grammar::options::Owner;
use proc_macro2::{Group, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{AttrStyle, Attribute, Expr, Ident, Signature};

use super::model::{Function, Style};
use super::owned::Owned;
use super::param::Param;
use super::{fingerprint, lints, types};
use crate::options::{Setting, Value, evaluator};

/// A name that the user's code cannot see or shadow.
pub(super) fn local(name: &str) -> Ident {
    // Hygiene does not hide a local from a constant of the same name; the prefix does.
    Ident::new(&format!("__chi_{name}"), Span::mixed_site())
}

fn function_name(name: &str) -> Ident {
    Ident::new(name, Span::call_site())
}

/// A span that errors show at `tokens`, and that lints know to be generated.
fn at(tokens: &impl Spanned) -> Span {
    Span::mixed_site().located_at(tokens.span())
}

/// The function without `controls`: everything stands in its own body.
pub(super) fn plain(function: &Function) -> TokenStream {
    let kit = local("kit");
    let begin = function.new_call(&function.site(), &quote!(#kit().has_serde()));
    let owned = Owned::new(function);
    let (prelude, body) = (function.prelude(&begin), owned.body(function));
    // An `async` block captures only what it names, and its type may promise no more.
    let is_block = !matches!(function.style, Style::Blocking | Style::Async);
    let is_left = |param: &&Param| is_block && param.is_bare_name() && function.skips(param);
    let arguments = function
        .params
        .iter()
        .filter(|param| !is_left(param))
        .filter_map(Param::rebind);
    // A match arm drops the body's last temporaries before the arguments, in every edition.
    let run = function.run(&owned, &quote!(#(#arguments)* match () { () => #body }));
    let statements = quote!(#prelude #run);
    let statements = match function.style {
        Style::Blocking | Style::Async => statements,
        Style::ReturnsFuture => quote!(async move { #statements }),
        Style::ReturnsBoxedFuture => quote!(::std::boxed::Box::pin(async move { #statements })),
    };
    function.with_body(
        &function.item.attrs,
        &function.signature(Param::forwarded),
        &statements,
    )
}

impl Function {
    /// The function's signature, with each parameter as `param` gives it.
    pub(super) fn signature(&self, param: impl Fn(&Param) -> syn::FnArg) -> Signature {
        Signature {
            inputs: self.params.iter().map(param).collect(),
            ..self.item.sig.clone()
        }
    }

    /// The function as written, but for its attributes, signature and statements.
    pub(super) fn with_body(
        &self,
        attributes: &[Attribute],
        signature: &Signature,
        statements: &TokenStream,
    ) -> TokenStream {
        let is_inner = |attribute: &&Attribute| matches!(attribute.style, AttrStyle::Inner(_));
        let (inner, outer): (Vec<_>, Vec<_>) = attributes.iter().partition(is_inner);
        let (visibility, defaultness) = (&self.item.vis, &self.item.modifiers.defaultness);
        let mut output = quote!(#(#outer)* #visibility #defaultness #signature);
        self.item.block.brace_token.surround(&mut output, |body| {
            body.extend(quote!(#(#inner)* #statements))
        });
        output
    }

    pub(super) fn is_refreshed(&self) -> bool {
        self.options.get("refresh_ahead").is_some()
    }

    /// An expression for the function's `&'static Site`.
    pub(super) fn site(&self) -> TokenStream {
        let Self {
            chi,
            options,
            fingerprint,
            ..
        } = self;
        let namespace =
            options
                .expr("namespace")
                .map_or(quote!(::core::option::Option::None), |name| {
                    let evaluate =
                        evaluator(&quote_spanned!(at(name)=> #chi::__private::namespace(#name)));
                    quote!(::core::option::Option::Some(#evaluate))
                });
        let store = evaluator(&options.builder(chi, |Setting { spec, .. }| {
            spec.owner == Owner::Store && spec.name != "namespace"
        }));
        let feature_checks = options.feature_checks(chi);

        quote! {{
            fn __chi_name() -> &'static ::core::primitive::str {
                ::core::any::type_name_of_val(&__chi_name)
            }
            static __CHI_SITE: #chi::__private::Site = #chi::__private::Site::new(#chi::__private::Declaration {
                package: ::core::env!("CARGO_PKG_NAME"),
                package_version: ::core::env!("CARGO_PKG_VERSION"),
                location: ::core::concat!(::core::file!(), ":", ::core::line!()),
                inner_item: __chi_name,
                fingerprint: #fingerprint,
                namespace: #namespace,
                store: #store,
            });
            #feature_checks
            #chi::__private::submit!(#chi::__private::Registration(&__CHI_SITE));
            &__CHI_SITE
        }}
    }

    /// An expression that starts a `Call`, with the options that are the function's own.
    pub(super) fn new_call(&self, site: &TokenStream, has_serde: &TokenStream) -> TokenStream {
        let Self { chi, options, .. } = self;
        let builder = options.builder(chi, |setting| setting.spec.owner == Owner::Caller);
        let own = options
            .iter()
            .filter(|setting| setting.spec.owner == Owner::Attribute)
            .filter_map(|setting| {
                let (Value::Expr(expr), name) = (&setting.value, setting.spec.name) else {
                    return None;
                };
                let (argument, keying) =
                    (setting.argument(expr, chi), fingerprint::of_keying(options));
                match name {
                    "key" | "watch" | "cache_if" | "expires_with" | "weigher" => None,
                    "version" => Some(quote!(.version(#argument, #keying))),
                    "expire_if" => Some(quote!(.expire_if(#argument))),
                    _ => Some(quote!(.with(#name, #argument))),
                }
            });
        let evaluate = evaluator(&quote!(#chi::__private::FunctionOptions::new(#builder) #(#own)*));
        quote!(#chi::__private::Call::new(#site, || (), #evaluate, #has_serde))
    }

    /// The statements that bind `kit`, and `call` with its whole key.
    pub(super) fn prelude(&self, begin: &TokenStream) -> TokenStream {
        let (kit, call, make_kit) = (local("kit"), local("call"), self.kit());
        let key = self.key();
        quote! {
            let #kit = #make_kit;
            let mut #call = #begin;
            #key
        }
    }

    /// The statements that give `call` its key and its watched file.
    fn key(&self) -> TokenStream {
        let call = local("call");
        let add = |part: &dyn ToTokens| quote_spanned!(at(&part)=> #call.argument(&#part););
        let mut statements = TokenStream::new();
        match self.options.expr("key") {
            // Part by part, so that none is moved into a tuple.
            Some(Expr::Tuple(tuple)) => {
                statements.extend(tuple.elems.iter().map(|part| add(&parenthesized(part))))
            }
            Some(key) => statements.extend(add(&parenthesized(key))),
            None => {
                for param in &self.params {
                    let kept: Vec<_> = param
                        .bindings
                        .iter()
                        .filter(|name| !self.is_skipped(name))
                        .collect();
                    let parts = if kept.len() == param.bindings.len() {
                        vec![&param.name]
                    } else {
                        kept
                    };
                    let conditions = param.conditions();
                    statements.extend(
                        parts
                            .into_iter()
                            .map(|part| add(part))
                            .map(|add| quote!(#conditions #add)),
                    );
                }
            }
        }
        if let Some(path) = self.options.expr("watch").map(parenthesized) {
            statements.extend(quote_spanned!(at(&path)=> #call.watch(&#path);));
        }
        let views = self.params.iter().filter_map(Param::look_into);
        let quiet = lints::underscore_is_used();
        quote!(#quiet { #(#views)* #statements };)
    }

    /// A closure that makes the function's `Kit`, and fails to compile if a named driver could
    /// not hold the result.
    pub(super) fn kit(&self) -> TokenStream {
        let Self {
            chi,
            options,
            output,
            ..
        } = self;
        let probe = quote!(#chi::__private::probe);
        let [kit, good, kept, abilities, value] =
            ["kit", "good", "kept", "abilities", "value"].map(local);
        let stored_errors = options.get("cache_err").filter(|_| self.stores_errors());
        let blank = function_name(if self.stores_errors() {
            "kit_with_errors"
        } else {
            "kit"
        });
        let result_check = stored_errors
            .or(options.get("stale_if_error"))
            .map(|setting| {
                respan(
                    quote!(#probe::require_result(#probe::probe::<#output>());),
                    setting.name.span(),
                )
            });
        // `&'static str` seems to have `Deserialize` until lifetimes are checked, too late to say no.
        let reader = if types::search(self.stored()).has_reference
            || self.requirement() == "require_clone"
        {
            quote!(#probe::Lacks)
        } else {
            quote!((&#kept).reader())
        };
        let (requirement, span) = (function_name(self.requirement()), output.span());
        let check = respan(quote!(#probe::#requirement(&#kept, &#abilities);), span);
        // Calling a named function lets it take `&str` for a `String`.
        let hook = |name| {
            options.expr(name).map(|hook| match hook {
                Expr::Path(_) => quote_spanned!(at(hook)=> |#value| #hook(#value)),
                _ => hook.to_token_stream(),
            })
        };
        let cache_if = hook("cache_if").map(|test| quote!(.cache_if(#test)));
        let expires_with = hook("expires_with").map(|hook| quote_spanned!(at(&hook)=> .expires_with(|#value| #probe::lifetime_by(#value, #hook))));
        let weigher = hook("weigher").map(
            |hook| quote_spanned!(at(&hook)=> .weigher(|#value| #probe::weight_by(#value, #hook))),
        );
        quote! {
            || {
                use #probe::questions::*;
                #result_check
                let #kit = (&#probe::probe::<#output>()).#blank();
                let (#good, #kept) = #kit.probes();
                let #abilities = ((&#kept).cloner(), #reader);
                #check
                #kit.able(#abilities, (&#kept).writer(), (&#good).is_none()) #cache_if #expires_with #weigher
            }
        }
    }

    /// The check that the drivers named in the attribute ask of the result's type.
    fn requirement(&self) -> &'static str {
        let named = self.options.builtin_drivers();
        if named
            .iter()
            .any(|&(driver, _)| !drivers::is_in_memory(driver) && driver != "null")
        {
            "require_serde"
        } else if self.options.builtin_driver() == Some("raw_memory") {
            "require_clone"
        } else {
            "require_storable"
        }
    }

    /// The expression that makes the call, with `statements` to run on a miss.
    pub(super) fn run(&self, owned: &Owned, statements: &TokenStream) -> TokenStream {
        let (kit, call, Owned { copies, loans, .. }) = (local("kit"), local("call"), owned);
        let body = self.closure(&quote!(#loans #statements));
        match (self.is_refreshed(), self.is_async()) {
            (false, false) => quote!(#call.run(#kit, #body)),
            (false, true) => quote!(#call.run_async(#kit, #body).await),
            (true, false) => quote!(#call.run_refreshing(#kit, move || { #copies #body })),
            (true, true) => {
                quote!(#call.run_refreshing_async(#kit, move || { #copies #body }).await)
            }
        }
    }

    /// A closure in which `return` and `?` mean what they did in the function.
    pub(super) fn closure(&self, statements: &TokenStream) -> TokenStream {
        let (output, never) = (&self.output, local("never"));
        if !self.is_async() {
            return quote!(move || -> #output { #statements });
        }
        // An async block has no place for its type, so a `return` that never runs states it.
        quote! {
            move || async move {
                if let ::core::option::Option::Some(#never) = ::core::option::Option::None::<#output> {
                    return #never;
                }
                #statements
            }
        }
    }
}

fn parenthesized(expr: &Expr) -> TokenStream {
    quote_spanned!(at(expr)=> (#expr))
}

/// Moves generated tokens to `place`, so that an error in them points there.
fn respan(tokens: TokenStream, place: Span) -> TokenStream {
    let moved = |mut token: TokenTree| {
        if let TokenTree::Group(group) = &token {
            token = Group::new(group.delimiter(), respan(group.stream(), place)).into();
        }
        token.set_span(token.span().located_at(place));
        token
    };
    tokens.into_iter().map(moved).collect()
}
