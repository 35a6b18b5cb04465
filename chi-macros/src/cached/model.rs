//! A function as the attribute sees it: its parameters, its result and how its body runs.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::visit::{self, Visit};
use syn::visit_mut::{self, VisitMut};
use syn::{
    Block, Expr, FnArg, Ident, ItemFn, Pat, PatIdent, Path, ReturnType, Stmt, Type, parse_quote,
};

use super::{fingerprint, types};
use crate::options::{Options, Value, ungrouped};

pub(super) struct Function {
    /// As written.
    pub(super) item: ItemFn,
    pub(super) options: Options,
    /// The path of the `chi` crate.
    pub(super) chi: Path,
    pub(super) params: Vec<Param>,
    pub(super) style: Style,
    /// What a call gives, once awaited.
    pub(super) output: Type,
    /// The statements that compute it.
    pub(super) body: Block,
    pub(super) fingerprint: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    Blocking,
    Async,
    /// The body is one `async` block, and the function returns `impl Future`.
    ReturnsFuture,
    /// The body is `Box::pin` of one `async` block, as `#[async_trait]` writes it.
    ReturnsBoxedFuture,
}

pub(super) struct Param {
    pub(super) written: FnArg,
    /// What holds the whole argument: its own name, `self`, or a stand-in for a pattern.
    pub(super) name: Ident,
    /// The pattern that takes the argument apart, if it has a stand-in.
    pub(super) pattern: Option<Pat>,
    /// The names that the parameter binds.
    pub(super) bindings: Vec<Ident>,
}

impl Function {
    pub(super) fn new(item: ItemFn, options: Options) -> Self {
        let chi = match options.get("crate").map(|setting| &setting.value) {
            Some(Value::Path(path)) => path.clone(),
            _ => parse_quote!(::chi),
        };
        let declared = match &item.sig.output {
            ReturnType::Type(_, output) => (**output).clone(),
            ReturnType::Default => parse_quote!(()),
        };
        let (style, output, body) = match (
            item.sig.asyncness,
            types::future_output(&declared).zip(returned_future(&item.block)),
        ) {
            (Some(_), _) => (Style::Async, declared, (*item.block).clone()),
            (None, Some((output, (style, body)))) => (style, output.clone(), body.clone()),
            (None, None) => (Style::Blocking, declared, (*item.block).clone()),
        };
        let params = item.sig.inputs.iter().enumerate().map(Param::new).collect();
        let fingerprint = fingerprint::of_function(&item, fingerprint::of_keying(&options));
        Self {
            item,
            options,
            chi,
            params,
            style,
            output,
            body,
            fingerprint,
        }
    }

    pub(super) fn is_async(&self) -> bool {
        self.style != Style::Blocking
    }

    pub(super) fn is_skipped(&self, name: &Ident) -> bool {
        self.options.names("skip").contains(name)
    }

    /// Whether none of the argument is in the key.
    pub(super) fn skips(&self, param: &Param) -> bool {
        !param.bindings.is_empty() && param.bindings.iter().all(|name| self.is_skipped(name))
    }

    pub(super) fn stores_errors(&self) -> bool {
        let is_false = |expr| matches!(crate::options::literal(expr), Some(syn::Lit::Bool(flag)) if !flag.value);
        self.options
            .expr("cache_err")
            .is_some_and(|expr| !is_false(expr))
    }
}

impl Param {
    fn new((place, written): (usize, &FnArg)) -> Self {
        let (name, pattern) = match written {
            FnArg::Receiver(receiver) => (Ident::new("self", receiver.self_token.span), None),
            FnArg::Typed(typed) => match &*typed.pat {
                Pat::Ident(PatIdent {
                    ident,
                    by_ref: None,
                    subpat: None,
                    ..
                }) => (ident.clone(), None),
                pattern => {
                    let span = Span::mixed_site().located_at(syn::spanned::Spanned::span(pattern));
                    (
                        format_ident!("arg{place}", span = span),
                        Some(pattern.clone()),
                    )
                }
            },
        };
        let bindings = pattern
            .as_ref()
            .map_or_else(|| vec![name.clone()], bindings_of);
        Self {
            written: written.clone(),
            name,
            pattern,
            bindings,
        }
    }

    /// The parameter with a plain name in place of any pattern.
    pub(super) fn named(&self) -> FnArg {
        let mut named = self.written.clone();
        if let (FnArg::Typed(typed), Some(_)) = (&mut named, &self.pattern) {
            let name = &self.name;
            *typed.pat = parse_quote!(#name);
        }
        named
    }

    /// The type as written; for `&self`, `&Self`.
    pub(super) fn written_type(&self) -> Type {
        match &self.written {
            FnArg::Typed(typed) => (*typed.ty).clone(),
            FnArg::Receiver(receiver) => match &receiver.kind {
                syn::ReceiverKind::Reference(and, lifetime, mutability) => {
                    parse_quote!(#and #lifetime #mutability Self)
                }
                syn::ReceiverKind::Typed(_, written) => (**written).clone(),
                _ => parse_quote!(Self),
            },
        }
    }

    /// The `#[cfg]` attributes, which every use of the parameter has to repeat.
    pub(super) fn conditions(&self) -> TokenStream {
        let attributes = match &self.written {
            FnArg::Receiver(receiver) => &receiver.attrs,
            FnArg::Typed(typed) => &typed.attrs,
        };
        attributes
            .iter()
            .filter(|attribute| attribute.path().is_ident("cfg"))
            .map(ToTokens::to_token_stream)
            .collect()
    }

    /// The statement that gives the body the names in the pattern.
    pub(super) fn take_apart(&self) -> Option<TokenStream> {
        let (pattern, name, conditions) = (self.pattern.as_ref()?, &self.name, self.conditions());
        Some(quote!(#conditions let #pattern = #name;))
    }

    /// The statement that gives `key` and `watch` the names in the pattern, as references.
    pub(super) fn look_into(&self) -> Option<TokenStream> {
        let (mut pattern, name, conditions) =
            (self.pattern.clone()?, &self.name, self.conditions());
        ByReference.visit_pat_mut(&mut pattern);
        Some(
            quote!(#conditions #[allow(unused, clippy::all, clippy::pedantic)] let #pattern = &#name;),
        )
    }
}

/// Strips a pattern to its shape, so that against a reference it binds references and moves nothing.
struct ByReference;

impl VisitMut for ByReference {
    fn visit_pat_mut(&mut self, pattern: &mut Pat) {
        visit_mut::visit_pat_mut(self, pattern);
        match pattern {
            Pat::Ident(binding) => (binding.by_ref, binding.mutability) = (None, None),
            Pat::Reference(reference) => *pattern = (*reference.pat).clone(),
            _ => {}
        }
    }
}

fn bindings_of(pattern: &Pat) -> Vec<Ident> {
    struct Collect(Vec<Ident>);

    impl Visit<'_> for Collect {
        fn visit_pat_ident(&mut self, binding: &PatIdent) {
            self.0.push(binding.ident.clone());
            visit::visit_pat_ident(self, binding);
        }
    }

    let mut collect = Collect(Vec::new());
    collect.visit_pat(pattern);
    collect.0
}

/// The `async` block that is all of a body, bare or in `Box::pin`.
fn returned_future(body: &Block) -> Option<(Style, &Block)> {
    let [Stmt::Expr(only, None)] = &body.stmts[..] else {
        return None;
    };
    match ungrouped(only) {
        Expr::Async(future) => Some((Style::ReturnsFuture, &future.block)),
        Expr::Call(call) => match (ungrouped(&call.func), call.args.first().map(ungrouped)) {
            (Expr::Path(callee), Some(Expr::Async(future)))
                if types::ends_with(&callee.path, &["Box", "pin"]) =>
            {
                Some((Style::ReturnsBoxedFuture, &future.block))
            }
            _ => None,
        },
        _ => None,
    }
}
