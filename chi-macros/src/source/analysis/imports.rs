//! `use` and `extern crate`, and what each stands for.

use std::collections::VecDeque;
use std::rc::Rc;

use super::Program;
use super::graph::NodeId;
use super::hash::{Map, Set, Word, word};
use super::resolve::Reading;
use super::scopes::{Binding, Bound, ScopeId, Target, View};
use super::tokens::{File, Kind, Span};

pub(super) type ImportId = usize;

/// After so many rounds an import only gains targets, so that a circle of imports comes to rest.
const FREE_ROUNDS: usize = 16;
/// A circle of imports can also make ever longer paths.
const MAX_PATHS: usize = 32;
const MAX_SEGMENTS: usize = 256;
const GLOB: Word = word("*");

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
        let mut changed = Set::from_iter([GLOB]);
        for round in 0.. {
            let before = std::mem::take(&mut changed);
            let is_all_due = before.contains(&GLOB);
            if before.is_empty() {
                break;
            } else if is_all_due {
                self.names.views.clear();
            }
            for id in 0..self.imports.len() {
                let Import {
                    file,
                    path,
                    targets,
                    name,
                    ..
                } = &self.imports[id];
                if is_all_due
                    || targets.is_empty()
                    || path.iter().any(|&at| before.contains(&file.word(at)))
                {
                    let name = file.word(*name);
                    changed.extend(
                        self.resolve_import(id, round >= FREE_ROUNDS)
                            .then_some(name),
                    );
                }
            }
        }
    }

    /// Returns whether its targets have changed.
    fn resolve_import(&mut self, id: ImportId, only_gains: bool) -> bool {
        let Import {
            scope,
            file,
            condition,
            reading,
            path,
            name,
            targets: old,
            ..
        } = self.imports[id].clone();
        // A name is not found through its own import.
        if file.word(name) != GLOB {
            self.imports[id].targets.clear();
        }
        let mut targets = self.resolve(scope, &file, &path, reading);
        if let [name] = path[..] {
            let macros = self.macros_named(scope, file.word(name));
            let any_locked = Target::node(self.crates[self.scopes[scope].krate].any_locked);
            targets.retain(|&it| macros.is_empty() || it != any_locked.within(file.word(name)));
            targets.extend(macros.into_iter().map(Target::node));
        }
        targets.extend(condition.map(Target::node));
        if only_gains {
            targets = grown(old.clone(), targets);
        }
        self.imports[id].targets = targets;
        self.imports[id].targets != old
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
