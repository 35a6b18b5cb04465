//! `macro_rules!`, and the calls of macros that write items.
//!
//! No macro is expanded. A call is one item, whose *text* is its input and the bodies of the macros that it may
//! run. It is taken to declare, import and implement whatever that text seems to.

use std::rc::Rc;

use super::attributes::end_of_attributes;
use super::graph::NodeId;
use super::hash::{Map, Word, mix, word};
use super::imports::{Import, ImportId};
use super::items::{ItemId, ItemKind};
use super::layout::is_plain_macro;
use super::modules::Folders;
use super::names::{Reading, ScopeId, Target};
use super::packages::CrateId;
use super::skim::Place;
use super::tokens::{File, Kind, Span};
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

/// A call's input, or the body of a macro of `krate`.
#[derive(Clone)]
struct Text {
    file: Rc<File>,
    span: Span,
    krate: CrateId,
}

/// A call that may write impls.
struct Writer {
    node: NodeId,
    scope: ScopeId,
    /// The input comes first.
    texts: Vec<Text>,
    is_foreign: bool,
}

#[derive(Default)]
pub(super) struct Macros {
    /// Those that have yet to be read.
    pub(super) calls: Vec<Call>,
    /// `#[macro_use] extern crate`.
    pub(super) imported_crates: Vec<(CrateId, ImportId)>,
    /// What a macro's body names in a scope: a node that leads there, and a hash.
    pub(super) expansions: Map<(NodeId, ScopeId), (NodeId, u64)>,
    by_name: Map<Word, Vec<ItemId>>,
    writers: Vec<Writer>,
}

impl Program<'_> {
    pub(super) fn define_macro(&mut self, id: ItemId) {
        let item = &self.items[id];
        let (name, node, root) = (
            item.names[0],
            item.node,
            self.crates[self.scopes[item.scope].krate].root,
        );
        let namesakes = self.macros.by_name.entry(name).or_default();
        // One module can define a name twice.
        let earlier = namesakes
            .iter()
            .filter(|&&it| self.items[it].scope == item.scope)
            .count();
        self.graph.nodes[node].identity = mix(self.graph.nodes[node].identity, earlier as u64);
        namesakes.push(id);
        if item.attributes.has(&item.file, "macro_export") {
            self.bind_perhaps(root, name, node);
        }
    }

    /// The macros of this name that may be in textual scope somewhere in `scope`, in the order of their definitions.
    pub(super) fn macros_named(&self, scope: ScopeId, name: Word) -> Vec<NodeId> {
        let Some(all) = self.macros.by_name.get(&name) else {
            return Vec::new();
        };
        let krate = self.scopes[scope].krate;
        let is_in_scope = |item: &&super::items::Item| match self.scopes[item.scope].krate {
            of if of != krate => {
                self.macros.imported_crates.iter().any(|it| it.0 == krate)
                    && self.crates[krate].sees.contains(&of)
            }
            _ => self.is_visible(
                self.ancestors(item.scope)
                    .find(|&it| !self.scopes[it].leaks_macros),
                scope,
            ),
        };
        all.iter()
            .map(|&it| &self.items[it])
            .filter(is_in_scope)
            .map(|it| it.node)
            .collect()
    }

    /// All that the macro with the name at `name` may be.
    pub(super) fn resolve_macro(
        &mut self,
        scope: ScopeId,
        file: &File,
        name: usize,
        reading: Reading,
    ) -> Vec<Target> {
        let mut first = name;
        while file.kind(first - 1) == Kind::PathSep && file.kind(first - 2).is_segment() {
            first -= 2;
        }
        let is_global = file.kind(first - 1) == Kind::PathSep;
        let mut targets = self.resolve(
            scope,
            file,
            &Vec::from_iter((first..=name).step_by(2)),
            Reading {
                is_global,
                ..reading
            },
        );
        targets.retain(|&it| {
            !matches!(self.kind_of(self.node_of(it)), Some(ItemKind::Value))
                && matches!(it, Target::Node { .. })
        });
        if first == name {
            targets.extend(
                self.macros_named(scope, file.word(name))
                    .into_iter()
                    .map(Target::node),
            );
            // `#[macro_export(local_inner_macros)]`.
            if let Some(krate) = reading.macro_crate.filter(|_| targets.is_empty()) {
                targets = self
                    .macros_named(self.crates[krate].root, file.word(name))
                    .into_iter()
                    .map(Target::node)
                    .collect();
            }
        }
        targets
    }

    /// The macros with source among `targets`, with the calls that may define one.
    pub(super) fn definitions(&self, targets: &[Target]) -> Vec<NodeId> {
        let nodes = targets.iter().map(|&it| self.node_of(it));
        nodes
            .filter(|&it| matches!(self.kind_of(it), Some(ItemKind::Macro | ItemKind::Unknown)))
            .collect()
    }

    /// Returns whether there were any. They can bring new imports and modules, with more calls.
    pub(super) fn read_macro_calls(&mut self) -> Result<bool> {
        let calls = std::mem::take(&mut self.macros.calls);
        let has_any = !calls.is_empty();
        calls
            .into_iter()
            .try_for_each(|call| self.read_macro_call(&call))?;
        Ok(has_any)
    }

    fn read_macro_call(&mut self, call: &Call) -> Result<()> {
        let (file, place, scope) = (&call.file, &call.place, call.place.scope);
        let input = file
            .trees(call.keyword..call.span.end)
            .find(|&at| file.kind(at).opens_group())
            .unwrap_or(call.keyword);
        let is_extern = file.kind(call.keyword) == Kind::Extern;
        let name = if is_extern {
            "extern"
        } else {
            file.text(input - 2)
        };
        let targets = if is_extern {
            Vec::new()
        } else {
            self.resolve_macro(scope, file, input - 2, Reading::default())
        };
        if name == "track_source" || targets.iter().any(|&it| self.node_of(it) == self.chi) {
            return Ok(());
        }
        let mut texts = vec![Text {
            file: file.clone(),
            span: file.inside(input),
            krate: self.scopes[scope].krate,
        }];
        let is_foreign = !is_understood(name)
            && !targets
                .iter()
                .any(|&it| self.kind_of(self.node_of(it)) == Some(ItemKind::Macro));
        let calls_foreign = self.add_bodies(scope, &targets, &mut texts);
        let has = |test: &dyn Fn(&File, usize) -> bool| {
            texts
                .iter()
                .any(|it| it.span.clone().any(|at| test(&it.file, at)))
        };
        if name == "include" && !call.is_statement && self.include_items(call, input)? {
            return Ok(());
        }
        let is_seen_by_items = self.scopes[scope].is_block
            && has(&|file, at| file.kind(at).declares() || file.kind(at) == Kind::Use);
        if call.is_statement && !is_seen_by_items && !has(&starts_impl) {
            return Ok(());
        }
        let around = place
            .owner
            .map_or(&self.scopes[scope].path, |it| &self.items[it].path);
        let id = self.add_item(
            ItemKind::Unknown,
            format!("{name}! in {around}"),
            file,
            call.span.clone(),
            scope,
        );
        let node = self.items[id].node;
        (self.items[id].owner, self.items[id].order) = (place.owner, call.order);
        let declared =
            |with_members| declared_names(&texts, with_members, is_foreign || calls_foreign);
        if let Some(owner) = place.owner {
            self.items[id].names = declared(true);
            self.items[owner].members.push(id);
            return Ok(());
        }
        // `paste!` makes names that no token has.
        let is_opaque = is_foreign
            || has(&|file, at| file.kind(at) == Kind::Bracket && file.kind(at + 1) == Kind::Less);
        if !call.is_statement || is_seen_by_items {
            let has_trait = has(&|file, at| file.kind(at) == Kind::Trait);
            self.scopes[scope].traits.extend(has_trait.then_some(node));
            declared(false)
                .into_iter()
                .for_each(|name| self.bind_perhaps(scope, name, node));
            if has_trait {
                declared(true)
                    .into_iter()
                    .for_each(|name| self.methods.declare(name, node));
            }
            if !self.declare_written(id, place, &texts)? || is_opaque && !call.is_statement {
                self.scopes[scope].unknowns.push(node);
            }
        }
        self.macros.writers.push(Writer {
            node,
            scope,
            texts,
            is_foreign: is_foreign || calls_foreign,
        });
        Ok(())
    }

    /// Adds the bodies of `targets` and of all the macros that the texts call. Returns whether one has no source.
    fn add_bodies(&mut self, scope: ScopeId, targets: &[Target], texts: &mut Vec<Text>) -> bool {
        let (mut macros, mut added, mut searched, mut calls_foreign) =
            (self.definitions(targets), Vec::new(), 0, false);
        while let Some(Text { file, span, krate }) = texts.get(searched).cloned() {
            for at in span.filter(|&at| file.calls_macro(at)) {
                let targets = self.resolve_macro(
                    scope,
                    &file,
                    at,
                    Reading {
                        macro_crate: Some(krate),
                        ..Reading::default()
                    },
                );
                let own = self.definitions(&targets);
                calls_foreign |= own.is_empty() && !is_understood(file.text(at));
                macros.extend(own);
            }
            for item in macros.drain(..).filter_map(|it| self.item(it)) {
                if !added.contains(&item.node) {
                    added.push(item.node);
                    texts.push(Text {
                        file: item.file.clone(),
                        span: item.macro_body(),
                        krate: self.scopes[item.scope].krate,
                    });
                }
            }
            searched += 1;
        }
        calls_foreign
    }

    /// Returns whether the file is known.
    fn include_items(&mut self, call: &Call, input: usize) -> Result<bool> {
        let Ok(path) = self.included_path(call.place.scope, &call.file, &call.file, input) else {
            return Ok(false);
        };
        let attributes = self.attributes(
            self.scopes[call.place.scope].krate,
            &call.file,
            call.span.start..call.keyword,
        );
        let Some(file) = self
            .read_source(&path)?
            .filter(|_| !call.place.open_files.contains(&path))
        else {
            return Ok(false);
        };
        if attributes.is_uncertain {
            let condition = self.add_condition(
                &call.file,
                call.span.start..call.keyword,
                call.span.end,
                call.place.scope,
            );
            self.scopes[call.place.scope].unknowns.push(condition);
        }
        let mut place = Place {
            folders: Folders::beside(&path),
            ..call.place.deeper(&call.file, input)?
        };
        place.open_files.push(path);
        self.skim_items(&file, file.all(), &place)?;
        Ok(true)
    }

    /// Declares the imports, modules and macros in a call's texts. Returns whether it understood them all.
    fn declare_written(&mut self, id: ItemId, place: &Place, texts: &[Text]) -> Result<bool> {
        let (node, input, mut is_understood) = (self.items[id].node, &texts[0], true);
        for Text { file, span, krate } in texts {
            let mut attributes = 0..0;
            for at in span.clone() {
                // A name that is left to the input can be any there.
                let names = |at| match file.kind(at) {
                    Kind::Dollar => Vec::from_iter(input.lone_names().map(|at| (&input.file, at))),
                    _ => vec![(file, at)],
                };
                match (file.kind(at), file.kind(at + 1)) {
                    (Kind::Pound, _) if at >= attributes.end => {
                        attributes = at..end_of_attributes(file, at, false)
                    }
                    (Kind::Use, next) if next != Kind::Less => {
                        let end = file
                            .trees(at..span.end)
                            .find(|&it| matches!(file.kind(it), Kind::Semi | Kind::Close));
                        let mut import = Import::new(place.scope, file, None, Some(node));
                        import.reading.macro_crate = Some(*krate);
                        is_understood &= self.add_imports(import, at + 1..end.unwrap_or(span.end));
                    }
                    (Kind::Mod, next)
                        if file.kind(at + 2 + usize::from(next == Kind::Dollar)) == Kind::Semi =>
                    {
                        // Only a visibility stands between a module and its attributes.
                        let is_own = (attributes.end..at).all(|it| file.kind(it) != Kind::Semi)
                            && at <= attributes.end + 6;
                        let own = if is_own && file.kind(at + 1) == Kind::Name {
                            attributes.clone()
                        } else {
                            at..at
                        };
                        for name in names(at + 1) {
                            let mut head =
                                self.head(file, own.start, own.end..own.end, at, place.scope);
                            head.limit = None;
                            if !head.attributes.is_disabled {
                                self.add_module(name, &head, place, Some(node))?;
                            }
                        }
                    }
                    (Kind::Name, Kind::Bang) if file.text(at) == "macro_rules" => {
                        for (file, name) in names(at + 2) {
                            self.macros
                                .by_name
                                .entry(file.word(name))
                                .or_default()
                                .push(id);
                            self.bind_perhaps(
                                self.crates[self.scopes[place.scope].krate].root,
                                file.word(name),
                                node,
                            );
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(is_understood)
    }

    /// A call is reached from each type and trait that an impl which it writes may be for.
    pub(super) fn tie_written_impls(&mut self) {
        for Writer {
            node,
            scope,
            texts,
            is_foreign,
        } in std::mem::take(&mut self.macros.writers)
        {
            let (mut headers, mut takes_input) = (Vec::new(), is_foreign);
            for text @ Text { file, span, .. } in &texts {
                for at in span.clone().filter(|&at| starts_impl(file, at)) {
                    let span = at..header_end(file, at..span.end);
                    takes_input |= span.clone().any(|it| file.kind(it) == Kind::Dollar);
                    headers.push(Text {
                        span,
                        ..text.clone()
                    });
                }
            }
            headers.extend(takes_input.then(|| texts[0].clone()));
            for Text { file, span, .. } in headers {
                for at in span.clone().filter(|&at| {
                    file.is_capitalized(at) && matches!(file.kind(at + 1), Kind::For | Kind::Less)
                }) {
                    let objects = self.objects_of(file.word(at), file.text(at));
                    self.graph.link(objects, node);
                }
                let parts = self.parts(scope, &file, span, 0..0);
                parts
                    .sure
                    .into_iter()
                    .chain(parts.possible)
                    .for_each(|from| self.graph.link(from, node));
            }
        }
        for (krate, import) in self.macros.imported_crates.clone() {
            for target in self.imports[import].targets.clone() {
                if let Target::Node { node, .. } = target {
                    self.graph.link(self.crates[krate].everywhere, node);
                }
            }
        }
    }
}

impl Text {
    /// The names that are no part of a longer path.
    fn lone_names(&self) -> impl Iterator<Item = usize> {
        let is_joined = |at| matches!(self.file.kind(at), Kind::PathSep | Kind::Dot);
        (self.span.clone()).filter(move |&at| {
            self.file.kind(at) == Kind::Name && !is_joined(at - 1) && !is_joined(at + 1)
        })
    }
}

/// Whether the macro, which has no source here, is known to declare only what its input does.
fn is_understood(name: &str) -> bool {
    is_plain_macro(name)
        || matches!(
            name,
            "bitflags"
                | "cfg"
                | "cfg_if"
                | "cfg_select"
                | "compile_error"
                | "extern"
                | "pin_project"
                | "stringify"
        )
}

/// False for the `impl` of a parameter's or a result's type.
fn starts_impl(file: &File, at: usize) -> bool {
    use Kind::{And, Arrow, Colon, Impl, Less, Lifetime, Mut};
    matches!(file.kind(at), Impl)
        && !matches!(
            file.kind(at - 1),
            And | Arrow | Colon | Less | Lifetime | Mut
        )
}

/// `with_members` adds those in impls and traits.
fn declared_names(texts: &[Text], with_members: bool, mut may_declare_input: bool) -> Vec<Word> {
    let mut names = Vec::new();
    for Text { file, span, .. } in texts {
        let (mut at, mut members) = (span.start, None);
        while at < span.end {
            if !with_members && (starts_impl(file, at) || file.kind(at) == Kind::Trait) {
                members = Some(header_end(file, at..span.end));
            }
            // As in `static mut` and `static ref`.
            let name =
                at + 1 + usize::from(matches!(file.kind(at + 1), Kind::Mut | Kind::OtherKeyword));
            if (file.kind(at).declares() || file.word(at) == const { word("union") })
                && file.kind(at - 1) != Kind::Star
            {
                names.extend((file.kind(name) == Kind::Name).then(|| file.word(name)));
                may_declare_input |= file.kind(name) == Kind::Dollar;
            }
            at = if members == Some(at) {
                file.next(at)
            } else {
                at + 1
            };
        }
    }
    if may_declare_input {
        names.extend(texts[0].lone_names().map(|at| texts[0].file.word(at)));
    }
    names.sort_unstable();
    names.dedup();
    names
}

/// Where the body starts of the impl or trait that `span` starts with.
fn header_end(file: &File, span: Span) -> usize {
    let is_end = |&at: &usize| matches!(file.kind(at), Kind::Brace | Kind::Close | Kind::Semi);
    file.trees(span.clone()).find(is_end).unwrap_or(span.end)
}
