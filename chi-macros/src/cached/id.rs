//! The option `id`: the path that a function is known by.

use syn::ext::IdentExt;
use syn::parse::Parser;
use syn::{Error, Ident, Result};

use crate::options::Options;

pub(super) fn check(options: &Options) -> Result<()> {
    let Some(written) = options.expr("id") else {
        return Ok(());
    };
    let why = match options.text("id") {
        Some((id, _)) if is_relative(&id) => {
            "an `id` starts with the name of its crate, as in `id = \"app::llm::ask\"`"
        }
        Some((id, _)) if name_in(&id).is_some() => return Ok(()),
        _ => "expected a function's path in quotes, as in `id = \"app::llm::ask\"`",
    };
    Err(Error::new_spanned(written, why))
}

/// The name that the function had at the path in its `id`.
pub(super) fn name(options: &Options) -> Option<Ident> {
    name_in(&options.text("id")?.0)
}

fn is_relative(id: &str) -> bool {
    let is_first = |word| id.split_once("::").is_some_and(|(first, _)| first == word);
    ["", "crate", "self", "super", "Self"]
        .into_iter()
        .any(is_first)
}

/// The last segment, if `id` is a path as `std::any::type_name` prints it.
fn name_in(id: &str) -> Option<Ident> {
    let word = |text: &str| {
        Ident::parse_any
            .parse_str(text)
            .ok()
            .filter(|it| it == text)
    };
    let (owner, name) = id.rsplit_once("::").unwrap_or(("", id));
    let is_segment = |text: &str| matches!(text, "" | "{{closure}}") || word(text).is_some();
    without_types(owner)?
        .split("::")
        .all(is_segment)
        .then_some(())?;
    // A path may print a keyword without its `r#`.
    let raw = |name: Ident| syn::parse_str(&format!("r#{name}")).ok();
    syn::parse_str::<Ident>(name)
        .ok()
        .filter(|it| it == name)
        .or_else(|| raw(word(name)?))
}

/// What stands outside angle brackets, if those are balanced.
fn without_types(path: &str) -> Option<String> {
    let (mut outside, mut depth) = (String::new(), 0u32);
    for letter in path.replace("->", "--").chars() {
        match letter {
            '<' => depth += 1,
            '>' => depth = depth.checked_sub(1)?,
            _ if depth == 0 => outside.push(letter),
            _ => {}
        }
    }
    (depth == 0).then_some(outside)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_path_gives_its_last_segment_and_anything_else_nothing() {
        for (id, name) in [
            ("ask", Some("ask")),
            ("app::llm::ask", Some("ask")),
            ("app::Client<_>::ask", Some("ask")),
            ("<fn() -> _ as app::Model>::ask", Some("ask")),
            ("app::m::<impl app::Client>::ask", Some("ask")),
            ("app::main::{{closure}}::ask", Some("ask")),
            ("app::r#type", Some("r#type")),
            ("app::type", Some("r#type")),
            ("", None),
            ("app::", None),
            ("app::self", None),
            ("my-app::ask", None),
            ("app:: ask", None),
            ("app::ask()", None),
            ("app::ask<u8>", None),
            ("app::Client<::ask", None),
        ] {
            let found = super::name_in(id).map(|it| it.to_string());
            assert_eq!(found.as_deref(), name, "{id}");
        }
    }
}
