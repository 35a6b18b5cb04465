//! The syntax of an option list.

use chi_grammar::literal::Kind;
use chi_grammar::options::{self, Spec};
use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream, Parser};
use syn::visit_mut::VisitMut;
use syn::{
    Error, Expr, Ident, LitStr, Path, Result, Token, braced, parenthesized, parse_quote_spanned,
    token,
};

use super::{Options, Setting, Value};
use crate::groups::Dissolve;

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let mut options = Self::default();
        while !input.is_empty() {
            let setting: Setting = input.parse()?;
            if options.get(setting.spec.name).is_some() {
                return Err(Error::new(
                    setting.name.span(),
                    format!("`{}` is set twice", setting.spec.name),
                ));
            }
            let ends_in_brace = matches!(setting.value, Value::Subcache(_) | Value::Params(_));
            if input.peek(Token![,]) || !(input.is_empty() || ends_in_brace) {
                input.parse::<Token![,]>()?;
            }
            options.0.push(setting);
        }
        Ok(options)
    }
}

impl Parse for Setting {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let name = Ident::parse_any(input)
            .map_err(|error| Error::new(error.span(), "expected the name of an option"))?;
        let spec = options::find(&name.to_string()).map_err(|why| Error::new(name.span(), why))?;
        let value = parse_value(input, &name, spec)?;
        Ok(Self { name, spec, value })
    }
}

fn parse_value(input: ParseStream<'_>, name: &Ident, spec: &Spec) -> Result<Value> {
    let expected = |form: &str| Error::new(name.span(), format!("expected `{name}{form}`"));
    let content;
    match (spec.name, spec.kind) {
        ("skip" | "secret" | "controls", _) if input.peek(token::Paren) => {
            parenthesized!(content in input);
            Ok(Value::Names(
                content
                    .parse_terminated(Ident::parse_any, Token![,])?
                    .into_iter()
                    .collect(),
            ))
        }
        ("batch", _) => {
            parse_batch(input).map_err(|_| expected("(list)`, or `batch(element in list)"))
        }
        ("skip" | "secret", _) => Err(expected("(argument, ..)")),
        ("controls", _) if input.peek(Token![=]) => Err(Error::new(
            name.span(),
            "`controls` takes no value; write it alone",
        )),
        ("controls", _) => Ok(Value::Names(Vec::new())),
        (_, Kind::Subcache | Kind::Params) if !input.peek(token::Brace) => {
            Err(expected(" { option = value, .. }"))
        }
        (_, Kind::Subcache) => {
            braced!(content in input);
            content.parse().map(Value::Subcache)
        }
        (_, Kind::Params) => {
            braced!(content in input);
            Ok(Value::Params(
                content
                    .parse_terminated(parse_param, Token![,])?
                    .into_iter()
                    .collect(),
            ))
        }
        ("crate", _) => {
            input.parse::<Token![=]>()?;
            parse_crate_path(input).map(Value::Path)
        }
        _ if input.peek(Token![=]) => {
            input.parse::<Token![=]>()?;
            parse_expr(input).map(|expr| Value::Expr(Box::new(expr)))
        }
        (_, Kind::Flag | Kind::FlagOrDuration | Kind::Multiplier) => {
            Ok(Value::Expr(parse_quote_spanned!(name.span()=> true)))
        }
        (_, kind) => Err(Error::new(
            name.span(),
            format!("expected `{name} = ` and {}", kind.expectation()),
        )),
    }
}

/// The list's name, and then any that the element has.
fn parse_batch(input: ParseStream<'_>) -> Result<Value> {
    let content;
    parenthesized!(content in input);
    let mut names = vec![content.parse()?];
    if content.parse::<Option<Token![in]>>()?.is_some() {
        names.insert(0, content.parse()?);
    }
    match content.is_empty() {
        true => Ok(Value::Names(names)),
        false => Err(content.error("expected one list")),
    }
}

fn parse_param(input: ParseStream<'_>) -> Result<(Ident, Expr)> {
    let name = Ident::parse_any(input)?;
    input.parse::<Token![=]>()?;
    Ok((name, parse_expr(input)?))
}

pub(crate) fn parse_expr(input: ParseStream<'_>) -> Result<Expr> {
    let mut expr = input.parse()?;
    Dissolve.visit_expr_mut(&mut expr);
    Ok(expr)
}

/// The path of a renamed `chi`, bare or in quotes.
pub(crate) fn parse_crate_path(input: ParseStream<'_>) -> Result<Path> {
    if input.peek(LitStr) {
        input.parse::<LitStr>()?.parse()
    } else {
        Path::parse_mod_style(input)
    }
}

/// The path of `chi`, for a macro called `name` whose one option is `crate = path`.
pub(crate) fn only_crate_path(options: TokenStream, name: &str) -> Result<Path> {
    let parse = |input: ParseStream<'_>| {
        if input.is_empty() {
            return Ok(crate::manifest::chi_path());
        }
        let why = format!("the only option of `{name}` is `crate = path`");
        (input.parse::<Token![crate]>()).map_err(|error| Error::new(error.span(), why))?;
        input.parse::<Token![=]>()?;
        let path = parse_crate_path(input)?;
        input.parse::<Option<Token![,]>>()?;
        Ok(path)
    };
    parse.parse2(options)
}
