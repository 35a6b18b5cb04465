//! A hash of what a function says, blind to how it is laid out.
//!
//! Spacing and comments are not tokens. What is left for a formatter to change is trailing commas,
//! optional braces and semicolons, and the order of imports.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Arm, Block, Expr, Item, ItemFn, Macro, Pat, ReturnType, Signature, Stmt, Token, UseTree,
};
use twox_hash::XxHash3_64;

use crate::options::Options;

/// The pairs of marks that mean something else with a space between them.
const COMPOUNDS: &[&str] = &[
    "&&", "||", "==", "!=", "<=", ">=", "..", "::", "->", "=>", "<<",
];

pub(super) fn of_function(item: &ItemFn, keying: u64) -> u64 {
    let (mut signature, mut block) = (item.sig.clone(), (*item.block).clone());
    Normalize.visit_signature_mut(&mut signature);
    Normalize.visit_block_mut(&mut block);
    hash(quote!(#signature #block #keying))
}

/// A hash of the options that decide what a key means.
pub(super) fn of_keying(options: &Options) -> u64 {
    let mut key = options.expr("key").cloned();
    key.iter_mut().for_each(|key| Normalize.visit_expr_mut(key));
    let mut skipped = options.names("skip").to_vec();
    skipped.sort();
    hash(quote!((#key) #(#skipped)*))
}

fn hash(tokens: TokenStream) -> u64 {
    let mut text = String::new();
    spell(tokens, Delimiter::None, &mut text);
    XxHash3_64::oneshot(text.as_bytes())
}

fn spell(tokens: TokenStream, within: Delimiter, text: &mut String) {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let mark = |at: usize| match tokens.get(at) {
        Some(TokenTree::Punct(punct)) => Some(punct.as_char()),
        _ => None,
    };
    // `(a,)` is a tuple and `(a)` is not.
    let may_be_tuple_of_one = within == Delimiter::Parenthesis
        && (0..tokens.len())
            .filter(|&at| mark(at) == Some(','))
            .count()
            == 1;
    let mut at = 0;
    while let Some(token) = tokens.get(at) {
        at += 1;
        match token {
            TokenTree::Punct(punct) => match (punct.as_char(), mark(at)) {
                (',', None) if at == tokens.len() && !may_be_tuple_of_one => {}
                (',', Some('>')) => {}
                ('#', None) if is_doc_comment(tokens.get(at)) => at += 1,
                (first, Some(second))
                    if punct.spacing() == Spacing::Joint
                        && COMPOUNDS.contains(&&*format!("{first}{second}")) =>
                {
                    text.push(first)
                }
                (mark, _) => text.extend([mark, ' ']),
            },
            TokenTree::Group(group) => {
                text.push_str(&format!("{:?}( ", group.delimiter()));
                spell(group.stream(), group.delimiter(), text);
                text.push_str(") ");
            }
            word => text.push_str(&format!("{word} ")),
        }
    }
}

fn is_doc_comment(token: Option<&TokenTree>) -> bool {
    matches!(token, Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Bracket
        && group.stream().into_iter().next().is_some_and(|first| first.to_string() == "doc"))
}

/// Rewrites each optional piece of syntax to one of its forms.
struct Normalize;

impl VisitMut for Normalize {
    fn visit_signature_mut(&mut self, signature: &mut Signature) {
        signature.inputs.pop_punct();
        if let Some(clause) = &mut signature.generics.where_clause {
            clause.predicates.pop_punct();
        }
        visit_mut::visit_signature_mut(self, signature);
    }

    fn visit_block_mut(&mut self, block: &mut Block) {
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
            Expr::Paren(outer) if matches!(*outer.expr, Expr::Paren(_)) => {
                *expr = (*outer.expr).clone()
            }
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
            Pat::Or(cases) => cases.leading_vert = None,
            _ => {}
        }
    }

    fn visit_arm_mut(&mut self, arm: &mut Arm) {
        visit_mut::visit_arm_mut(self, arm);
        remove_braces(&mut arm.body);
        arm.comma = Some(Default::default());
    }

    /// A formatter touches a macro's input only where that reads as a list of expressions.
    fn visit_macro_mut(&mut self, call: &mut Macro) {
        if let Ok(mut arguments) =
            call.parse_body_with(Punctuated::<Expr, Token![,]>::parse_terminated)
        {
            arguments.pop_punct();
            arguments
                .iter_mut()
                .for_each(|argument| self.visit_expr_mut(argument));
            call.tokens = arguments.into_token_stream();
        }
        call.delimiter = syn::MacroDelimiter::Bracket(Default::default());
    }
}

fn remove_braces(body: &mut Expr) {
    while let Expr::Block(braced) = body
        && braced.label.is_none()
        && braced.attrs.is_empty()
        && let [Stmt::Expr(only, None)] = &braced.block.stmts[..]
    {
        *body = only.clone();
    }
}

#[cfg(test)]
mod tests {
    fn fingerprint(source: &str) -> u64 {
        super::of_function(&syn::parse_str(source).unwrap(), 0)
    }

    fn of_body(body: &str) -> u64 {
        fingerprint(&format!("fn f() {{ {body} }}"))
    }

    #[test]
    fn layout_comments_and_attributes_do_not_count() {
        let plain = fingerprint("fn f<T>(a: Vec<T>) -> u8 where T: Copy { 1 }");
        let dressed = "/// Doc.\n#[inline]\npub fn f<T,>(\n a: Vec<T,>,\n) -> u8\nwhere\n T: Copy,\n{\n // Why.\n 1 /* so */ }";
        assert_eq!(fingerprint(dressed), plain);
    }

    #[test]
    fn what_a_formatter_changes_does_not_count() {
        for (before, after) in [
            ("g(a)", "g(\n a,\n)"),
            ("a.g(b)", "a\n.g(b,)"),
            ("x=-1;y=&*z", "x = -1; y = &*z"),
            ("((a + b)) * c", "(a + b) * c"),
            ("S { a, b }", "S { a, b, }"),
            ("(a, b)", "(a, b,)"),
            (
                "match a { Some(b) => b, _ => 0 }",
                "match a { Some(b,) => { b } _ => { 0 }, }",
            ),
            (
                "match a { 1 => return 2, _ => {} }",
                "match a { 1 => { return 2; } _ => {} }",
            ),
            ("a.map(|b| b + 1)", "a.map(|b| { b + 1 })"),
            ("format!(\"{}\", g(a))", "format!(\n\"{}\",\ng(a,),\n)"),
            ("let a = vec!(1, 2);", "let a = vec![1, 2];"),
            ("use b::{d, c}; use a;", "use a; use b::{c, d};"),
            ("fn g() {}", "/// Helps.\nfn g() {}"),
        ] {
            assert_eq!(of_body(before), of_body(after), "{before}");
        }
    }

    #[test]
    fn an_edit_counts() {
        for (before, after) in [
            ("a + 1", "a + 2"),
            ("(a,)", "(a)"),
            ("a && b", "a & &b"),
            ("\"a b\"", "\"a  b\""),
            ("g(a); b", "g(a); b;"),
            ("(a + b) * c", "a + b * c"),
            ("m!(a => b && c)", "m!(a => b & &c)"),
            ("a.map(|b| { g(b) })", "a.map(|b| { g(b); })"),
        ] {
            assert_ne!(of_body(before), of_body(after), "{before}");
        }
        assert_ne!(
            fingerprint("fn f(a: u8) -> u8 { a }"),
            fingerprint("fn f(a: u16) -> u8 { a }")
        );
    }
}
