//! `macro_rules!`: which definitions a call may mean.

use super::Program;
use super::calls::Call;
use super::graph::NodeId;
use super::hash::{Map, Set, Word, mix};
use super::imports::ImportId;
use super::items::{Item, ItemId, ItemKind};
use super::packages::CrateId;
use super::resolve::Reading;
use super::scopes::{ScopeId, Target};
use super::tokens::{File, Kind};
use super::written::Writer;

#[derive(Default)]
pub(super) struct Macros {
    /// Those that have yet to be read.
    pub(super) calls: Vec<Call>,
    pub(super) writers: Vec<Writer>,
    /// `#[macro_use] extern crate`.
    pub(super) imported_crates: Vec<(CrateId, ImportId)>,
    /// What a macro's body names in a scope: a node that leads there, and a hash.
    pub(super) expansions: Map<(NodeId, ScopeId), (NodeId, u64)>,
    by_name: Map<Word, Vec<ItemId>>,
    /// The definitions, with the calls that may write one.
    definitions: Set<NodeId>,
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
        self.macros.definitions.insert(node);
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
        let is_in_scope = |item: &&Item| match self.scopes[item.scope].krate {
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

    /// Takes the call `id` for a definition of `name`.
    pub(super) fn define_written_macro(&mut self, id: ItemId, name: Word) {
        let Item { node, scope, .. } = self.items[id];
        self.macros.by_name.entry(name).or_default().push(id);
        self.macros.definitions.insert(node);
        self.bind_perhaps(self.crates[self.scopes[scope].krate].root, name, node);
    }

    /// Those of `targets` that have source.
    pub(super) fn definitions(&self, targets: &[Target]) -> Vec<NodeId> {
        let nodes = targets.iter().map(|&it| self.node_of(it));
        nodes
            .filter(|it| self.macros.definitions.contains(it))
            .collect()
    }

    /// Any macro or derive may come from a crate that is imported with `#[macro_use]`.
    pub(super) fn link_imported_crates(&mut self) {
        for &(krate, import) in &self.macros.imported_crates {
            for target in &self.imports[import].targets {
                if let Target::Node { node, .. } = *target {
                    self.graph.link(self.crates[krate].everywhere, node);
                }
            }
        }
    }
}
