//! What a path, a method call or a macro call in an item reaches.

use super::hash::{Word, mix, of_set, word};
use super::items::ItemKind;
use super::layout::Cut;
use super::resolve::Reading;
use super::scan::{Mode, Scan};
use super::scopes::Target;
use super::tokens::{File, Kind, Span};

/// Stands for the name of a cached function, which its `id` can outlast.
const CACHED_CALL: u64 = word("cached call");

impl Scan<'_, '_> {
    pub(super) fn reading(&self) -> Reading {
        Reading {
            macro_crate: self.macro_crate,
            ..Reading::default()
        }
    }

    pub(super) fn path(&mut self, file: &File, path: Span, mode: Mode, cuts: &mut Vec<Cut>) {
        let (first, last) = (path.start, path.end - 1);
        let (name, is_lone) = (file.word(last), first == last);
        let follows_separator = matches!(file.kind(first - 1), Kind::PathSep);
        // `<Row>::new` and `$t::new`.
        let is_tail = follows_separator
            && matches!(
                file.kind(first - 2),
                Kind::Greater | Kind::Name | Kind::Close
            );
        if is_tail || mode >= Mode::ForeignMacro {
            self.method(name, file.text(last), true);
        }
        if mode == Mode::OwnMacro
            && file.is_capitalized(last)
            && file.kind(last + 1) != Kind::PathSep
        {
            self.objects(file, &path, false);
        }
        if mode == Mode::OwnMacro && is_lone {
            self.program
                .macros_named(self.scope, name)
                .into_iter()
                .for_each(|it| self.expand(it));
        }
        // `ops::$name` and `ops::{a, b}`, in a macro.
        let is_open =
            matches!(file.kind(path.end), Kind::PathSep) && file.kind(path.end + 1) != Kind::Less;
        let is_imported =
            matches!(file.kind(first - 1), Kind::Use) || matches!(file.kind(first - 2), Kind::Use);
        self.has_unread_imports |= is_imported;
        // The `crate` of `pub(crate)` names nothing.
        let may_be_module =
            is_open || is_imported || mode == Mode::OwnMacro && file.kind(first - 2) != Kind::Pub;
        if is_lone
            && (is_tail
                || !may_be_module
                    && !file.is_capitalized(first)
                    && !self.program.is_bound_anywhere(name))
        {
            return;
        } else if matches!(file.kind(first), Kind::SelfType) {
            return self.member_of_self(file, last);
        }
        let is_import = is_open
            || is_imported
            || may_be_module && self.program.crates[self.krate].externs.contains_key(&name);
        let reading = Reading {
            is_global: follows_separator,
            is_import,
            ..self.reading()
        };
        let segments = Vec::from_iter(path.clone().step_by(2));
        let mut targets = self.program.resolve(self.scope, file, &segments, reading);
        // A macro's input may have a module of its own, whose `super` is this one.
        if let (
            Kind::Super,
            Mode::PlainMacro | Mode::ForeignMacro | Mode::OwnMacro,
            [_, rest @ ..],
        ) = (file.kind(first), mode, &segments[..])
        {
            if !rest.is_empty() {
                targets.extend(self.program.resolve(self.scope, file, rest, reading));
            }
        }
        let is_macro =
            |it: &Target| self.program.kind_of(self.program.node_of(*it)) == Some(ItemKind::Macro);
        targets.retain(|it| !is_macro(it));
        if !is_lone {
            self.members(&targets, file, last);
        }
        let written = segments
            .iter()
            .fold(0, |hash, &at| mix(hash, file.word(at)));
        self.link_targets(written, &targets, may_be_module);
        self.mark_pool_by_path(file, &segments, &targets);
        if let [Target::Node { node, tail: 0, .. }] = targets[..] {
            if self
                .program
                .item(node)
                .is_some_and(|it| it.is_cached() && it.names[0] == name)
            {
                self.cached_function(file, path, mode, cuts);
            }
        }
    }

    /// Its identity is among the links, so a call's own words for it need not count.
    fn cached_function(&mut self, file: &File, path: Span, mode: Mode, cuts: &mut Vec<Cut>) {
        let name = file.word(path.end - 1);
        if file.kind(path.end) != Kind::Paren {
            self.maybe_local.push(name);
        } else if mode == Mode::Code
            && !self.maybe_local.contains(&name)
            && !self.is_parameter(name)
        {
            cuts.push(Cut {
                span: path,
                stand_in: Some(CACHED_CALL),
            });
        }
    }

    fn is_parameter(&self, name: Word) -> bool {
        let item = &self.program.items[self.item];
        item.span
            .clone()
            .any(|at| item.file.word(at) == name && item.file.kind(at + 1) == Kind::Colon)
    }

    pub(super) fn link_targets(&mut self, written: u64, targets: &[Target], with_modules: bool) {
        let mut hash = None;
        for &target in targets {
            if with_modules || matches!(target, Target::Node { .. }) {
                self.edges.push(self.program.node_of(target));
                hash = Some(mix(hash.unwrap_or(0), self.program.identity(target)));
            }
        }
        if let Some(hash) = hash {
            self.note(written, hash);
        }
    }

    /// The last segment of a longer path may be a method or a constant of a type.
    fn members(&mut self, targets: &[Target], file: &File, last: usize) {
        let (mut is_member, mut is_type_known) = (targets.is_empty(), !self.has_unread_imports);
        for &target in targets {
            if let Target::Node {
                node, tail: 1.., ..
            } = target
            {
                is_member = true;
                is_type_known &= !matches!(
                    self.program.kind_of(node),
                    Some(ItemKind::Alias | ItemKind::Unknown)
                );
                self.edges
                    .extend(self.program.methods.of_type(node, file.word(last)));
            }
        }
        if is_member {
            self.method(file.word(last), file.text(last), !is_type_known);
        }
    }

    fn member_of_self(&mut self, file: &File, last: usize) {
        let program = &*self.program;
        let owner = program.items[self.item]
            .owner
            .filter(|_| self.macro_crate.is_none());
        let types = owner.map_or(&[][..], |it| &program.items[it].self_types);
        self.edges.extend(
            types
                .iter()
                .flat_map(|&it| program.methods.of_type(it, file.word(last))),
        );
        // `Self::Output::new` is of another type.
        let is_type_known = !types.is_empty() && file.kind(last - 2) == Kind::SelfType;
        self.method(file.word(last), file.text(last), !is_type_known);
    }

    /// Links to the methods of this name, and notes which of the traits that may have it are in scope.
    pub(super) fn method(&mut self, name: Word, text: &str, with_inherent: bool) {
        if !self.methods.insert((self.scope, name, with_inherent)) {
            return;
        }
        self.mark_pool_by_name(text);
        self.edges
            .extend(self.program.methods_named(self.krate, name, with_inherent));
        let in_scope = self.program.in_scope(self.scope);
        let own = self
            .program
            .methods
            .traits_with(name)
            .iter()
            .filter(|it| in_scope.traits.contains(it));
        let mut traits = Vec::from_iter(own.copied().map(Target::node));
        if !text.starts_with(char::is_uppercase) || !text.contains(char::is_lowercase) {
            traits.extend(
                in_scope
                    .foreign_traits
                    .iter()
                    .filter(|&&it| self.program.may_provide(it, text)),
            );
        }
        if !traits.is_empty() {
            self.edges
                .extend(traits.iter().map(|&it| self.program.node_of(it)));
            self.note(
                name,
                of_set(traits.iter().map(|&it| self.program.identity(it))),
            );
        }
    }

    /// A trait object may have been made by code that is not reached, so it reaches each impl of its trait.
    pub(super) fn objects(&mut self, file: &File, path: &Span, follows_dyn: bool) {
        let item = &self.program.items[self.item];
        // An error that a function returns is one that it made. Else `Box<dyn Error>` would tie all errors together.
        let is_returned = || {
            item.header.contains(&path.start)
                && file
                    .trees(item.header.start..path.start)
                    .any(|at| file.kind(at) == Kind::Arrow)
        };
        if file.text(path.end - 1) == "Error" && std::ptr::eq(file, &*item.file) && is_returned() {
            return;
        }
        let targets = self.program.resolve_span(self.scope, file, path.clone());
        let is_trait =
            |it: &Target| self.program.kind_of(self.program.node_of(*it)) == Some(ItemKind::Trait);
        if follows_dyn || targets.iter().any(is_trait) {
            self.edges
                .extend(self.program.objects_of_path(file, path.clone(), &targets));
        }
    }
}
