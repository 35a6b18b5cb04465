//! Finds methods by name.

use super::Program;
use super::graph::NodeId;
use super::hash::{Map, Word, word};
use super::items::ItemId;
use super::packages::CrateId;
use super::scopes::Target;

/// The well-known traits that need an import, each with the starts of its methods' names.
/// Without this, a new import of one would count for every method call in its module.
const KNOWN_TRAITS: &[(&str, &str)] = &[
    ("Any", "type_id"),
    (
        "Binary Debug Display LowerExp LowerHex Octal Pointer UpperExp UpperHex",
        "fmt",
    ),
    ("Borrow BorrowMut", "borrow"),
    ("BufRead", "consume fill_buf lines read skip_until split"),
    ("Deref DerefMut", "deref"),
    ("Deserialize", "deserialize"),
    ("Error", "cause description source"),
    ("FromStr", "from_str"),
    ("Hash", "hash"),
    ("Hasher", "finish write"),
    ("Read", "by_ref bytes chain read take"),
    ("Seek", "rewind seek stream_"),
    ("Serialize", "serialize"),
    ("Write", "by_ref flush write"),
];

#[derive(Default)]
pub(super) struct Methods {
    /// Each with its crate, and whether only its own type has it.
    by_name: Map<Word, Vec<(NodeId, CrateId, bool)>>,
    by_type: Map<(NodeId, Word), Vec<NodeId>>,
    /// The traits that declare a name.
    traits: Map<Word, Vec<NodeId>>,
    hubs: Map<(CrateId, Word, bool), NodeId>,
    known_traits: Map<Word, &'static str>,
}

impl Methods {
    pub(super) fn declare(&mut self, name: Word, interface: NodeId) {
        self.traits.entry(name).or_default().push(interface);
    }

    pub(super) fn traits_with(&self, name: Word) -> &[NodeId] {
        self.traits.get(&name).map_or(&[], Vec::as_slice)
    }

    pub(super) fn of_type(&self, node: NodeId, name: Word) -> &[NodeId] {
        self.by_type.get(&(node, name)).map_or(&[], Vec::as_slice)
    }
}

impl Program<'_> {
    pub(super) fn add_method(&mut self, member: ItemId, owner: ItemId) {
        let (member, owner) = (&self.items[member], &self.items[owner]);
        let is_inherent = !owner.is_trait_impl && !owner.self_types.is_empty();
        for &name in &member.names {
            let method = (member.node, self.scopes[member.scope].krate, is_inherent);
            self.methods.by_name.entry(name).or_default().push(method);
            for &of in owner.self_types.iter().filter(|_| is_inherent) {
                self.methods
                    .by_type
                    .entry((of, name))
                    .or_default()
                    .push(member.node);
            }
        }
    }

    /// A node that leads to each method of this name that code in `krate` can call.
    pub(super) fn methods_named(
        &mut self,
        krate: CrateId,
        name: Word,
        with_inherent: bool,
    ) -> Option<NodeId> {
        let (all, sees) = (self.methods.by_name.get(&name)?, &self.crates[krate].sees);
        Some(
            *self
                .methods
                .hubs
                .entry((krate, name, with_inherent))
                .or_insert_with(|| {
                    let hub = self.graph.add(String::new());
                    let callable = all
                        .iter()
                        .filter(|it| sees.contains(&it.1) && (with_inherent || !it.2));
                    self.graph.nodes[hub].edges.extend(callable.map(|it| it.0));
                    hub
                }),
        )
    }

    /// Whether the import `target`, from a crate without source, may be a trait that has `method`.
    pub(super) fn may_provide(&mut self, target: Target, method: &str) -> bool {
        let Target::Node { node, name, .. } = target else {
            return false;
        };
        let known = &mut self.methods.known_traits;
        if known.is_empty() {
            for &(traits, methods) in KNOWN_TRAITS {
                known.extend(traits.split(' ').map(|name| (word(name), methods)));
            }
        }
        let label = &*self.graph.nodes[node].label;
        match known
            .get(&name)
            .filter(|_| matches!(label, "std" | "crate serde"))
        {
            Some(methods) => methods.split(' ').any(|start| method.starts_with(start)),
            // The other traits of `std` are operators, as `Add` is of `add`.
            None if node == self.std => name == word(&capitalized(method)),
            None => true,
        }
    }
}

fn capitalized(name: &str) -> String {
    let capitalize = |part: &str| {
        let (first, rest) = part.split_at_checked(1).unwrap_or_default();
        first.to_uppercase() + rest
    };
    name.split('_').map(capitalize).collect()
}
