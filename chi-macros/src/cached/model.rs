//! A function as the attribute sees it: its parameters, its result and how its body runs.

use proc_macro2::TokenStream;
use syn::{Block, Expr, Ident, ItemFn, Path, ReturnType, Stmt, Type, parse_quote};

use super::param::Param;
use super::{batch, build_inputs, fingerprint, id, portable, types};
use crate::options::{Options, Value};

pub(super) struct Function {
    /// As written.
    pub(super) item: ItemFn,
    pub(super) options: Options,
    /// The path of the `chi` crate.
    pub(super) chi: Path,
    pub(super) params: Vec<Param>,
    /// The parameter that `batch` names.
    pub(super) list: Option<batch::List>,
    pub(super) style: Style,
    /// Whether a configuration can send the body to the background, as it is.
    pub(super) is_portable: bool,
    /// What a call gives, once awaited.
    pub(super) output: Type,
    /// The statements that compute it.
    pub(super) body: Block,
    pub(super) fingerprint: u64,
    /// What joins the fingerprint once the compiler has evaluated it.
    pub(super) build_inputs: Option<TokenStream>,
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

impl Function {
    pub(super) fn new(item: ItemFn, options: Options) -> Self {
        let chi = match options.get("crate").map(|setting| &setting.value) {
            Some(Value::Path(path)) => path.clone(),
            _ => crate::manifest::chi_path(),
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
        let renamed = id::name(&options).map(|old| fingerprint::renamed(&item, old));
        let keying = fingerprint::of_keying(&options);
        let fingerprint = fingerprint::of_function(renamed.as_ref().unwrap_or(&item), keying);
        Self {
            is_portable: portable::is_portable(&item.sig, &options, &output)
                && matches!(style, Style::Blocking | Style::Async),
            build_inputs: build_inputs::of(&item),
            item,
            options,
            chi,
            params,
            list: None,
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

    /// The part of the output that is stored, as far as its spelling tells.
    pub(super) fn stored(&self) -> &Type {
        let value = self
            .list
            .as_ref()
            .and_then(|_| batch::value_in(&self.output));
        let value = value.unwrap_or(&self.output);
        if self.stores_errors() {
            value
        } else {
            types::likely_ok_type(value)
        }
    }

    pub(super) fn stores_errors(&self) -> bool {
        let is_false = |expr| matches!(crate::options::literal(expr), Some(syn::Lit::Bool(flag)) if !flag.value);
        self.options
            .expr("cache_err")
            .is_some_and(|expr| !is_false(expr))
    }
}

/// The `async` block that is all of a body, bare or in `Box::pin`.
fn returned_future(body: &Block) -> Option<(Style, &Block)> {
    let [Stmt::Expr(only, None)] = &body.stmts[..] else {
        return None;
    };
    match only {
        Expr::Async(future) => Some((Style::ReturnsFuture, &future.block)),
        Expr::Call(call) => match (&*call.func, call.args.first()) {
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
