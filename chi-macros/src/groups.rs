//! The invisible groups that `macro_rules!` puts around an `$expression`.
//!
//! The compiler ignores one that a procedural macro has handled, so that `$e * 2` with `1 + 1`
//! would come out as `1 + 1 * 2`. They have to become real parentheses where that matters.

use proc_macro2::{Delimiter, Group, TokenStream};
use syn::Expr;
use syn::visit_mut::{self, VisitMut};

/// Removes the groups from a syntax tree. syn then prints the parentheses that are needed.
pub(crate) struct Dissolve;

impl VisitMut for Dissolve {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        visit_mut::visit_expr_mut(self, expr);
        if let Expr::Group(group) = expr {
            if group.attrs.is_empty() {
                *expr = (*group.expr).clone();
            }
        }
    }
}

/// The delimiter for `group`, among tokens that are being rewritten but cannot be parsed.
pub(crate) fn delimiter_for(group: &Group) -> Delimiter {
    let has_operator = |tokens: TokenStream| {
        matches!(
            syn::parse2(tokens),
            Ok(Expr::Binary(_) | Expr::Unary(_) | Expr::Cast(_) | Expr::Range(_))
        )
    };
    match group.delimiter() {
        Delimiter::None if has_operator(group.stream()) => Delimiter::Parenthesis,
        delimiter => delimiter,
    }
}
