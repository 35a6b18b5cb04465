//! `use` and `extern crate`: what each stands for, and what they bring into a scope unnamed.

use std::collections::VecDeque;
use std::rc::Rc;

use super::Program;
use super::graph::NodeId;
use super::hash::{Map, Set, word};
use super::names::{Binding, Bound, Reading, ScopeId, Target, View};
use super::tokens::{File, Kind, Span};

pub(super) type ImportId = usize;

/// After so many rounds an import only gains targets, so that a circle of imports comes to rest.
const FREE_ROUNDS: usize = 16;
/// A circle of imports can also make ever longer paths.
const MAX_PATHS: usize = 32;
const MAX_SEGMENTS: usize = 256;

/// One leaf of a `use`.
#[derive(Clone)]
pub(super) struct Import {
    pub(super) scope: ScopeId,
    pub(super) file: Rc<File>,
    pub(super) limit: Option<ScopeId>,
    /// The `cfg` or the macro call that decides whether it is in force.
    pub(super) condition: Option<NodeId>,
    pub(super) reading: Reading,
    pub(super) path: Vec<usize>,
    /// The name that it binds, or its `*`.
    pub(super) name: usize,
    pub(super) targets: Vec<Target>,
}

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

impl Import {
    pub(super) fn new(
        scope: ScopeId,
        file: &Rc<File>,
        limit: Option<ScopeId>,
        condition: Option<NodeId>,
    ) -> Self {
        let reading = Reading {
            is_import: true,
            ..Reading::default()
        };
        let file = file.clone();
        Self {
            scope,
            file,
            limit,
            condition,
            reading,
            path: Vec::new(),
            name: 0,
            targets: Vec::new(),
        }
    }
}

impl Program<'_> {
    /// `tree` is what follows `use` or `extern crate`. Returns whether all of it was understood.
    pub(super) fn add_imports(&mut self, start: Import, tree: Span) -> bool {
        let file = start.file.clone();
        let (mut pending, mut is_understood) = (vec![(start, tree)], true);
        while let Some((mut import, tree)) = pending.pop() {
            let mut at = tree.start;
            import.reading.is_global |= import.path.is_empty() && file.kind(at) == Kind::PathSep;
            while at < tree.end && import.path.len() < MAX_SEGMENTS {
                match file.kind(at) {
                    Kind::PathSep => {}
                    Kind::Dollar if file.kind(at + 1) == Kind::Crate => {}
                    Kind::SelfValue if !import.path.is_empty() => {}
                    kind if kind.is_segment() => import.path.push(at),
                    _ => break,
                }
                at += 1;
            }
            import.name = match (file.kind(at), import.path.last()) {
                (_, Some(&last)) if at == tree.end => last,
                (Kind::Star, Some(_)) => at,
                (Kind::As, Some(_)) if file.kind(at + 1) == Kind::Name => at + 1,
                (Kind::Brace, _) => {
                    pending.extend(
                        file.list(file.inside(at))
                            .into_iter()
                            .map(|it| (import.clone(), it)),
                    );
                    continue;
                }
                _ => {
                    is_understood = false;
                    continue;
                }
            };
            self.add_import(import);
        }
        is_understood
    }

    fn add_import(&mut self, import: Import) {
        let (id, scope) = (self.imports.len(), &mut self.scopes[import.scope]);
        match import.file.text(import.name) {
            "*" => scope.globs.push(id),
            "_" => {
                scope.imports.push(id);
                scope.unknowns.extend(import.condition);
            }
            name => {
                scope.imports.push(id);
                let (limit, is_certain) = (import.limit, import.condition.is_none());
                self.bind(
                    import.scope,
                    word(name),
                    Binding {
                        to: Bound::Import(id),
                        limit,
                        is_certain,
                    },
                );
            }
        }
        self.imports.push(import);
    }

    /// An import can go through others, so this repeats until nothing changes.
    pub(super) fn resolve_imports(&mut self) {
        for round in 0.. {
            self.names.views.clear();
            let mut has_changed = false;
            for id in 0..self.imports.len() {
                let import = &mut self.imports[id];
                let (old, path) = (import.targets.clone(), std::mem::take(&mut import.path));
                // A name is not found through its own import.
                if import.file.kind(import.name) != Kind::Star {
                    import.targets.clear();
                }
                let Import {
                    scope,
                    reading,
                    condition,
                    ..
                } = *import;
                let file = import.file.clone();
                let mut targets = self.resolve(scope, &file, &path, reading);
                if let [name] = path[..] {
                    let macros = self.macros_named(scope, file.word(name));
                    let any_locked = self.crates[self.scopes[scope].krate].any_locked;
                    targets.retain(|&it| {
                        macros.is_empty() || it != Target::node(any_locked).within(file.word(name))
                    });
                    targets.extend(macros.into_iter().map(Target::node));
                }
                targets.extend(condition.map(Target::node));
                if round >= FREE_ROUNDS {
                    targets = grown(old.clone(), targets);
                }
                has_changed |= targets != old;
                (self.imports[id].targets, self.imports[id].path) = (targets, path);
            }
            if !has_changed {
                break;
            }
        }
    }

    pub(super) fn view(&mut self, scope: ScopeId) -> Rc<View> {
        if let Some(view) = self.names.views.get(&scope) {
            return view.clone();
        }
        let (mut modules, mut others) = (Map::from_iter([(scope, 0)]), Vec::new());
        let mut pending = VecDeque::from([(scope, 0)]);
        while let Some((module, depth)) = pending.pop_front() {
            others.extend(
                self.scopes[module]
                    .unknowns
                    .iter()
                    .copied()
                    .map(Target::node),
            );
            let globs = self.scopes[module]
                .globs
                .iter()
                .map(|&it| &self.imports[it]);
            for &target in globs
                .filter(|it| self.is_visible(it.limit, scope))
                .flat_map(|it| &it.targets)
            {
                match target {
                    Target::Module(next) if modules.contains_key(&next) => {}
                    Target::Module(next) => {
                        modules.insert(next, depth + 1);
                        pending.push_back((next, depth + 1));
                    }
                    other => others.push(other),
                }
            }
        }
        others.sort_by_key(|&it| (self.identity(it), it));
        others.dedup();
        let view = Rc::new(View { modules, others });
        self.names.views.insert(scope, view.clone());
        view
    }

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
        let (file, name) = (&import.file, import.name);
        let is_constant =
            !file.text(name).contains(char::is_lowercase) && file.text(name).len() > 3;
        let is_type = self
            .names
            .types
            .contains(&(self.module_of(import.scope), file.word(name)));
        if !(file.is_capitalized(name) || file.text(name) == "_") || is_constant || is_type {
            return;
        }
        for &target in &import.targets {
            match target {
                Target::Node { node, .. } if self.kind_of(node).is_some() => {
                    _ = to.traits.insert(node)
                }
                Target::Node { node, .. } if node != self.chi => to.foreign_traits.push(target),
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

/// `old`, with those of `new` that it lacks.
fn grown(mut old: Vec<Target>, new: Vec<Target>) -> Vec<Target> {
    for target in new {
        let is_like = |other: &Target| match (*other, target) {
            (Target::Node { node: one, .. }, Target::Node { node, .. })
                if old.len() >= MAX_PATHS =>
            {
                one == node
            }
            _ => *other == target,
        };
        if !old.iter().any(is_like) {
            old.push(target);
        }
    }
    old
}
