//! What code in a scope can use without naming it: traits, and the names of globs.

use std::rc::Rc;

use super::Program;
use super::graph::NodeId;
use super::hash::Set;
use super::imports::Import;
use super::scopes::{ScopeId, Target};
use super::tokens::Kind;

/// What code in a scope can use without naming it.
#[derive(Default)]
pub(super) struct InScope {
    /// Any name may come from these.
    pub(super) globs: Vec<Target>,
    /// The traits with source.
    pub(super) traits: Set<NodeId>,
    /// What is imported from crates without source, and may be a trait.
    pub(super) foreign_traits: Vec<Target>,
}

impl Program<'_> {
    fn blocks_and_module(&self, scope: ScopeId) -> Vec<ScopeId> {
        let blocks = self
            .ancestors(scope)
            .take_while(|&it| self.scopes[it].is_block);
        blocks.chain([self.module_of(scope)]).collect()
    }

    /// Where a name that is bound nowhere may come from.
    pub(super) fn in_any_glob(&mut self, scope: ScopeId) -> Vec<Target> {
        let scopes = self.blocks_and_module(scope).into_iter();
        scopes.flat_map(|it| self.view(it).others.clone()).collect()
    }

    /// Call it once the imports are resolved.
    pub(super) fn in_scope(&mut self, scope: ScopeId) -> Rc<InScope> {
        if let Some(known) = self.names.in_scope.get(&scope) {
            return known.clone();
        }
        let mut found = InScope {
            globs: self.in_any_glob(scope),
            ..InScope::default()
        };
        for around in self.blocks_and_module(scope) {
            for &module in self.view(around).modules.keys() {
                found.traits.extend(&self.scopes[module].traits);
                let imports = self.scopes[module]
                    .imports
                    .iter()
                    .map(|&it| &self.imports[it]);
                for import in imports.filter(|it| self.is_visible(it.limit, scope)) {
                    self.add_traits(import, &mut found);
                }
            }
        }
        let found = Rc::new(found);
        self.names.in_scope.insert(scope, found.clone());
        found
    }

    fn add_traits(&self, import: &Import, to: &mut InScope) {
        let (file, name) = (&import.file, import.file.text(import.name));
        let is_constant = name.contains('_') && !name.contains(char::is_lowercase);
        let is_type =
            (self.names.types).contains(&(self.module_of(import.scope), file.word(import.name)));
        let may_be_trait =
            name == "_" || file.is_capitalized(import.name) && !is_constant && !is_type;
        for &target in &import.targets {
            match target {
                Target::Node { node, .. } if self.kind_of(node).is_some() => {
                    _ = to.traits.insert(node)
                }
                Target::Node { node, .. } if may_be_trait && node != self.chi => {
                    to.foreign_traits.push(target)
                }
                _ => {}
            }
        }
    }

    /// An import does not say whether it is of a trait, but the way in which its name is used may.
    pub(super) fn find_type_names(&mut self) {
        use Kind::{And, Arrow, As, Colon, Less, Mut, Name, PathSep};
        for item in self.items.iter().filter(|item| item.owner.is_none()) {
            let (file, module) = (&*item.file, self.module_of(item.scope));
            let (tokens, mut at) = (&*file.tokens, item.span.start);
            while at < item.span.end {
                let is_type = matches!(tokens[at].kind, Name)
                    && file.is_capitalized(at)
                    && match (tokens[at - 1].kind, tokens[at + 1].kind) {
                        (PathSep, _) => false,
                        (_, PathSep) => {
                            let is_variant = file.is_capitalized(at + 2)
                                && file.text(at + 2).contains(char::is_lowercase);
                            is_variant || file.text(at + 2) == "new"
                        }
                        (And | Arrow | Mut, _) => true,
                        (Less, after) => after != As,
                        (Colon, _) => {
                            file.kind(at - 2) == Name
                                && !file.is_capitalized(at - 2)
                                && file.kind(at - 3) != Kind::Dollar
                        }
                        _ => false,
                    };
                if is_type {
                    self.names.types.insert((module, tokens[at].word));
                }
                at += 1;
            }
        }
    }
}
