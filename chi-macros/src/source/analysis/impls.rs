//! Ties each impl to what makes it reachable.
//!
//! | Impl of | Is reached from | Its members |
//! |---|---|---|
//! | No trait | its type | by name, once the type is reached |
//! | A trait of the same crate | its type, or the trait if the type has no source | by name, once the impl is reached |
//! | Any other trait | the crate's types in its header | all, since code that is not read may call them |

use super::Program;
use super::graph::NodeId;
use super::items::{ItemId, ItemKind};
use super::names::{Reading, ScopeId, Target};
use super::tokens::{File, Kind, Span};

/// `impl<generics> interface for subject where ..`
struct Header {
    generics: Span,
    interface: Option<Span>,
    subject: Span,
}

impl Header {
    fn new(file: &File, span: Span) -> Self {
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
}

impl Program<'_> {
    pub(super) fn tie_impls(&mut self) {
        for id in 0..self.items.len() {
            match self.items[id].kind {
                ItemKind::Impl => self.tie_impl(id),
                ItemKind::Trait => self.tie_trait(id),
                _ => {}
            }
        }
        self.tie_written_impls();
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
        let krate = self.scopes[scope].krate;
        let Header {
            generics,
            interface,
            subject,
        } = Header::new(&file, item.header.clone());
        // `<Job as Run>::Output` can be any type, and so can a macro.
        let is_opaque = subject
            .clone()
            .any(|at| file.kind(at) == Kind::As || file.calls_macro(at));
        let subject = if is_opaque { 0..0 } else { subject };
        let Parts { sure, mut possible } = self.parts(scope, &file, subject, generics.clone());
        let (mut is_called_by_name, mut is_anchored) = (true, !sure.is_empty());
        if let Some(interface) = interface.clone() {
            let first = (interface.clone())
                .find(|&at| file.kind(at).is_segment())
                .unwrap_or(interface.start);
            let path = first..file.path_end(first);
            let objects = self.objects_of(file.word(path.end - 1), file.text(path.end - 1));
            self.graph.link(objects, node);
            let traits = self.resolve_span(scope, &file, path);
            let is_own = |it: &Target| {
                matches!(*it, Target::Node { node, tail: 0, .. }
                if self.item(node).is_some_and(|it| it.kind == ItemKind::Trait && self.scopes[it.scope].krate == krate && !it.attributes.has_unknown_macro(&it.file)))
            };
            is_called_by_name = !traits.is_empty() && traits.iter().all(is_own);
            for target in traits {
                self.link_objects(target, node);
            }
            if sure.is_empty() {
                let parts = self.parts(scope, &file, interface, generics);
                possible.extend(parts.sure.into_iter().chain(parts.possible));
                is_anchored = !possible.is_empty() && !is_opaque;
            }
        }
        if !is_anchored && interface.is_some() {
            possible.push(self.crates[krate].everywhere);
        }
        for &from in sure.iter().chain(&possible) {
            self.graph.link(from, node);
        }
        let item = &mut self.items[id];
        let has_all_called = !is_called_by_name || item.attributes.has_unknown_macro(&file);
        item.is_trait_impl = interface.is_some();
        item.self_types = sure;
        self.tie_members(id, has_all_called, is_anchored || interface.is_some());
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

    /// A trait object can be of any type that has the trait, under whatever name that was imported.
    fn link_objects(&mut self, interface: Target, to: NodeId) {
        if let Some(objects) = self.objects_of_target(interface) {
            self.graph.link(objects, to);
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
            if !file.kind(at).is_segment() {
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
