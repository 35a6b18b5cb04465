//! Modules and blocks, and the names that they bind.

use std::rc::Rc;

use super::Program;
use super::graph::NodeId;
use super::hash::{Map, Set, Word, mix, word};
use super::imports::ImportId;
use super::in_scope::InScope;
use super::packages::CrateId;

pub(super) type ScopeId = usize;

/// A module, or a block that has items.
#[derive(Default)]
pub(super) struct Scope {
    pub(super) krate: CrateId,
    pub(super) path: String,
    pub(super) parent: Option<ScopeId>,
    pub(super) is_block: bool,
    /// `#[macro_use]`: its macros outlast it.
    pub(super) leaks_macros: bool,
    /// Leads to all that it holds.
    pub(super) contents: NodeId,
    pub(super) imports: Vec<ImportId>,
    pub(super) globs: Vec<ImportId>,
    /// Its traits, and the macro calls that may write one.
    pub(super) traits: Vec<NodeId>,
    /// What may bind any name here, or decides whether the module exists.
    pub(super) unknowns: Vec<NodeId>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Target {
    Module(ScopeId),
    /// An item or a dependency, or something within it: `tail` hashes the rest of the path, which ends in `name`.
    Node {
        node: NodeId,
        tail: u64,
        name: Word,
    },
}

impl Target {
    pub(super) fn node(node: NodeId) -> Self {
        let (tail, name) = (0, 0);
        Self::Node { node, tail, name }
    }

    pub(super) fn within(self, name: Word) -> Self {
        match self {
            Self::Node { node, tail, .. } => Self::Node {
                node,
                tail: mix(tail, name),
                name,
            },
            module => module,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Bound {
    Target(Target),
    Import(ImportId),
}

#[derive(Clone, Copy)]
pub(super) struct Binding {
    pub(super) to: Bound,
    /// The module outside which it is private.
    pub(super) limit: Option<ScopeId>,
    /// Only then does it hide what else has its name.
    pub(super) is_certain: bool,
}

/// What a scope's glob imports lead to, at any depth.
pub(super) struct View {
    /// With the number of imports on the way.
    pub(super) modules: Map<ScopeId, usize>,
    /// Those whose names are not known.
    pub(super) others: Vec<Target>,
}

#[derive(Default)]
pub(super) struct Names {
    pub(super) bindings: Map<(ScopeId, Word), Vec<Binding>>,
    /// The scopes that bind a name.
    pub(super) holders: Map<Word, Vec<ScopeId>>,
    pub(super) views: Map<ScopeId, Rc<View>>,
    pub(super) in_scope: Map<ScopeId, Rc<InScope>>,
    /// The names that a module uses as only a type can be used.
    pub(super) types: Set<(ScopeId, Word)>,
    /// The items with a macro that may declare more.
    pub(super) generators: Set<NodeId>,
}

impl Program<'_> {
    pub(super) fn bind(&mut self, scope: ScopeId, name: Word, binding: Binding) {
        let bindings = self.names.bindings.entry((scope, name)).or_default();
        if bindings.is_empty() {
            self.names.holders.entry(name).or_default().push(scope);
        }
        bindings.push(binding);
    }

    /// Binds a name that `node` may or may not declare.
    pub(super) fn bind_perhaps(&mut self, scope: ScopeId, name: Word, node: NodeId) {
        let to = Bound::Target(Target::node(node));
        self.bind(
            scope,
            name,
            Binding {
                to,
                limit: None,
                is_certain: false,
            },
        );
    }

    pub(super) fn is_bound_anywhere(&self, name: Word) -> bool {
        self.names.holders.contains_key(&name)
    }

    pub(super) fn ancestors(&self, scope: ScopeId) -> impl Iterator<Item = ScopeId> {
        std::iter::successors(Some(scope), |&scope| self.scopes[scope].parent)
    }

    pub(super) fn module_of(&self, mut scope: ScopeId) -> ScopeId {
        while let Scope {
            is_block: true,
            parent: Some(parent),
            ..
        } = self.scopes[scope]
        {
            scope = parent;
        }
        scope
    }

    pub(super) fn super_of(&self, scope: ScopeId) -> ScopeId {
        let module = self.module_of(scope);
        self.module_of(self.scopes[module].parent.unwrap_or(module))
    }

    pub(super) fn is_visible(&self, limit: Option<ScopeId>, from: ScopeId) -> bool {
        limit.is_none_or(|limit| self.ancestors(from).any(|scope| scope == limit))
    }

    /// What stands for the target in a hash.
    pub(super) fn identity(&self, target: Target) -> u64 {
        match target {
            Target::Module(scope) => word(&self.scopes[scope].path),
            Target::Node { node, tail, .. } => mix(self.graph.nodes[node].identity, tail),
        }
    }

    pub(super) fn add_root(&mut self, krate: CrateId, name: &str) -> ScopeId {
        let contents = self.graph.add(format!("all of {name}"));
        self.scopes.push(Scope {
            krate,
            path: name.to_owned(),
            contents,
            ..Scope::default()
        });
        self.scopes.len() - 1
    }

    pub(super) fn add_scope(&mut self, parent: ScopeId, path: String, is_block: bool) -> ScopeId {
        let scope = self.add_root(self.scopes[parent].krate, &path);
        self.graph
            .link(self.scopes[parent].contents, self.scopes[scope].contents);
        (self.scopes[scope].parent, self.scopes[scope].is_block) = (Some(parent), is_block);
        scope
    }

    /// For a module, all that it holds.
    pub(super) fn node_of(&self, target: Target) -> NodeId {
        match target {
            Target::Module(scope) => self.scopes[scope].contents,
            Target::Node { node, .. } => node,
        }
    }
}
