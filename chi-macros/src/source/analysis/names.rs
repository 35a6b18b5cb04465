//! Scopes, the names that they bind, and what a path stands for.

use std::rc::Rc;

use super::Program;
use super::graph::NodeId;
use super::hash::{Map, Set, Word, mix, word};
use super::imports::{ImportId, InScope};
use super::items::ItemKind;
use super::packages::CrateId;
use super::tokens::{File, Kind};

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

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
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
    bindings: Map<(ScopeId, Word), Vec<Binding>>,
    holders: Map<Word, Vec<ScopeId>>,
    pub(super) views: Map<ScopeId, Rc<View>>,
    pub(super) in_scope: Map<ScopeId, Rc<InScope>>,
    /// The names that a module uses as only a type can be used.
    pub(super) types: Set<(ScopeId, Word)>,
    /// The items with a macro that may declare more.
    pub(super) generators: Set<NodeId>,
}

/// How a path is to be read.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    /// It starts with `::`.
    pub(super) is_global: bool,
    /// It may end in a crate's name.
    pub(super) is_import: bool,
    /// What `$crate` is.
    pub(super) macro_crate: Option<CrateId>,
}

#[derive(Clone, Copy, PartialEq)]
enum Namespace {
    Types,
    Values,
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

    fn namespace(&self, target: Target) -> Option<Namespace> {
        match target {
            Target::Module(_) => Some(Namespace::Types),
            Target::Node { node, tail: 0, .. } => match self.kind_of(node)? {
                ItemKind::Value => Some(Namespace::Values),
                ItemKind::Type | ItemKind::Alias | ItemKind::Trait => Some(Namespace::Types),
                _ => None,
            },
            Target::Node { .. } => None,
        }
    }

    /// All that the path with its segments at these tokens may stand for, the nearest first.
    pub(super) fn resolve(
        &mut self,
        scope: ScopeId,
        file: &File,
        path: &[usize],
        reading: Reading,
    ) -> Vec<Target> {
        let mut targets = self.resolve_first(scope, file, path, reading);
        for &segment in &path[1..] {
            let mut next = Vec::new();
            for target in targets {
                match (target, file.kind(segment)) {
                    (_, Kind::SelfValue) => next.push(target),
                    (Target::Module(module), Kind::Super) => {
                        next.push(Target::Module(self.super_of(module)))
                    }
                    (Target::Module(module), _) => {
                        let found = self.look_up(module, file, segment);
                        if found.is_empty() {
                            next.extend(
                                self.view(module)
                                    .others
                                    .iter()
                                    .map(|it| it.within(file.word(segment))),
                            );
                        }
                        next.extend(found);
                    }
                    _ if self.namespace(target) == Some(Namespace::Values) => {}
                    _ => next.push(target.within(file.word(segment))),
                }
            }
            targets = without_repeats(next);
        }
        targets
    }

    fn resolve_first(
        &mut self,
        scope: ScopeId,
        file: &File,
        path: &[usize],
        reading: Reading,
    ) -> Vec<Target> {
        let (first, name, krate) = (path[0], file.word(path[0]), self.scopes[scope].krate);
        let root = self.crates[krate].root;
        match file.kind(first) {
            Kind::Crate => {
                let named = reading
                    .macro_crate
                    .filter(|_| file.kind(first - 1) == Kind::Dollar);
                return vec![Target::Module(self.crates[named.unwrap_or(krate)].root)];
            }
            Kind::SelfValue => return vec![Target::Module(self.module_of(scope))],
            Kind::Super => return vec![Target::Module(self.super_of(scope))],
            _ => {}
        }
        let mut found = match reading.is_global {
            true => Vec::new(),
            false => self.look_up(scope, file, first),
        };
        if path.len() == 1 && !reading.is_import {
            return found;
        }
        let is_from_root = reading.is_import || reading.is_global;
        if is_from_root && matches!(self.crates[krate].package.setting("edition"), "" | "2015") {
            found.extend(self.look_up(root, file, first));
        }
        if found
            .iter()
            .any(|&it| self.namespace(it) == Some(Namespace::Types))
        {
            return found;
        }
        let std = [Target::node(self.std)];
        let externs = match file.text(first) {
            "std" | "core" | "alloc" | "proc_macro" => &std[..],
            _ => self.crates[krate]
                .externs
                .get(&name)
                .map_or(&[][..], Vec::as_slice),
        };
        // After `use log::log`, `log::Level` still starts at the crate.
        found.retain(|&it| !externs.iter().any(|of| of.within(name) == it));
        found.extend(externs);
        if found.is_empty() && !file.is_capitalized(first) {
            // `extern crate` in the root names a crate for every module.
            found = self.look_up(root, file, first);
        }
        if found.is_empty() {
            found.extend(
                self.in_any_glob(scope)
                    .into_iter()
                    .map(|it| it.within(name)),
            );
            if !file.is_capitalized(first) && !is_primitive(file.text(first)) {
                found.push(Target::node(self.crates[krate].any_locked).within(name));
            }
        }
        without_repeats(found)
    }

    fn look_up(&mut self, scope: ScopeId, file: &File, at: usize) -> Vec<Target> {
        let found = self.look_up_word(scope, file.word(at));
        if !found.is_empty() || self.names.generators.is_empty() || !file.is_capitalized(at) {
            return found;
        }
        // A macro on `Job` may have declared `JobBuilder` or `ArchivedJob`.
        let text = file.text(at);
        let cuts = text.match_indices(char::is_uppercase).skip(1);
        let parts = cuts.flat_map(|(cut, _)| [&text[..cut], &text[cut..]]);
        let mut found = Vec::from_iter(parts.flat_map(|part| self.look_up_word(scope, word(part))));
        found.retain(
            |it| matches!(it, Target::Node { node, .. } if self.names.generators.contains(node)),
        );
        found
            .into_iter()
            .map(|it| it.within(file.word(at)))
            .collect()
    }

    /// Looks in `scope`, and from a block outwards to its module.
    pub(super) fn look_up_word(&mut self, mut scope: ScopeId, name: Word) -> Vec<Target> {
        let (mut found, mut hidden) = (Vec::new(), Vec::new());
        while self.is_bound_anywhere(name) {
            self.gather(scope, scope, name, &mut found, &mut hidden);
            if !self.scopes[scope].globs.is_empty() {
                let (view, holders) = (self.view(scope), &self.names.holders[&name]);
                let mut nearest = match holders.len() < view.modules.len() {
                    true => Vec::from_iter(
                        holders
                            .iter()
                            .filter_map(|it| view.modules.get_key_value(it)),
                    ),
                    false => Vec::from_iter(&view.modules),
                };
                nearest.retain(|it| {
                    *it.0 != scope && self.names.bindings.contains_key(&(*it.0, name))
                });
                nearest.sort_by_key(|&(&module, depth)| (depth, &self.scopes[module].path));
                for (&module, _) in nearest {
                    self.gather(module, scope, name, &mut found, &mut hidden.clone());
                }
            }
            match self.scopes[scope] {
                Scope {
                    is_block: true,
                    parent: Some(parent),
                    ..
                } => scope = parent,
                _ => break,
            }
        }
        without_repeats(found)
    }

    /// Adds what `holder` itself binds to `name`, unless something nearer hides it.
    fn gather(
        &self,
        holder: ScopeId,
        from: ScopeId,
        name: Word,
        found: &mut Vec<Target>,
        hidden: &mut Vec<Namespace>,
    ) {
        let Some(bindings) = self.names.bindings.get(&(holder, name)) else {
            return;
        };
        let (known, hidden_before) = (found.len(), hidden.len());
        for binding in bindings {
            let targets = match &binding.to {
                _ if holder != from && !self.is_visible(binding.limit, from) => continue,
                Bound::Target(target) => std::slice::from_ref(target),
                Bound::Import(import) => &self.imports[*import].targets,
            };
            for &target in targets {
                let namespace = self.namespace(target);
                // A tuple struct is a value too, so only a value is ever hidden by another kind of item.
                let may_be_value =
                    matches!(target, Target::Node { node, .. } if self.is_constructor(node));
                let is_hidden = |namespace| hidden[..hidden_before].contains(&namespace);
                if !namespace.is_some_and(is_hidden)
                    || may_be_value && !is_hidden(Namespace::Values)
                {
                    found.push(target);
                }
                if binding.is_certain && targets.len() == 1 {
                    hidden.extend(namespace);
                }
            }
        }
        if bindings.len() > 1 {
            found[known..].sort_by_key(|&it| self.identity(it));
        }
    }
}

fn without_repeats(mut targets: Vec<Target>) -> Vec<Target> {
    if targets.len() > 1 {
        let mut seen = std::collections::BTreeSet::new();
        targets.retain(|&target| seen.insert(target));
    }
    targets
}

#[rustfmt::skip]
fn is_primitive(name: &str) -> bool {
    matches!(
        name,
        "bool" | "char" | "str" | "f32" | "f64" | "i8" | "i16" | "i32" | "i64" | "i128" | "isize" | "u8" | "u16" | "u32"
            | "u64" | "u128" | "usize"
    )
}
