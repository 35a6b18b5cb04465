//! What a path, a method call or a macro call in an item reaches.

use std::rc::Rc;

use super::MAX_DEPTH;
use super::graph::NodeId;
use super::hash::{Word, mix, of_set, word};
use super::items::ItemKind;
use super::layout::{Cut, is_plain_macro};
use super::names::{Reading, Target};
use super::scan::{Mode, Scan};
use super::tokens::{File, Kind, Span};

/// Stands for the name of a cached function, which its `id` can outlast.
const CACHED_CALL: u64 = word("cached call");

impl Scan<'_, '_> {
    fn reading(&self) -> Reading {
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
        if is_object(file, first)
            || mode == Mode::OwnMacro
                && file.is_capitalized(last)
                && file.kind(last + 1) != Kind::PathSep
        {
            self.objects(file, &path, mode);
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
        let may_be_module = is_open || mode == Mode::OwnMacro;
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
        let is_import =
            is_open || may_be_module && self.program.crates[self.krate].externs.contains_key(&name);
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
        let (mut is_member, mut is_type_known) = (targets.is_empty(), true);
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
    fn objects(&mut self, file: &File, path: &Span, mode: Mode) {
        let targets = self.program.resolve_span(self.scope, file, path.clone());
        let is_trait =
            |it: &Target| self.program.kind_of(self.program.node_of(*it)) == Some(ItemKind::Trait);
        if mode < Mode::OwnMacro || is_object(file, path.start) || targets.iter().any(is_trait) {
            self.edges.push(
                self.program
                    .objects_of(file.word(path.end - 1), file.text(path.end - 1)),
            );
            self.edges.extend(
                targets
                    .into_iter()
                    .filter_map(|it| self.program.objects_of_target(it)),
            );
        }
    }

    /// Returns the mode of its input.
    pub(super) fn macro_call(&mut self, file: &Rc<File>, name: usize) -> Mode {
        let reading = self.reading();
        let targets = self.program.resolve_macro(self.scope, file, name, reading);
        self.link_targets(file.word(name), &targets, false);
        let own = self.program.definitions(&targets);
        if own.len() > 1 {
            // Of those in textual scope, the last one before the call is meant.
            let order = self.program.items[self.item].order;
            let earlier = own
                .iter()
                .filter(|&&it| self.program.item(it).is_some_and(|it| it.order < order));
            self.note(file.word(name), earlier.count() as u64);
        }
        own.iter().for_each(|&it| self.expand(it));
        self.built_in(file, name);
        match file.text(name) {
            _ if !own.is_empty() => Mode::OwnMacro,
            name if is_plain_macro(name)
                || name.starts_with("include")
                || name.ends_with("env") =>
            {
                Mode::PlainMacro
            }
            _ => Mode::ForeignMacro,
        }
    }

    /// The names in a macro's body mean what they do where it is called.
    fn expand(&mut self, definition: NodeId) {
        self.edges.push(definition);
        if self.macro_crate.is_some() {
            return self.pending_macros.push(definition);
        }
        let key = (definition, self.scope);
        if !self.program.macros.expansions.contains_key(&key) {
            let (mut scan, mut done) = (Scan::new(self.program, self.item), Vec::new());
            (scan.scope, scan.pending_macros) = (self.scope, vec![definition]);
            while let Some(next) = scan.pending_macros.pop() {
                if let Some(item) = scan.program.item(next).filter(|_| !done.contains(&next)) {
                    done.push(next);
                    let (file, body) = (item.file.clone(), item.macro_body());
                    scan.macro_crate = Some(scan.program.scopes[item.scope].krate);
                    let hash = scan.read(&file, body, Vec::new(), &[], Mode::PlainMacro);
                    scan.note(0, hash);
                }
            }
            let (edges, links) = scan.finish();
            let hub = self.program.graph.add(String::new());
            self.program.graph.nodes[hub].edges = edges;
            let hash = links.iter().fold(0, |hash, link| mix(hash, link.in_place));
            self.program.macros.expansions.insert(key, (hub, hash));
        }
        let (hub, hash) = self.program.macros.expansions[&key];
        self.edges.push(hub);
        self.note(self.program.identity(Target::node(definition)), hash);
    }

    /// Notes what the compiler's own macros take from the build.
    fn built_in(&mut self, file: &Rc<File>, name: usize) {
        let (input, token) = (name + 2, &file.tokens[name]);
        let hash = match file.text(name) {
            "cfg" => return self.conditions(file, file.inside(input)),
            "cfg_select" => {
                let conditions = file
                    .trees(file.inside(input))
                    .filter(|&at| file.kind(at) != Kind::Brace);
                return conditions.for_each(|at| self.conditions(file, at..file.next(at)));
            }
            "write" | "writeln" => return self.method(word("write_fmt"), "write_fmt", true),
            // These make names that no token has.
            "paste" | "concat_idents" => return self.edges.push(self.program.all_of(self.krate)),
            "include" | "include_str" | "include_bytes" => self.included(file, name),
            "env" | "option_env" => self.variable(file, input),
            "line" => u64::from(token.line),
            "column" => file.text[..token.start]
                .chars()
                .rev()
                .take_while(|&it| it != '\n')
                .count() as u64,
            "file" => word(&file.path.to_string_lossy()),
            "module_path" => word(&self.program.scopes[self.program.module_of(self.scope)].path),
            _ => return,
        };
        self.note(token.word, hash);
    }

    fn variable(&mut self, file: &File, input: usize) -> u64 {
        // In a path, the file's content counts and not its place.
        let is_in_path = (input - 10..input).any(|at| {
            file.text(at).starts_with("include")
                && file.calls_macro(at)
                && file.next(at + 2) > input
        });
        let Some(name) = file.string(input + 1) else {
            return self.program.build.nonce;
        };
        match self.program.variable(self.krate, &name) {
            _ if is_in_path => 0,
            Some(value) => value.map_or(0, |it| word(&it)),
            None => self
                .program
                .hash_folder(&self.program.crates[self.krate].package.folder.clone()),
        }
    }

    fn included(&mut self, file: &Rc<File>, name: usize) -> u64 {
        let caller = match self.macro_crate {
            Some(_) => self.program.items[self.item].file.clone(),
            None => file.clone(),
        };
        match self
            .program
            .included_path(self.scope, &caller, file, name + 2)
        {
            Ok(path) if file.text(name) != "include" => self.program.hash_file(&path),
            Ok(path) => match self.program.read_source(&path) {
                Ok(Some(code)) if self.depth < MAX_DEPTH / 8 => {
                    self.depth += 1;
                    let hash = self.read(&code, code.all(), Vec::new(), &[], Mode::PlainMacro);
                    self.depth -= 1;
                    hash
                }
                Ok(None) => 0,
                _ => self.program.build.nonce,
            },
            Err(folder) => {
                // Code that is not read may name anything.
                self.edges.extend(
                    (file.text(name) == "include").then(|| self.program.all_of(self.krate)),
                );
                self.program.hash_folder(&folder)
            }
        }
    }
}

/// Whether the path that starts at `first` is the trait of a trait object.
fn is_object(file: &File, first: usize) -> bool {
    let before = |at: usize| matches!(file.kind(at), Kind::Dyn);
    before(first - 1)
        || before(first - 2)
            && matches!(
                file.kind(first - 1),
                Kind::PathSep | Kind::Dollar | Kind::Paren
            )
}
