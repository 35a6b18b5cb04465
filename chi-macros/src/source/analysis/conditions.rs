//! Whether a `cfg` condition holds, as far as the compiler's arguments tell.

use std::env::consts::{ARCH, FAMILY, OS};

use super::packages::CrateId;
use super::tokens::{File, Kind, Span};
use super::{MAX_DEPTH, Program};

impl Program<'_> {
    /// `None` if it is not known. Then both sides count, and so does all that could decide between them.
    pub(super) fn holds(&self, krate: CrateId, file: &File, condition: Span) -> Option<bool> {
        self.evaluate(krate, file, condition, 0)
    }

    fn evaluate(&self, krate: CrateId, file: &File, span: Span, depth: usize) -> Option<bool> {
        let at = span.start;
        if span.is_empty() || file.kind(at) != Kind::Name || depth > MAX_DEPTH {
            return None;
        }
        let name = file.text(at);
        match (span.len(), file.kind(at + 1)) {
            (1, _) => self.is_set(krate, name, None),
            (3, Kind::Equals) => self.is_set(krate, name, Some(&file.string(at + 2)?)),
            (_, Kind::Paren) => {
                let parts = file.list(file.inside(at + 1)).into_iter();
                let parts =
                    Vec::from_iter(parts.map(|it| self.evaluate(krate, file, it, depth + 1)));
                let unless_any = |decisive: bool| match parts.contains(&Some(decisive)) {
                    true => Some(decisive),
                    false => (!parts.contains(&None)).then_some(!decisive),
                };
                match name {
                    "all" => unless_any(false),
                    "any" => unless_any(true),
                    "not" => unless_any(true).map(|holds| !holds),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    pub(super) fn is_set(&self, krate: CrateId, name: &str, value: Option<&str>) -> Option<bool> {
        let natively = |holds| self.build.is_native.then_some(holds);
        let is_given = || {
            let spelling = value.map_or(name.to_owned(), |value| format!("{name}=\"{value}\""));
            self.build.conditions.contains(&spelling)
        };
        match name {
            "true" | "false" => Some(name == "true"),
            "unix" | "windows" => natively(name == FAMILY),
            "target_family" => natively(value == Some(FAMILY)),
            "target_os" => natively(value == Some(OS)),
            "target_arch" => natively(value == Some(ARCH)),
            _ if is_of_platform(name) => None,
            "test" => Some(krate == 0 && is_given()),
            "debug_assertions" | "doc" | "doctest" | "docsrs" | "miri" => Some(is_given()),
            _ => self.crates[krate].is_of_own_package.then(is_given),
        }
    }
}

pub(super) fn is_of_platform(name: &str) -> bool {
    matches!(name, "unix" | "windows" | "panic") || name.starts_with("target_")
}
