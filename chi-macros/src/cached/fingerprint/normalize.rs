//! One form for all the ways in which a formatter may lay out the same code.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::punctuated::Punctuated;
use syn::visit::Visit;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Arm, Attribute, Block, Expr, Item, Macro, MacroDelimiter, Pat, Path, ReturnType, Signature,
    Stmt, Token, Type, UseTree,
};

use super::{is_inert, macro_input, mark};

/// Rewrites each optional piece of syntax to one of its forms.
pub(super) struct Normalize;

impl VisitMut for Normalize {
    fn visit_signature_mut(&mut self, signature: &mut Signature) {
        signature.inputs.pop_punct();
        if let Some(clause) = &mut signature.generics.where_clause {
            clause.predicates.pop_punct();
        }
        visit_mut::visit_signature_mut(self, signature);
    }

    fn visit_block_mut(&mut self, block: &mut Block) {
        mark_braced_macros(&mut block.stmts);
        visit_mut::visit_block_mut(self, block);
        if let Some(Stmt::Expr(Expr::Return(_) | Expr::Break(_) | Expr::Continue(_), semicolon)) =
            block.stmts.last_mut()
        {
            *semicolon = None;
        }
        let is_import = |statement: &Stmt| matches!(statement, Stmt::Item(Item::Use(_)));
        for imports in block
            .stmts
            .chunk_by_mut(|a, b| is_import(a) && is_import(b))
        {
            imports.sort_by_cached_key(|import| import.to_token_stream().to_string());
        }
    }

    fn visit_use_tree_mut(&mut self, tree: &mut UseTree) {
        visit_mut::visit_use_tree_mut(self, tree);
        if let UseTree::Group(group) = tree {
            let mut items: Vec<_> = std::mem::take(&mut group.items).into_iter().collect();
            items.sort_by_cached_key(|item| item.to_token_stream().to_string());
            match &items[..] {
                [only] => *tree = only.clone(),
                _ => group.items = items.into_iter().collect(),
            }
        }
    }

    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        visit_mut::visit_expr_mut(self, expr);
        match expr {
            Expr::Paren(outer)
                if outer.attrs.is_empty() && matches!(*outer.expr, Expr::Paren(_)) =>
            {
                *expr = (*outer.expr).clone()
            }
            Expr::Tuple(tuple) => mark_tuple_of_one(&mut tuple.elems, Expr::Verbatim),
            Expr::Call(call) => drop(call.args.pop_punct()),
            Expr::MethodCall(call) => drop(call.args.pop_punct()),
            Expr::Closure(closure) if matches!(closure.output, ReturnType::Default) => {
                remove_braces(&mut closure.body)
            }
            _ => {}
        }
    }

    fn visit_pat_mut(&mut self, pattern: &mut Pat) {
        visit_mut::visit_pat_mut(self, pattern);
        match pattern {
            Pat::TupleStruct(fields) => drop(fields.elems.pop_punct()),
            Pat::Tuple(tuple) => mark_tuple_of_one(&mut tuple.elems, Pat::Verbatim),
            Pat::Or(cases) => cases.leading_vert = None,
            _ => {}
        }
    }

    fn visit_type_mut(&mut self, written: &mut Type) {
        visit_mut::visit_type_mut(self, written);
        if let Type::Tuple(tuple) = written {
            mark_tuple_of_one(&mut tuple.elems, Type::Verbatim);
        }
    }

    /// A macro on an item may read its doc comments, as those that write help or messages do.
    fn visit_item_mut(&mut self, item: &mut Item) {
        let mut attributes = Attributes::default();
        attributes.visit_item(item);
        visit_mut::visit_item_mut(self, item);
        if attributes.has_macro && !attributes.docs.is_empty() {
            let mark = mark(&attributes.docs);
            *item = Item::Verbatim(quote!(#item #mark));
        }
    }

    fn visit_arm_mut(&mut self, arm: &mut Arm) {
        visit_mut::visit_arm_mut(self, arm);
        remove_braces(&mut arm.body);
        arm.comma = Some(Default::default());
    }

    /// A formatter touches a macro's input only where that reads as a list of expressions.
    fn visit_macro_mut(&mut self, call: &mut Macro) {
        let arguments = call.parse_body_with(Punctuated::<Expr, Token![,]>::parse_terminated);
        let parsed = arguments.ok().map(|mut arguments| {
            arguments.pop_punct();
            arguments
                .iter_mut()
                .for_each(|argument| self.visit_expr_mut(argument));
            arguments.into_token_stream()
        });
        let name = call.path.segments.last().map(|last| last.ident.to_string());
        let mark = macro_input::mark_for(&name.unwrap_or_default(), &call.tokens, parsed.as_ref());
        if let Some(parsed) = parsed {
            call.tokens = parsed;
        }
        call.tokens.extend(mark);
        call.delimiter = MacroDelimiter::Bracket(Default::default());
    }
}

fn remove_braces(body: &mut Expr) {
    while let Expr::Block(braced) = body {
        match &braced.block.stmts[..] {
            [Stmt::Expr(only, None)] if braced.label.is_none() && braced.attrs.is_empty() => {
                *body = only.clone();
            }
            _ => return,
        }
    }
}

/// The spelling knows `(a,)` by its only comma, and so misses `(f::<A, B>(),)`.
fn mark_tuple_of_one<T: ToTokens>(
    parts: &mut Punctuated<T, Token![,]>,
    part: fn(TokenStream) -> T,
) {
    let is_comma = |token| matches!(token, TokenTree::Punct(punct) if punct.as_char() == ',');
    if parts.len() == 1 && parts[0].to_token_stream().into_iter().any(is_comma) {
        parts.push(part(mark("a tuple of one")));
    }
}

/// `m! { .. } - 1` is two statements, and `m![ .. ] - 1` is one.
fn mark_braced_macros(statements: &mut [Stmt]) {
    for at in 1..statements.len() {
        let (before, after) = statements.split_at_mut(at);
        let could_go_on = || match after[0].to_token_stream().into_iter().next() {
            Some(TokenTree::Punct(punct)) => "-*&|<.".contains(punct.as_char()),
            Some(TokenTree::Group(group)) => group.delimiter() != Delimiter::Brace,
            _ => false,
        };
        if let Some(Stmt::Macro(call)) = before.last_mut() {
            if call.semi_token.is_none() && could_go_on() {
                call.semi_token = Some(Default::default());
            }
        }
    }
}

/// What the attributes in an item amount to.
#[derive(Default)]
struct Attributes {
    docs: String,
    /// One of them calls a macro that may read the docs.
    has_macro: bool,
}

impl Visit<'_> for Attributes {
    fn visit_attribute(&mut self, attribute: &Attribute) {
        /// The derives of `std` and serde, and their helpers.
        const BLIND_TO_DOCS: &[&str] = &[
            "Clone",
            "Copy",
            "Debug",
            "Default",
            "Deserialize",
            "Eq",
            "Hash",
            "Ord",
            "PartialEq",
            "PartialOrd",
            "Serialize",
            "default",
            "non_exhaustive",
            "repr",
            "serde",
        ];
        let is_blind = |path: &Path| {
            let last = path.segments.last();
            last.is_some_and(|last| BLIND_TO_DOCS.iter().any(|name| last.ident == name))
        };
        if attribute.path().is_ident("doc") {
            self.docs += &attribute.meta.to_token_stream().to_string();
        } else if attribute.path().is_ident("derive") {
            let derives =
                attribute.parse_args_with(Punctuated::<Path, Token![,]>::parse_terminated);
            self.has_macro |= !derives.is_ok_and(|derives| derives.iter().all(is_blind));
        } else {
            self.has_macro |= !is_inert(attribute) && !is_blind(attribute.path());
        }
    }
}
