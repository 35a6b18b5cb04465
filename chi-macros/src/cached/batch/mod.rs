//! `batch`: the argument that is a list, and whether the function's signature and options fit that.

mod expand;

use proc_macro2::{Group, Spacing, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Error, Expr, Ident, Result, Type, parse_quote};

use super::expand::local;
use super::model::Function;
use super::param::Param;
use super::preface::mentions;
use super::types;

const EXAMPLE: &str = "`#[cached(batch(ids))] fn names(ids: &[u64]) -> Vec<String>`";

pub(super) struct List {
    /// Its place among the parameters.
    pub(super) at: usize,
    /// It is a `Vec`, and not a reference.
    is_owned: bool,
    /// One element, by reference. It takes the list's place in the key.
    pub(super) element: Param,
}

impl List {
    pub(super) fn of(function: &Function) -> Result<Option<Self>> {
        let [name, element @ ..] = function.options.names("batch") else {
            return Ok(None);
        };
        let is_list = |param: &Param| param.pattern.is_none() && param.name == *name;
        let Some(at) = function.params.iter().position(is_list) else {
            let why =
                format!("`batch` takes the name of an argument that is a list, as in {EXAMPLE}");
            return Err(Error::new(name.span(), why));
        };
        let written = function.params[at].written_type();
        let Some((item, is_owned)) = item_of(&written) else {
            let why = format!(
                "the list of a `batch` function is a `&[K]` or a `Vec<K>`, as in {EXAMPLE}"
            );
            return Err(Error::new_spanned(written, why));
        };
        let element = element.first().cloned().unwrap_or_else(|| local("element"));
        let element = Param::new((at, &parse_quote!(#element: &(#item))));
        Ok(Some(Self {
            at,
            is_owned,
            element,
        }))
    }
}

/// The `K` of a list, and whether the list is owned. A run's list is a new one, so it cannot be `'static`.
fn item_of(list: &Type) -> Option<(&Type, bool)> {
    let Type::Reference(reference) = types::bare(list) else {
        return Some((types::argument_of(list, "Vec", 0)?, true));
    };
    let is_static = (reference.lifetime.as_ref()).is_some_and(|it| it.ident == "static");
    match types::bare(&reference.elem) {
        _ if is_static || reference.mutability.is_some() => None,
        Type::Slice(slice) => Some((&slice.elem, false)),
        other => Some((types::argument_of(other, "Vec", 0)?, false)),
    }
}

/// The type of one element's value, if the spelling of the function's `output` tells.
pub(super) fn value_in(output: &Type) -> Option<&Type> {
    let all = types::likely_ok_type(output);
    let mut collections = [("Vec", 0), ("HashMap", 1), ("BTreeMap", 1)].into_iter();
    collections.find_map(|(name, at)| types::argument_of(all, name, at))
}

pub(super) fn check(function: &Function) -> Result<()> {
    let (Some(list), options) = (&function.list, &function.options) else {
        let why = "`batch_size` is for a function of a list; add `batch(name)` for that argument";
        return (function.options.get("batch_size"))
            .map_or(Ok(()), |it| it.refuse(Err(why.into())));
    };
    let (name, element) = (&function.params[list.at].name, &list.element.name);
    if function
        .params
        .iter()
        .any(|it| it.bindings.contains(element))
    {
        let why = format!("`{element}` is an argument; give the element another name");
        return Err(Error::new(element.span(), why));
    }
    if let Some(skipped) = options
        .names("skip")
        .iter()
        .find(|it| [name, element].contains(it))
    {
        let why = "`skip` cannot leave the elements out, since each is an entry of its own; use `key` to choose a part of one";
        return Err(Error::new(skipped.span(), why));
    }
    check_borrows(function, list)?;
    let advice = match options.names("batch") {
        [_] => format!("name the element with `batch(item in {name})`, and use `item`"),
        _ => format!("use `{element}`"),
    };
    for setting in chi_grammar::options::Spec::PER_CALL
        .iter()
        .filter_map(|it| options.get(it))
    {
        let (option, is_used) = (&setting.name, |name| {
            (options.expr(setting.spec.name)).is_some_and(|it| uses(it, name))
        });
        if is_used(name) {
            setting.refuse(Err(format!("`{option}` is evaluated for each element, so it cannot use the whole list; {advice}")))?;
        }
        if option == "key" && !is_used(element) {
            setting.refuse(Err(format!(
                "this `key` is the same for every element; {advice}"
            )))?;
        }
    }
    Ok(())
}

/// The compiler would refuse these too, but in words about the expansion.
fn check_borrows(function: &Function, list: &List) -> Result<()> {
    let borrow_in = |written: &Type| types::search(written).borrow;
    let of_elements =
        item_of(&function.params[list.at].written_type()).and_then(|it| borrow_in(it.0));
    let all = types::likely_ok_type(&function.output);
    let keys = ["HashMap", "BTreeMap"]
        .iter()
        .find_map(|name| types::argument_of(all, name, 0));
    match (of_elements, keys.and_then(borrow_in)) {
        (Some(span), _) if function.is_refreshed() => Err(Error::new(
            span,
            "a background refresh outlives the call, so its elements cannot borrow; take owned ones, as in `fn lengths(words: &[String]) -> Vec<usize>`",
        )),
        (None, Some(span)) => Err(Error::new(
            span,
            "the body is given a list of its own, so the map's keys cannot borrow from it; return owned ones, as in `fn lengths(words: &[String]) -> HashMap<String, usize>`",
        )),
        _ => Ok(()),
    }
}

/// Whether `expr` uses the variable `name`, and not just a field or a method of that name.
pub(super) fn uses(expr: &Expr, name: &Ident) -> bool {
    fn without_members(tokens: TokenStream) -> TokenStream {
        // The dots of a range are two, of which the first is joint.
        let (mut is_member, mut is_range) = (false, false);
        let keep = |token| {
            let dot = match &token {
                TokenTree::Punct(mark) if mark.as_char() == '.' => Some(mark.spacing()),
                _ => None,
            };
            let was_member =
                std::mem::replace(&mut is_member, dot == Some(Spacing::Alone) && !is_range);
            is_range = dot == Some(Spacing::Joint);
            match token {
                TokenTree::Group(group) => {
                    Some(Group::new(group.delimiter(), without_members(group.stream())).into())
                }
                other => (!was_member).then_some(other),
            }
        };
        tokens.into_iter().filter_map(keep).collect()
    }
    mentions(&without_members(expr.to_token_stream()), name)
}

impl Function {
    pub(super) fn is_list(&self, param: &Param) -> bool {
        (self.list.as_ref()).is_some_and(|list| self.params[list.at].name == param.name)
    }

    /// What a key is made of: the parameters, with an element in place of any list.
    pub(super) fn keyed_params(&self) -> impl Iterator<Item = &Param> {
        self.params.iter().map(|param| match &self.list {
            Some(list) if self.is_list(param) => &list.element,
            _ => param,
        })
    }

    /// The elements of a secret list are secret too.
    pub(super) fn secrets(&self) -> Vec<&Ident> {
        let named = self.options.names("secret");
        let list = (self.list.as_ref()).filter(|list| named.contains(&self.params[list.at].name));
        named
            .iter()
            .chain(list.map(|it| &it.element.name))
            .collect()
    }
}
