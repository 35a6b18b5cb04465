//! What a function stands in. A macro is shown only its item, so this looks in the source file.
//!
//! Where the file or an older compiler does not tell, `controls(Self)` does.

use proc_macro2::{Delimiter, Span, TokenStream, TokenTree};
use syn::Signature;

use super::place::Place;

const MARKER: &str = "__chi_here";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Surroundings {
    /// An inherent impl, or a trait.
    Type,
    TraitImpl,
    /// A module or a block.
    Free,
    /// A macro, or nothing that is known.
    Other,
}

pub(super) fn of(signature: &Signature) -> Surroundings {
    let keyword = signature.fn_token.span;
    let read = || {
        let Place { line, column } = Place::start_of(keyword)?;
        at(
            &std::fs::read_to_string(Place::file_of(keyword)?).ok()?,
            line,
            column,
        )
    };
    read().unwrap_or(Surroundings::Other)
}

/// Whether the function is known to stand in no `impl` block or trait.
pub(super) fn is_free(signature: &Signature) -> bool {
    // That spares the build a reading of the file for each function.
    is_at_margin() || of(signature) == Surroundings::Free
}

/// Whether the function is sure to stand in no braces. To count them is much quicker than to parse the file.
pub(super) fn is_outermost() -> bool {
    let is_balanced = || {
        let (here, line) = (Span::call_site(), Place::start_of(Span::call_site())?.line);
        let source = std::fs::read_to_string(Place::file_of(here)?).ok()?;
        let before = &source[..source
            .split_inclusive('\n')
            .take(line - 1)
            .map(str::len)
            .sum()];
        Some(before.matches('{').count() == before.matches('}').count())
    };
    is_at_margin() && is_balanced() == Some(true)
}

/// Whether the attribute starts its line, as that of a free function does in formatted code.
fn is_at_margin() -> bool {
    Place::start_of(Span::call_site()).is_some_and(|place| place.column == 1)
}

/// The surroundings of the `fn` at this line and column, both counted from 1.
pub(super) fn at(source: &str, line: usize, column: usize) -> Option<Surroundings> {
    let start: usize = source
        .split_inclusive('\n')
        .take(line.checked_sub(1)?)
        .map(str::len)
        .sum();
    let (offset, _) = source[start..].char_indices().nth(column.checked_sub(1)?)?;
    let (before, after) = source.split_at(start + offset);
    let marked = format!("{before}{MARKER} {}", after.strip_prefix("fn")?);
    find(marked.parse().ok()?, &[])
}

/// Finds the marker in `tokens`, which are the inside of the group that `header` introduces.
fn find(tokens: TokenStream, header: &[String]) -> Option<Surroundings> {
    let mut words = Vec::new();
    for token in tokens {
        match token {
            TokenTree::Ident(word) if word == MARKER => return Some(classify(header)),
            TokenTree::Group(group) => {
                let is_braced = group.delimiter() == Delimiter::Brace;
                let in_macro = ["!".to_owned()];
                if let Some(found) =
                    find(group.stream(), if is_braced { &words } else { &in_macro })
                {
                    return Some(found);
                }
                if is_braced {
                    words.clear();
                }
            }
            TokenTree::Punct(mark) if mark.as_char() == ';' => words.clear(),
            other => words.push(other.to_string()),
        }
    }
    None
}

fn classify(header: &[String]) -> Surroundings {
    // The `for` of `for<'a>` names no trait.
    let names_trait = header
        .windows(2)
        .any(|pair| pair[0] == "for" && pair[1] != "<");
    match header
        .iter()
        .map(String::as_str)
        .find(|word| ["fn", "impl", "trait"].contains(word))
    {
        Some("impl") if names_trait => Surroundings::TraitImpl,
        Some("impl" | "trait") => Surroundings::Type,
        None if header.last().is_some_and(|word| word == "!" || word == ">") => Surroundings::Other,
        _ => Surroundings::Free,
    }
}

#[cfg(test)]
mod tests {
    use super::Surroundings::{Free, Other, TraitImpl, Type};

    #[test]
    fn the_nearest_braces_decide() {
        for (before, after, expected) in [
            ("impl A {}", "", Free),
            ("// impl A {\nconst S: &str = \"impl A {\";", "", Free),
            ("impl A { fn g() {}", "}", Type),
            ("impl<F> A<F> where F: for<'a> Fn(&'a u8) {", "}", Type),
            ("pub trait T {", "}", Type),
            ("impl T for A {", "}", TraitImpl),
            ("impl A { fn g() -> impl Copy {", "} }", Free),
            ("impl A {} mod m {", "}", Free),
            ("macro_rules! m { () => {", "} }", Other),
            ("m!(", ");", Other),
        ] {
            let source = format!("{before}\n/* é */ fn f() {{}} {after}");
            assert_eq!(
                super::at(&source, source.lines().count(), 9),
                Some(expected),
                "{source}"
            );
        }
    }

    #[test]
    fn a_place_that_holds_no_function_tells_nothing() {
        for (line, column) in [(0, 0), (1, 1), (1, 99), (9, 1)] {
            assert_eq!(super::at("impl A { fn f() {} }", line, column), None);
        }
    }
}
