//! What a path stands for.

use super::Program;
use super::hash::{Set, Word, word};
use super::items::ItemKind;
use super::packages::CrateId;
use super::scopes::{Bound, Scope, ScopeId, Target};
use super::tokens::{File, Kind};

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
        let mut seen = Set::default();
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
