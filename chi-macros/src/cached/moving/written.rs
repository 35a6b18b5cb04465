//! An option list in the syntax of any of the three crates, with its source text.

use proc_macro2::{Span, TokenStream, TokenTree};
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::{Expr, Ident, Lit, Result, Token, Type, token};

use crate::cached::place::Place;
use crate::options::{literal, parse_expr};

/// One option.
pub(super) struct Written {
    pub(super) name: String,
    pub(super) span: Span,
    /// The whole option.
    pub(super) source: String,
    /// What follows `=` or `:`, or the group that follows the name.
    pub(super) value_source: String,
    value: Option<Expr>,
}

impl Written {
    pub(super) fn literal(&self) -> Option<&Lit> {
        literal(self.value.as_ref()?)
    }

    pub(super) fn number(&self) -> Option<u64> {
        match self.literal()? {
            Lit::Int(number) => number.base10_parse().ok(),
            _ => None,
        }
    }

    /// Its truth, if it is written alone or as `true` or `false`.
    pub(super) fn flag(&self) -> Option<bool> {
        match self.literal() {
            Some(Lit::Bool(flag)) => Some(flag.value),
            _ => self.value_source.is_empty().then_some(true),
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.flag() != Some(false)
    }

    /// The value as code, without the quotes and the needless braces that `cached` puts around it.
    pub(super) fn code(&self) -> String {
        let code = match self.literal() {
            Some(Lit::Str(text)) => text.value(),
            _ => self.value_source.clone(),
        };
        let code = code.trim();
        let inside = code
            .strip_prefix('{')
            .and_then(|code| code.strip_suffix('}'));
        // A comment could swallow what follows it on the line.
        let is_whole = |inside: &&str| {
            syn::parse_str::<Expr>(inside).is_ok()
                && syn::parse_str::<Expr>(&format!("({})", inside.trim())).is_ok()
        };
        inside.filter(is_whole).unwrap_or(code).trim().to_owned()
    }
}

/// `None` if no crate would accept the syntax.
pub(super) fn parse(options: TokenStream) -> Option<Vec<Written>> {
    let list = |input: ParseStream<'_>| {
        let mut options = Vec::new();
        while !input.is_empty() {
            options.push(parse_option(input)?);
            input.parse::<Option<Token![,]>>()?;
        }
        Ok(options)
    };
    list.parse2(options).ok()
}

fn parse_option(input: ParseStream<'_>) -> Result<Written> {
    let name = Ident::parse_any(input)?;
    let has_equals = input.parse::<Option<Token![=]>>()?.is_some();
    let has_value = has_equals || input.parse::<Option<Token![:]>>()?.is_some();
    let (mut cursor, mut value) = (input.cursor(), None);
    if has_value && name == "CustomHasher" {
        input.parse::<Type>()?;
    } else if has_value {
        value = Some(parse_expr(input)?);
    } else if input.peek(token::Paren) || input.peek(token::Brace) {
        input.parse::<TokenTree>()?;
    }
    let mut tokens = Vec::new();
    while let Some((token, rest)) = cursor.token_tree().filter(|_| cursor < input.cursor()) {
        tokens.push(token);
        cursor = rest;
    }
    let value_source = source_of(&tokens);
    let joint = match (has_value, value_source.starts_with('{')) {
        (true, _) => " = ",
        (false, true) => " ",
        (false, false) => "",
    };
    Ok(Written {
        name: name.unraw().to_string(),
        span: name.span(),
        source: format!("{name}{joint}{value_source}"),
        value_source,
        value,
    })
}

/// The tokens as they were typed. Their `Display` would space them out.
fn source_of(tokens: &[TokenTree]) -> String {
    let (mut source, mut last_end) = (String::new(), None);
    for token in tokens {
        let span = token.span();
        let is_joined =
            matches!((last_end, Place::start_of(span)), (Some(end), Some(start)) if end == start);
        if !source.is_empty() && !is_joined {
            source.push(' ');
        }
        last_end = Place::end_of(span);
        let typed = span
            .source_text()
            .filter(|_| matches!(token, TokenTree::Group(_)));
        source.push_str(&typed.unwrap_or_else(|| token.to_string()));
    }
    source
}
