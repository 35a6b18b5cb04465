//! Items: their names, and their hashes.

use std::rc::Rc;

use super::Program;
use super::attributes::Attributes;
use super::graph::NodeId;
use super::hash::{Word, word};
use super::layout::Cut;
use super::scopes::{Binding, Bound, ScopeId, Target};
use super::skim::{Head, Place};
use super::tokens::{File, Kind, Span};

pub(super) type ItemId = usize;

const CONTROLS: [&str; 7] = [
    "cache",
    "clear",
    "invalidate",
    "peek",
    "prime",
    "refresh",
    "uncached",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ItemKind {
    /// A function, a constant or a static.
    Value,
    /// A struct, an enum or a union.
    Type,
    Alias,
    /// Of these two, the item is the header. Each member is an item too.
    Trait,
    Impl,
    Macro,
    /// Tokens that are not read as an item, such as a macro's call.
    Unknown,
}

pub(super) struct Item {
    pub(super) kind: ItemKind,
    pub(super) node: NodeId,
    pub(super) scope: ScopeId,
    pub(super) file: Rc<File>,
    pub(super) span: Span,
    /// From its keyword to its body.
    pub(super) header: Span,
    pub(super) attributes: Attributes,
    /// What the paths of the items in it start with.
    pub(super) path: String,
    /// It has more than one if a macro adds to it.
    pub(super) names: Vec<Word>,
    /// Its place among the items, which decides what macros it sees.
    pub(super) order: usize,
    pub(super) owner: Option<ItemId>,
    pub(super) members: Vec<ItemId>,
    /// Of an impl: the types that `Self` is sure to be among.
    pub(super) self_types: Vec<NodeId>,
    pub(super) is_trait_impl: bool,
    pub(super) blocks: Vec<(Span, ScopeId)>,
    pub(super) cuts: Vec<Cut>,
    /// The hash of its tokens and of what they name.
    pub(super) hash: u64,
}

impl Item {
    pub(super) fn is_cached(&self) -> bool {
        self.attributes.has(&self.file, "cached")
    }

    /// The rules of a macro, or all of a call that may define one.
    pub(super) fn macro_body(&self) -> Span {
        match self.kind {
            ItemKind::Macro => self.file.inside(self.header.start + 3),
            _ => self.span.clone(),
        }
    }

    pub(super) fn options(&self, names: &[&str]) -> Vec<Span> {
        let attributes = self.attributes.named(&self.file, "cached");
        attributes
            .flat_map(|it| it.options(&self.file, names))
            .collect()
    }
}

impl Program<'_> {
    pub(super) fn item(&self, node: NodeId) -> Option<&Item> {
        self.item_of.get(&node).map(|&item| &self.items[item])
    }

    pub(super) fn kind_of(&self, node: NodeId) -> Option<ItemKind> {
        self.item(node).map(|item| item.kind)
    }

    /// Whether it is a struct whose name is also a value.
    pub(super) fn is_constructor(&self, node: NodeId) -> bool {
        (self.item(node)).is_some_and(|it| {
            it.kind == ItemKind::Type && it.file.kind(it.header.end) == Kind::Semi
        })
    }

    pub(super) fn add_item(
        &mut self,
        kind: ItemKind,
        label: String,
        file: &Rc<File>,
        span: Span,
        scope: ScopeId,
    ) -> ItemId {
        let (id, node) = (self.items.len(), self.graph.add(label));
        let (index, lines) = (
            self.file_index(file, scope),
            [span.start, span.end - 1].map(|at| file.tokens[at].line),
        );
        self.graph.nodes[node].place = Some((index, lines[0], lines[1]));
        self.graph.link(self.scopes[scope].contents, node);
        self.graph
            .link(node, self.crates[self.scopes[scope].krate].everywhere);
        self.item_of.insert(node, id);
        self.items.push(Item {
            kind,
            node,
            scope,
            file: file.clone(),
            header: span.clone(),
            span,
            attributes: Attributes::default(),
            path: String::new(),
            names: Vec::new(),
            order: id,
            owner: None,
            members: Vec::new(),
            self_types: Vec::new(),
            is_trait_impl: false,
            blocks: Vec::new(),
            cuts: Vec::new(),
            hash: 0,
        });
        id
    }

    pub(super) fn file_index(&mut self, file: &File, scope: ScopeId) -> usize {
        let is_own = self.scopes[scope].krate == 0;
        *self
            .files
            .entry((word(&file.path.to_string_lossy()), is_own))
            .or_insert_with(|| {
                let remap = |(from, to): &(_, std::path::PathBuf)| {
                    Some(to.join(file.path.strip_prefix(from).ok()?))
                };
                let shown = self
                    .build
                    .remaps
                    .iter()
                    .rev()
                    .find_map(remap)
                    .unwrap_or(file.path.clone());
                self.graph
                    .files
                    .push((shown.to_string_lossy().into_owned(), is_own));
                self.graph.files.len() - 1
            })
    }

    /// `last` is the item's body, or its semicolon.
    pub(super) fn declare(
        &mut self,
        file: &Rc<File>,
        head: Head,
        span: Span,
        last: usize,
        place: &Place,
    ) -> ItemId {
        let (keyword, scope) = (head.keyword, place.scope);
        let (kind, name) = match (file.kind(keyword), file.kind(keyword + 1)) {
            (_, Kind::Bang) if file.kind(keyword) == Kind::Name => (ItemKind::Macro, keyword + 2),
            (Kind::Impl, _) => (ItemKind::Impl, keyword),
            (Kind::Static, Kind::Mut) => (ItemKind::Value, keyword + 2),
            (Kind::Fn | Kind::Const | Kind::Static, _) => (ItemKind::Value, keyword + 1),
            (Kind::Type, _) => (ItemKind::Alias, keyword + 1),
            (Kind::Trait, _) => (ItemKind::Trait, keyword + 1),
            _ => (ItemKind::Type, keyword + 1),
        };
        let id = self.add_item(kind, String::new(), file, span, scope);
        let around = place
            .owner
            .map_or(&self.scopes[scope].path, |it| &self.items[it].path);
        let mut path = match kind {
            ItemKind::Impl => format!("{around}::{}", super::impls::name(file, keyword..last)),
            _ => format!("{around}::{}", file.text(name)),
        };
        let item = &mut self.items[id];
        (item.header, item.attributes, item.owner) = (keyword..last, head.attributes, place.owner);
        item.names.push(file.word(name));
        // A method's visibility can decide between it and another of its name.
        if place.owner.is_none() && !head.visibility.is_empty() {
            item.cuts.push(head.visibility.into());
        }
        if matches!(kind, ItemKind::Impl | ItemKind::Trait) && file.kind(last) == Kind::Brace {
            let members =
                super::attributes::end_of_attributes(file, last + 1, true)..file.next(last) - 1;
            item.cuts
                .extend((!members.is_empty()).then(|| members.into()));
            self.graph.nodes[item.node]
                .place
                .iter_mut()
                .for_each(|it| it.2 = file.tokens[last].line);
        }
        if item.is_cached() {
            item.cuts.push((name..name + 1).into());
            path = item
                .options(&["id"])
                .first()
                .and_then(|it| file.string(it.end - 1))
                .unwrap_or(path);
            for control in CONTROLS
                .iter()
                .filter(|_| !self.items[id].options(&["controls"]).is_empty())
                .collect::<Vec<_>>()
            {
                let names =
                    ["", "_async"].map(|end| word(&format!("{}_{control}{end}", file.text(name))));
                self.items[id].names.extend(names);
            }
        }
        let item = &mut self.items[id];
        let node = &mut self.graph.nodes[item.node];
        node.label = format!(
            "{} {path}",
            if kind == ItemKind::Macro {
                "macro"
            } else {
                file.text(keyword)
            }
        );
        (node.identity, item.path) = (word(&node.label), path);
        match (kind, place.owner) {
            (_, Some(owner)) => self.items[owner].members.push(id),
            (ItemKind::Macro, None) => self.define_macro(id),
            (ItemKind::Impl, None) => {}
            _ => self.bind_item(id, head.limit),
        }
        id
    }

    fn bind_item(&mut self, id: ItemId, limit: Option<ScopeId>) {
        let item = &self.items[id];
        let (node, scope, file) = (item.node, item.scope, item.file.clone());
        let binding = Binding {
            to: Bound::Target(Target::node(node)),
            limit,
            is_certain: !item.attributes.is_uncertain,
        };
        let mut written = Vec::new();
        if item.attributes.has_unknown_macro(&file) {
            self.names.generators.insert(node);
            // As in `#[builder(name = "Draft")]`.
            let helpers = item
                .attributes
                .list
                .iter()
                .filter(|it| file.text(it.name) != "derive" && !it.is_inert(&file));
            for at in helpers.flat_map(|it| it.name + 1..it.span.end) {
                written.extend(
                    file.is_capitalized(at)
                        .then(|| file.word(at))
                        .or(file.string(at).map(|it| word(&it))),
                );
            }
        }
        if item.kind == ItemKind::Trait {
            self.scopes[scope].traits.push(node);
        }
        for name in item
            .names
            .clone()
            .into_iter()
            .filter(|&name| name != const { word("_") })
        {
            self.bind(scope, name, binding);
        }
        written
            .into_iter()
            .for_each(|name| self.bind_perhaps(scope, name, node));
    }
}
