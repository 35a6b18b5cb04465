//! The option `id`: a function that is known by another path than its own.

use super::Site;
use crate::base::{Error, Result};

impl Site {
    /// Refuses a function that is known by the same path as another, where an `id` is why.
    pub(super) fn check_id(&self) -> Result<()> {
        let (own, path) = (&self.declaration, self.path());
        let is_rival = |other: &&Self| {
            let its = &other.declaration;
            // A program may have two versions of a package, each with the function.
            let is_other_version =
                || its.package == own.package && its.package_version != own.package_version;
            (own.id.is_some() || its.id.is_some())
                && other.path() == path
                && !std::ptr::eq(*other, self)
                && !is_other_version()
        };
        Self::all().find(is_rival).map_or(Ok(()), |rival| {
            let (one, other) = (self.describe(), rival.describe());
            Err(Error::config(format!(
                "{one} and {other} are both known as `{path}`; give one of them another `id`"
            )))
        })
    }

    /// The function's path with its generic arguments, as that was when it stood at its `id`.
    pub(crate) fn under_id(&self, instance: String) -> String {
        let moved = |id| moved(&instance, self.own_path(), id);
        self.declaration.id.and_then(moved).unwrap_or(instance)
    }
}

/// An `instance` of the function at `path`, with its generic arguments given to `id`. Both paths have
/// `_` for each argument of an `impl` block.
fn moved(instance: &str, path: &str, id: &str) -> Option<String> {
    let (owner, name) = path.rsplit_once("::")?;
    let (old_owner, old_name) = id.rsplit_once("::").unwrap_or(("", id));
    let marks = outermost(instance).filter(|&(_, letter)| letter == ':');
    let (its_owner, rest) = instance.split_at(marks.last()?.0 - 1);
    let own_arguments = rest.strip_prefix("::")?.strip_prefix(name)?;
    let Some(arguments) = blanks_of(owner, its_owner) else {
        // A trait's default method has the path `Trait::f`, and the instance `<Type as Trait>::f`.
        let owner = its_owner.replace(&format!(" as {owner}"), &format!(" as {old_owner}"));
        return Some(format!("{owner}::{old_name}{own_arguments}"));
    };
    let own = own_arguments
        .strip_prefix('<')
        .and_then(|it| it.strip_suffix('>'));
    let mut arguments = arguments
        .into_iter()
        .chain(own.into_iter().flat_map(split_list));
    let mut parts = between_blanks(id).into_iter();
    let mut moved = parts.next()?.to_owned();
    parts.for_each(|part| moved.extend([arguments.next().unwrap_or("_"), part]));
    let left = Vec::from_iter(arguments);
    moved.extend((!left.is_empty()).then(|| format!("<{}>", left.join(", "))));
    Some(moved)
}

/// What `filled` has in the place of each `_` in `pattern`.
fn blanks_of<'a>(pattern: &str, filled: &'a str) -> Option<Vec<&'a str>> {
    let (mut parts, mut blanks) = (between_blanks(pattern).into_iter(), Vec::new());
    let mut rest = filled.strip_prefix(parts.next()?)?;
    for part in parts {
        let (end, _) = outermost(rest).find(|&(at, _)| rest[at..].starts_with(part))?;
        blanks.push(&rest[..end]);
        rest = &rest[end + part.len()..];
    }
    rest.is_empty().then_some(blanks)
}

fn between_blanks(pattern: &str) -> Vec<&str> {
    let is_in_name = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '\'');
    let is_blank = |at: &usize| {
        !pattern[..*at].ends_with(is_in_name) && !pattern[at + 1..].starts_with(is_in_name)
    };
    let blanks = pattern.match_indices('_').map(|(at, _)| at);
    split_at_each(pattern, blanks.filter(is_blank), "_")
}

fn split_list(types: &str) -> Vec<&str> {
    let commas = outermost(types).filter(|&(at, _)| types[at..].starts_with(", "));
    split_at_each(types, commas.map(|(at, _)| at), ", ")
}

fn split_at_each<'a>(
    text: &'a str,
    places: impl Iterator<Item = usize>,
    separator: &str,
) -> Vec<&'a str> {
    let mut start = 0;
    let part = |end| &text[std::mem::replace(&mut start, end + separator.len())..end];
    places.chain([text.len()]).map(part).collect()
}

/// The letters before which no bracket is open, but for the heads of arrows.
fn outermost(text: &str) -> impl Iterator<Item = (usize, char)> {
    let mut depth = 0i32;
    text.char_indices().filter(move |&(at, letter)| {
        let is_outermost = depth == 0;
        match letter {
            '<' | '(' | '[' => depth += 1,
            '>' if text[..at].ends_with('-') => return false,
            '>' | ')' | ']' => depth -= 1,
            _ => {}
        }
        is_outermost
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn generic_arguments_go_to_the_old_path() {
        for (instance, path, id, expected) in [
            (
                "a::m::g<u8, a::m::G>",
                "a::m::g",
                "a::f",
                "a::f<u8, a::m::G>",
            ),
            (
                "a::New<(u8, i8), fn() -> u8>::g<i8>",
                "a::New<_, _>::g",
                "a::Old<_, _>::f",
                "a::Old<(u8, i8), fn() -> u8>::f<i8>",
            ),
            (
                "a::my_mod::T<'_, u8>::g_<i8>",
                "a::my_mod::T<'_, _>::g_",
                "a::f",
                "a::f<u8, i8>",
            ),
            (
                "a::g<a::B<u8, u8>, i8>",
                "a::g",
                "a::T<_>::f",
                "a::T<a::B<u8, u8>>::f<i8>",
            ),
            (
                "<[u8; 3] as a::New>::g",
                "<[_; _] as a::New>::g",
                "<[_; _] as a::Old>::f",
                "<[u8; 3] as a::Old>::f",
            ),
            (
                "<a::T as a::New<u8>>::g",
                "a::New::g",
                "a::Old::f",
                "<a::T as a::Old<u8>>::f",
            ),
        ] {
            assert_eq!(super::moved(instance, path, id).unwrap(), expected);
        }
    }
}
