//! What the attributes and conditions within an item add to its hash.

use std::rc::Rc;

use super::hash::{mix, of_set, word};
use super::layout::{self, Cut, Notes};
use super::lexer::lex;
use super::scan::{Mode, Scan};
use super::tokens::{File, Kind, Span};

impl Scan<'_, '_> {
    /// Puts a hash of what is in force in the place of the attribute at `at`, and returns its end.
    pub(super) fn attribute(
        &mut self,
        file: &Rc<File>,
        at: usize,
        mode: Mode,
        cuts: &mut Vec<Cut>,
    ) -> usize {
        let open = at + 1 + usize::from(file.kind(at + 1) == Kind::Bang);
        if file.kind(open) != Kind::Bracket || self.depth > super::MAX_DEPTH {
            return at + 1;
        }
        let span = at..file.next(open);
        let attributes = self.program.attributes(self.krate, file, span.clone());
        let mut hashes = Vec::from_iter(attributes.is_disabled.then_some(1));
        if attributes.is_disabled {
            // A cached function's own tokens count by its fingerprint, which cannot tell whether a condition holds.
            self.note(layout::hash(file, span.clone(), &Notes::default()), 1);
        }
        if attributes.is_uncertain {
            self.conditions(file, file.inside(open));
        }
        if attributes.is_uncertain || mode == Mode::ForeignMacro {
            hashes.push(layout::hash(file, span.clone(), &Notes::default()));
        }
        self.depth += 1;
        for attribute in &attributes.list {
            self.reads_docs |= attribute.has_unknown_derive(file);
            let mut read = |span, mode| self.read(file, span, Vec::new(), &[], mode);
            match file.text(attribute.name) {
                "doc" => {
                    self.doc_attributes = mix(
                        self.doc_attributes,
                        layout::hash(file, attribute.span.clone(), &Notes::default()),
                    )
                }
                _ if attribute.is_inert(file) => {}
                "derive" => hashes.extend(
                    attribute
                        .arguments(file)
                        .into_iter()
                        .map(|path| read(path, Mode::Code)),
                ),
                // The other options only decide where and for how long a result is kept.
                "cached" => {
                    let options = attribute
                        .options(file, &["batch", "key", "release", "skip"])
                        .into_iter();
                    hashes.push(of_set(options.map(|it| {
                        mix(file.word(it.start), read(it.start + 1..it.end, Mode::Code))
                    })));
                }
                _ => {
                    hashes.push(read(attribute.span.clone(), Mode::ForeignMacro));
                    self.code_in_strings(file, attribute.span.clone());
                }
            }
        }
        self.depth -= 1;
        // One cut for each, so that `#[derive(A)] #[derive(B)]` is `#[derive(A, B)]`.
        cuts.extend(hashes.into_iter().map(|hash| Cut {
            span: at..at,
            stand_in: Some(hash),
        }));
        cuts.push(span.clone().into());
        span.end
    }

    /// As in `#[serde(default = "none", with = "dates")]`.
    fn code_in_strings(&mut self, file: &File, span: Span) {
        for at in span.filter(|&at| file.kind(at) == Kind::Text) {
            let is_name = matches!(
                file.text(at - 2),
                "alias" | "rename" | "rename_all" | "tag" | "content"
            );
            let code = file
                .string(at)
                .filter(|_| !is_name)
                .and_then(|text| lex(file.path.clone(), &text).ok());
            if let Some(code) = code.map(Rc::new) {
                let is_path = code.path_end(code.all().start) == code.all().end;
                self.read(
                    &code,
                    code.all(),
                    Vec::new(),
                    &[],
                    if is_path { Mode::OwnMacro } else { Mode::Code },
                );
            }
        }
    }

    /// Notes whether each option in `span` is set, or links to what decides that.
    pub(super) fn conditions(&mut self, file: &File, span: Span) {
        for at in span.filter(|&at| file.kind(at) == Kind::Name && file.kind(at + 1) != Kind::Paren)
        {
            let value = file
                .string(at + 2)
                .filter(|_| file.kind(at + 1) == Kind::Equals);
            let is_left_open =
                file.kind(at - 1) == Kind::Dollar || file.kind(at + 2) == Kind::Dollar;
            let name = file.text(at);
            match self
                .program
                .is_set(self.krate, name, value.as_deref())
                .filter(|_| !is_left_open)
            {
                Some(is_set) => self.note(
                    mix(word(name), word(&value.unwrap_or_default())),
                    u64::from(is_set),
                ),
                None => {
                    let is_of_platform = super::conditions::is_of_platform(name);
                    let features = self.program.crates[self.krate].features;
                    self.edges
                        .extend((is_of_platform || is_left_open).then_some(self.program.platform));
                    self.edges.extend((!is_of_platform).then_some(features));
                }
            }
        }
    }
}
