//! The calls of macros that may write items.
//!
//! No macro is expanded. A call is one item, which is taken to declare whatever its texts seem to.

use std::rc::Rc;

use super::includes::Included;
use super::items::ItemKind;
use super::layout::is_plain_macro;
use super::modules::Folders;
use super::resolve::Reading;
use super::scopes::{ScopeId, Target};
use super::skim::Place;
use super::texts::{Text, any_token, declared_names, starts_impl};
use super::tokens::{File, Kind, Span};
use super::written::Writer;
use super::{Program, Result};

/// A macro's call where an item may stand, or an `extern` block.
pub(super) struct Call {
    pub(super) file: Rc<File>,
    pub(super) span: Span,
    pub(super) keyword: usize,
    pub(super) place: Place,
    pub(super) order: usize,
    pub(super) is_statement: bool,
}

impl Program<'_> {
    /// Returns whether there were any. They can bring new imports and modules, with more calls.
    pub(super) fn read_macro_calls(&mut self) -> Result<bool> {
        let calls = std::mem::take(&mut self.macros.calls);
        calls
            .iter()
            .try_for_each(|call| self.read_macro_call(call))?;
        Ok(!calls.is_empty())
    }

    fn read_macro_call(&mut self, call: &Call) -> Result<()> {
        let (file, scope) = (&call.file, call.place.scope);
        let is_input = |&at: &usize| file.kind(at).opens_group();
        let input = (call.keyword..call.span.end)
            .find(is_input)
            .unwrap_or(call.keyword);
        let (name, targets) = match file.calls_macro(input - 2) {
            true => (
                file.text(input - 2),
                self.resolve_macro(scope, file, input - 2, Reading::default()),
            ),
            false => ("extern", Vec::new()),
        };
        let is_chis =
            name == "track_source" || targets.iter().any(|&it| self.node_of(it) == self.chi);
        if is_chis || name == "include" && !call.is_statement && self.include_items(call, input)? {
            return Ok(());
        }
        let (span, krate) = (file.inside(input), self.scopes[scope].krate);
        let mut texts = vec![Text {
            file: file.clone(),
            span,
            krate,
        }];
        let is_foreign = !is_understood(name) && self.definitions(&targets).is_empty();
        let has_foreign = self.add_bodies(scope, &targets, &mut texts) || is_foreign;
        // What a statement declares matters only to the items beside it.
        let declares = |file: &File, at| file.kind(at).declares() || file.kind(at) == Kind::Use;
        let binds_names =
            !call.is_statement || self.scopes[scope].is_block && any_token(&texts, declares);
        if !binds_names && !any_token(&texts, starts_impl) {
            return Ok(());
        }

        let owner = call.place.owner;
        let around = owner.map_or(&self.scopes[scope].path, |it| &self.items[it].path);
        let label = format!("{name}! in {around}");
        let item = self.add_item(ItemKind::Unknown, label, file, call.span.clone(), scope);
        (self.items[item].owner, self.items[item].order) = (owner, call.order);
        if let Some(owner) = owner {
            self.items[item].names = declared_names(&texts, true, has_foreign);
            self.items[owner].members.push(item);
            return Ok(());
        }
        let writer = Writer {
            item,
            texts,
            has_foreign,
        };
        if binds_names {
            let is_read = self.declare_written(&writer, &call.place)?;
            // `paste!` makes names that no token has.
            let pastes =
                |file: &File, at| (file.kind(at), file.kind(at + 1)) == (Kind::Bracket, Kind::Less);
            if !call.is_statement && (is_foreign || !is_read || any_token(&writer.texts, pastes)) {
                self.scopes[scope].unknowns.push(self.items[item].node);
            }
        }
        self.macros.writers.push(writer);
        Ok(())
    }

    /// Adds the bodies of `targets` and of all the macros that the texts call.
    /// Returns whether one that has no source is called where it could write an item.
    fn add_bodies(&mut self, scope: ScopeId, targets: &[Target], texts: &mut Vec<Text>) -> bool {
        let (mut macros, mut added) = (self.definitions(targets), Vec::new());
        let (mut searched, mut has_foreign) = (0, false);
        while let Some(text) = texts.get(searched).cloned() {
            let reading = Reading {
                macro_crate: Some(text.krate),
                ..Reading::default()
            };
            for at in text.outside_bodies(true) {
                if text.file.calls_macro(at) {
                    let targets = self.resolve_macro(scope, &text.file, at, reading);
                    let own = self.definitions(&targets);
                    has_foreign |= own.is_empty() && !is_understood(text.file.text(at));
                    macros.extend(own);
                }
            }
            for item in macros.drain(..).filter_map(|it| self.item(it)) {
                if !added.contains(&item.node) {
                    added.push(item.node);
                    let (file, krate) = (item.file.clone(), self.scopes[item.scope].krate);
                    texts.push(Text {
                        file,
                        span: item.macro_body(),
                        krate,
                    });
                }
            }
            searched += 1;
        }
        has_foreign
    }

    /// Returns whether the file is known.
    fn include_items(&mut self, call: &Call, input: usize) -> Result<bool> {
        let Call { file, place, .. } = call;
        let path = match self.included(place.scope, file, file, input) {
            Included::File(path) if !place.open_files.contains(&path) => path,
            _ => return Ok(false),
        };
        let Some(source) = self.read_source(&path)? else {
            return Ok(false);
        };
        let (attributes, krate) = (
            call.span.start..call.keyword,
            self.scopes[place.scope].krate,
        );
        if self
            .attributes(krate, file, attributes.clone())
            .is_uncertain
        {
            let condition = self.add_condition(file, attributes, call.span.end, place.scope);
            self.scopes[place.scope].unknowns.push(condition);
        }
        let mut place = place.deeper(file, input)?;
        place.folders = Folders::beside(&path);
        place.open_files.push(path);
        self.skim_items(&source, source.all(), &place)?;
        Ok(true)
    }
}

/// Whether the macro, which has no source here, is known to declare only what its input does.
#[rustfmt::skip]
fn is_understood(name: &str) -> bool {
    is_plain_macro(name)
        || matches!(
            name,
            "bitflags" | "cfg" | "cfg_if" | "cfg_select" | "compile_error" | "env" | "extern" | "include_bytes" | "include_str"
                | "pin_project" | "stringify"
        )
}
