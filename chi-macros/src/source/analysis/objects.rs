//! Finds the types that may be behind a trait object.

use super::Program;
use super::graph::NodeId;
use super::hash::{Word, word};
use super::items::ItemKind;
use super::scopes::{ScopeId, Target};
use super::tokens::{File, Kind, Span};

impl Program<'_> {
    /// A node that leads to each impl of a trait with this name. The program looks it up by its label.
    pub(super) fn objects_of(&mut self, name: Word, text: &str) -> NodeId {
        let hub = *self
            .objects
            .entry(name)
            .or_insert_with(|| self.graph.add(String::new()));
        if !text.is_empty() {
            self.graph.nodes[hub].label = format!("dyn {text}");
        }
        hub
    }

    /// As `objects_of`, for the trait at `path`: by the name there, and by those that its `targets` were declared with.
    pub(super) fn objects_of_path(
        &mut self,
        file: &File,
        path: Span,
        targets: &[Target],
    ) -> Vec<NodeId> {
        let mut hubs = vec![self.objects_of(file.word(path.end - 1), file.text(path.end - 1))];
        for &target in targets {
            match (target, self.item(self.node_of(target))) {
                (_, Some(item)) if item.kind == ItemKind::Trait => {
                    let (file, name) = (item.file.clone(), item.header.start + 1);
                    hubs.push(self.objects_of(file.word(name), file.text(name)));
                }
                (
                    Target::Node {
                        name: name @ 1.., ..
                    },
                    _,
                ) => hubs.push(self.objects_of(name, "")),
                _ => {}
            }
        }
        hubs
    }

    /// Behind an object of `impl<C: Client> Model for Retry<C>` is any type that has `Client`.
    pub(super) fn objects_of_parameters(
        &mut self,
        scope: ScopeId,
        file: &File,
        header: Span,
    ) -> Vec<NodeId> {
        let mut hubs = Vec::new();
        for colon in header.filter(|&at| file.kind(at) == Kind::Colon) {
            let resolve = |path: Span| (self.resolve_span(scope, file, path.clone()), path);
            let mut traits = Vec::from_iter(bounds(file, colon + 1).into_iter().map(resolve));
            // The type has all of them, and fewer types have the program's own trait than `Clone`.
            let is_own = |&it: &Target| self.kind_of(self.node_of(it)) == Some(ItemKind::Trait);
            if traits.iter().any(|it| it.0.iter().any(is_own)) {
                traits.retain(|it| it.0.iter().any(is_own));
            }
            for (targets, path) in traits {
                hubs.extend(self.objects_of_path(file, path, &targets));
            }
        }
        hubs
    }

    /// Lets the objects of each trait that is derived in `span` reach `node`.
    pub(super) fn tie_derives(&mut self, file: &File, span: Span, node: NodeId) {
        let derives = span.filter(|&at| file.word(at) == const { word("derive") });
        for at in derives.flat_map(|at| file.inside(at + 1)) {
            let name = file.is_capitalized(at).then(|| file.text(at));
            let implied = (name == Some("Error")).then_some("Display");
            for name in name.into_iter().chain(implied) {
                let objects = self.objects_of(word(name), name);
                self.graph.link(objects, node);
            }
        }
    }
}

/// The paths of the traits in a list such as `Send + for<'a> Visit<'a>`, but for those that any type may have unasked.
pub(super) fn bounds(file: &File, start: usize) -> Vec<Span> {
    use Kind::{Brace, Close, Colon, Comma, Dyn, Equals, Greater, Less, Paren, Semi, Where};
    let (mut paths, mut angles, mut is_due) = (Vec::new(), 0, true);
    for at in file.trees(start..file.all().end) {
        let first = at + usize::from(file.kind(at) == Paren);
        match (file.kind(at), angles) {
            (Close | Semi, _) | (Brace | Colon | Comma | Dyn | Equals | Greater | Where, 0) => {
                break;
            }
            (Less, _) => angles += 1,
            (Greater, _) => angles -= 1,
            (_, 0) if is_due && file.kind(first).is_segment() => {
                paths.push(first..file.path_end(first));
                is_due = false;
            }
            (_, 0) => is_due |= file.text(at) == "+",
            _ => {}
        }
    }
    paths.retain(|it| !matches!(file.text(it.end - 1), "Send" | "Sized" | "Sync" | "Unpin"));
    paths
}
