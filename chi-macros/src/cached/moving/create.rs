//! The limits inside `cached`'s `create` expression, which would be lost with it.

use quote::ToTokens;
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Expr, ExprCall, ExprMethodCall, Ident, Token};

/// Each is the code of an argument.
#[derive(Default)]
pub(super) struct Limits {
    pub(super) entries: Option<String>,
    pub(super) lifetime: Option<String>,
    pub(super) is_refreshed: bool,
}

impl Limits {
    pub(super) fn in_code(code: &str) -> Self {
        let mut limits = Self::default();
        if let Ok(expr) = syn::parse_str(code) {
            limits.visit_expr(&expr);
        }
        limits
    }

    /// A constructor names its arguments, as in `with_size_and_lifespan`, and a builder's method
    /// its one.
    fn read(&mut self, callee: &Ident, arguments: &Punctuated<Expr, Token![,]>) {
        let callee = callee.to_string();
        let names = callee
            .trim_start_matches("try_")
            .trim_start_matches("with_")
            .trim_start_matches("set_");
        for (name, argument) in names.split("_and_").zip(arguments) {
            let code = argument.to_token_stream().to_string().replace(" :: ", "::");
            match name {
                "size" | "max_size" => self.entries = Some(code),
                "lifespan" | "ttl" | "ttl_secs" => self.lifetime = Some(code),
                "ttl_millis" => {
                    self.lifetime = Some(format!("std::time::Duration::from_millis({code})"));
                }
                "refresh" | "refresh_on_hit" => self.is_refreshed = code == "true",
                _ => {}
            }
        }
    }
}

impl Visit<'_> for Limits {
    fn visit_expr_call(&mut self, call: &ExprCall) {
        if let Expr::Path(callee) = &*call.func {
            if let [.., store, constructor] = &Vec::from_iter(&callee.path.segments)[..] {
                match call.args.iter().nth(1) {
                    Some(lifetime) if store.ident.to_string().ends_with("RedisCache") => {
                        let code = lifetime.to_token_stream().to_string();
                        self.lifetime = Some(code.replace(" :: ", "::"));
                    }
                    _ => self.read(&constructor.ident, &call.args),
                }
            }
        }
        visit::visit_expr_call(self, call);
    }

    fn visit_expr_method_call(&mut self, call: &ExprMethodCall) {
        visit::visit_expr_method_call(self, call);
        self.read(&call.method, &call.args);
    }
}
