//! Ties each impl to what makes it reachable.
//!
//! | Impl of | Is reached from | Its members |
//! |---|---|---|
//! | No trait | its type | by name, once the type is reached |
//! | A trait of the same crate | its type, or the trait if the type has no source | by name, once the impl is reached |
//! | Any other trait | the crate's types in its header | all, since code that is not read may call them |

use super::Program;
use super::graph::NodeId;
use super::items::{Item, ItemId, ItemKind};
use super::resolve::Reading;
use super::scopes::{ScopeId, Target};
use super::tokens::{File, Kind, Span};

/// `impl<generics> interface for subject where ..`
pub(super) struct Header {
    pub(super) generics: Span,
    pub(super) interface: Option<Span>,
    pub(super) subject: Span,
}

impl Header {
    pub(super) fn new(file: &File, span: Span) -> Self {
        let (mut start, mut end, mut middle, mut angles) =
            (span.start + 1, span.end, None, 0_usize);
        let mut is_in_generics = file.kind(start) == Kind::Less;
        for at in file.trees(span.start + 1..span.end) {
            match (file.kind(at), angles) {
                (Kind::Less, _) => angles += 1,
                (Kind::Greater, 1) if is_in_generics => {
                    (start, angles, is_in_generics) = (at + 1, 0, false)
                }
                (Kind::Greater, 1..) => angles -= 1,
                // That of `for<'a>` follows no trait.
                (Kind::For, 0)
                    if file.kind(at + 2) != Kind::Lifetime || file.kind(at + 1) != Kind::Less =>
                {
                    middle = middle.or(Some(at));
                }
                (Kind::Where, 0) => {
                    end = at;
                    break;
                }
                _ => {}
            }
        }
        Self {
            generics: span.start + 1..start,
            interface: middle.map(|middle| start..middle),
            subject: middle.map_or(start, |middle| middle + 1)..end,
        }
    }
}

/// `Row`, or `<Row as Display>`.
pub(super) fn name(file: &File, header: Span) -> String {
    let Header {
        interface, subject, ..
    } = Header::new(file, header);
    let subject = file.spell(subject);
    match interface {
        Some(interface) => format!("<{} as {}>", subject.trim(), file.spell(interface)),
        None => subject,
    }
}

/// The items with source that a type is made of.
#[derive(Default)]
pub(super) struct Parts {
    /// No code has the type unless it reaches one of these.
    pub(super) sure: Vec<NodeId>,
    /// Macro calls that may declare a part, and what else a name may stand for.
    pub(super) possible: Vec<NodeId>,
    /// It can be any type, as `<Job as Run>::Output` or a macro can.
    is_opaque: bool,
}

impl Parts {
    pub(super) fn all(self) -> impl Iterator<Item = NodeId> {
        self.sure.into_iter().chain(self.possible)
    }
}

impl Program<'_> {
    pub(super) fn tie_impls(&mut self) {
        for id in 0..self.items.len() {
            match self.items[id].kind {
                ItemKind::Impl => self.tie_impl(id),
                ItemKind::Trait => self.tie_trait(id),
                ItemKind::Type => {
                    let item = &self.items[id];
                    self.tie_derives(
                        &item.file.clone(),
                        item.span.start..item.header.start,
                        item.node,
                    );
                }
                _ => {}
            }
        }
        self.tie_written_impls();
        self.link_imported_crates();
    }

    fn tie_trait(&mut self, id: ItemId) {
        for member in self.items[id].members.clone() {
            for name in self.items[member].names.clone() {
                self.methods.declare(name, self.items[id].node);
            }
        }
        self.tie_members(id, false, true);
    }

    fn tie_impl(&mut self, id: ItemId) {
        let item = &self.items[id];
        let (file, node, scope) = (item.file.clone(), item.node, item.scope);
        let mut has_all_called = item.attributes.has_unknown_macro(&file);
        let Header {
            generics,
            interface,
            subject,
        } = Header::new(&file, item.header.clone());
        let Parts {
            mut sure,
            mut possible,
            is_opaque,
        } = self.parts(scope, &file, subject, generics.clone());
        if is_opaque {
            (sure, possible) = Default::default();
        }
        if let Some(interface) = interface.clone() {
            has_all_called |= !self.tie_to_trait(id, interface.clone());
            if sure.is_empty() {
                possible.extend(self.parts(scope, &file, interface, generics).all());
            }
            if is_opaque || sure.is_empty() && possible.is_empty() {
                possible.push(self.crates[self.scopes[scope].krate].everywhere);
            }
        }
        for &from in sure.iter().chain(&possible) {
            self.graph.link(from, node);
        }
        self.items[id].is_trait_impl = interface.is_some();
        let is_tied = !sure.is_empty() || !possible.is_empty();
        self.items[id].self_types = sure;
        self.tie_members(id, has_all_called, is_tied);
    }

    /// Lets the trait's objects reach the impl. Returns whether only code that is read calls the trait's methods.
    fn tie_to_trait(&mut self, id: ItemId, interface: Span) -> bool {
        let item = &self.items[id];
        let (file, node, scope) = (item.file.clone(), item.node, item.scope);
        let first = interface.clone().find(|&at| file.kind(at).is_segment());
        let first = first.unwrap_or(interface.start);
        let path = first..file.path_end(first);
        let traits = self.resolve_span(scope, &file, path.clone());
        let parameters = self.objects_of_parameters(scope, &file, self.items[id].header.clone());
        for objects in self.objects_of_path(&file, path, &traits) {
            self.graph.link(objects, node);
            self.graph.nodes[objects].edges.extend(&parameters);
        }
        let is_own = |item: &Item| {
            item.kind == ItemKind::Trait
                && self.scopes[item.scope].krate == self.scopes[scope].krate
                && !item.attributes.has_unknown_macro(&item.file)
        };
        !traits.is_empty()
            && traits
                .iter()
                .all(|&it| self.item(self.node_of(it)).is_some_and(is_own))
    }

    fn tie_members(&mut self, owner: ItemId, has_all_called: bool, needs_owner: bool) {
        let header = self.items[owner].node;
        for member in self.items[owner].members.clone() {
            let (kind, node) = (self.items[member].kind, self.items[member].node);
            if has_all_called || kind != ItemKind::Value {
                self.graph.link(header, node);
            }
            if needs_owner {
                self.graph.nodes[node].needs = Some(header);
            }
            self.add_method(member, owner);
        }
    }

    pub(super) fn resolve_span(&mut self, scope: ScopeId, file: &File, path: Span) -> Vec<Target> {
        let is_global = file.kind(path.start - 1) == Kind::PathSep;
        let segments = Vec::from_iter(path.step_by(2));
        self.resolve(
            scope,
            file,
            &segments,
            Reading {
                is_global,
                ..Reading::default()
            },
        )
    }

    /// Only those of the scope's own crate: no other crate's code can name the impl's type.
    pub(super) fn parts(
        &mut self,
        scope: ScopeId,
        file: &File,
        span: Span,
        generics: Span,
    ) -> Parts {
        let (mut parts, mut aliases) = (Parts::default(), Vec::new());
        self.add_parts(scope, file, span, generics, &mut parts, &mut aliases);
        let mut done = 0;
        while let Some(&alias) = aliases.get(done) {
            let item = &self.items[self.item_of[&alias]];
            let (scope, file, header) = (item.scope, item.file.clone(), item.header.clone());
            self.add_parts(scope, &file, header, 0..0, &mut parts, &mut aliases);
            done += 1;
        }
        if done > 0 {
            // An alias can leave out its parameters.
            parts.possible.append(&mut parts.sure);
        }
        parts
    }

    fn add_parts(
        &mut self,
        scope: ScopeId,
        file: &File,
        span: Span,
        generics: Span,
        parts: &mut Parts,
        aliases: &mut Vec<NodeId>,
    ) {
        let is_declared =
            |at: usize| matches!(file.kind(at - 1), Kind::Less | Kind::Comma | Kind::Const);
        let (krate, mut at) = (self.scopes[scope].krate, span.start);
        while at < span.end {
            let path = at..file.path_end(at);
            parts.is_opaque |= file.kind(at) == Kind::As || file.calls_macro(path.end - 1);
            if !file.kind(at).is_segment()
                || file.kind(at - 1) == Kind::Dollar && file.kind(at) == Kind::Name
            {
                at += 1;
                continue;
            }
            at = path.end;
            let mut targets = self.resolve_span(scope, file, path.clone());
            let is_own_type = |it: &Target| {
                matches!(*it, Target::Node { node, tail: 0, .. }
                if matches!(self.kind_of(node), Some(ItemKind::Type | ItemKind::Trait)))
            };
            let may_be_parameter = generics
                .clone()
                .any(|at| is_declared(at) && file.word(at) == file.word(path.start));
            let is_sure =
                !targets.is_empty() && targets.iter().all(is_own_type) && !may_be_parameter;
            if targets.is_empty() {
                targets = self.in_any_glob(scope);
            }
            for node in targets.into_iter().map(|it| self.node_of(it)) {
                match self
                    .item(node)
                    .filter(|it| self.scopes[it.scope].krate == krate)
                    .map(|it| it.kind)
                {
                    Some(ItemKind::Alias) if !aliases.contains(&node) => aliases.push(node),
                    Some(ItemKind::Type | ItemKind::Trait) if is_sure => parts.sure.push(node),
                    Some(ItemKind::Type | ItemKind::Trait | ItemKind::Unknown) => {
                        parts.possible.push(node)
                    }
                    _ => {}
                }
            }
        }
    }
}
