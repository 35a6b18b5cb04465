//! The attributes that are in force, and what they mean for an item.

use super::packages::CrateId;
use super::tokens::{File, Kind, Span};
use super::{MAX_DEPTH, Program};

/// What stands between `#[` and `]`, or in a `cfg_attr` that may hold.
pub(super) struct Attribute {
    pub(super) span: Span,
    /// The last segment of its path.
    pub(super) name: usize,
    pub(super) is_certain: bool,
}

#[derive(Default)]
pub(super) struct Attributes {
    pub(super) list: Vec<Attribute>,
    /// A `cfg` is known not to hold.
    pub(super) is_disabled: bool,
    /// A `cfg` or a `cfg_attr` may or may not hold.
    pub(super) is_uncertain: bool,
}

impl Attributes {
    pub(super) fn named(&self, file: &File, name: &str) -> impl Iterator<Item = &Attribute> {
        self.list
            .iter()
            .filter(move |it| file.text(it.name) == name)
    }

    pub(super) fn has(&self, file: &File, name: &str) -> bool {
        self.named(file, name).next().is_some()
    }

    /// Whether one of them is a macro that may write anything.
    pub(super) fn has_unknown_macro(&self, file: &File) -> bool {
        self.list.iter().any(|it| match file.text(it.name) {
            "derive" => it.has_unknown_derive(file),
            "async_trait" | "cached" | "path" | "repr" | "serde" => false,
            _ => !it.is_inert(file),
        })
    }
}

impl Attribute {
    /// Whether it is known to change no result.
    #[rustfmt::skip]
    pub(super) fn is_inert(&self, file: &File) -> bool {
        matches!(file.text(self.span.start), "clippy" | "diagnostic" | "rust_analyzer" | "rustfmt")
            || matches!(
                file.text(self.name),
                "allow" | "automatically_derived" | "cold" | "coverage" | "deny" | "deprecated" | "doc" | "expect" | "forbid"
                    | "inline" | "instrument" | "macro_export" | "macro_use" | "must_use" | "non_exhaustive" | "tracked" | "warn"
            )
    }

    /// Whether it derives something that may read doc comments, or declare names.
    #[rustfmt::skip]
    pub(super) fn has_unknown_derive(&self, file: &File) -> bool {
        let is_known = |path: &Span| matches!(
            file.text(path.end - 1),
            "Clone" | "Copy" | "Debug" | "Default" | "Deserialize" | "Eq" | "Error" | "Hash" | "Ord" | "PartialEq"
                | "PartialOrd" | "Serialize"
        );
        file.text(self.name) == "derive" && !self.arguments(file).iter().all(is_known)
    }

    pub(super) fn arguments(&self, file: &File) -> Vec<Span> {
        file.list(file.inside(self.name + 1))
    }

    /// The options of `#[cached]` that have one of these names.
    pub(super) fn options(&self, file: &File, names: &[&str]) -> Vec<Span> {
        let mut options: Vec<Span> = Vec::new();
        for part in self.arguments(file) {
            // Any other comma is within a value, as in `f::<A, B>()`.
            let is_option = !file.is_capitalized(part.start)
                && (part.len() == 1
                    || matches!(
                        file.kind(part.start + 1),
                        Kind::Equals | Kind::Paren | Kind::Brace
                    ));
            match options.last_mut() {
                Some(last) if !is_option => last.end = part.end,
                _ => options.push(part),
            }
        }
        options.retain(|option| names.contains(&file.text(option.start)));
        options
    }
}

/// The index after the attributes that start at `at`, either inner ones or outer ones.
pub(super) fn end_of_attributes(file: &File, mut at: usize, are_inner: bool) -> usize {
    let gap = 1 + usize::from(are_inner);
    while matches!(file.kind(at), Kind::Pound)
        && matches!(file.kind(at + 1), Kind::Bang) == are_inner
        && matches!(file.kind(at + gap), Kind::Bracket)
    {
        at = file.next(at + gap);
    }
    at
}

impl Program<'_> {
    /// `span` holds nothing but attributes.
    pub(super) fn attributes(&self, krate: CrateId, file: &File, span: Span) -> Attributes {
        let mut attributes = Attributes::default();
        for at in file
            .trees(span)
            .filter(|&at| file.kind(at) == Kind::Bracket)
        {
            self.add_attribute(&mut attributes, krate, file, file.inside(at), true, 0);
        }
        attributes
    }

    fn add_attribute(
        &self,
        to: &mut Attributes,
        krate: CrateId,
        file: &File,
        span: Span,
        is_certain: bool,
        depth: usize,
    ) {
        if span.is_empty() {
            return;
        }
        let first = span.start + usize::from(file.kind(span.start) == Kind::PathSep);
        let name = file.path_end(first) - 1;
        let attribute = Attribute {
            span,
            name,
            is_certain,
        };
        match file.text(name) {
            text @ ("cfg" | "cfg_attr") if depth < MAX_DEPTH => {
                let mut parts = attribute.arguments(file).into_iter();
                match (
                    text,
                    parts.next().and_then(|it| self.holds(krate, file, it)),
                ) {
                    ("cfg", Some(true)) | ("cfg_attr", Some(false)) => {}
                    ("cfg", Some(false)) if is_certain => to.is_disabled = true,
                    ("cfg", _) => to.is_uncertain = true,
                    (_, holds) => {
                        let (old, is_certain) = (to.list.len(), is_certain && holds.is_some());
                        parts.for_each(|it| {
                            self.add_attribute(to, krate, file, it, is_certain, depth + 1)
                        });
                        to.is_uncertain |=
                            !is_certain && !to.list[old..].iter().all(|it| it.is_inert(file));
                    }
                }
            }
            "test" | "bench" if self.is_set(krate, "test", None) == Some(false) && is_certain => {
                to.is_disabled = true;
            }
            _ => to.list.push(attribute),
        }
    }
}
