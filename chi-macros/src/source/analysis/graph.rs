//! What the analysis gives: each item's hash and what it names, and the bytes that carry them into the program.
//!
//! `chi/src/program/source/graph.rs` reads those bytes, and says what each field means to a walk.

use super::hash::word;

pub(super) type NodeId = usize;

#[derive(Default)]
pub(super) struct Node {
    pub(super) label: String,
    /// What stands for it in the hash of an item that names it.
    pub(super) identity: u64,
    /// `None` if it only leads to others.
    pub(super) hash: Option<u64>,
    pub(super) hash_as_root: Option<u64>,
    /// Its file, and its first and last line.
    pub(super) place: Option<(usize, u32, u32)>,
    pub(super) needs: Option<NodeId>,
    pub(super) edges: Vec<NodeId>,
    pub(super) edges_behind_version: Vec<NodeId>,
}

#[derive(Default)]
pub(super) struct Graph {
    pub(super) nodes: Vec<Node>,
    /// Each one's name as `file!()` gives it, and whether it is of the crate that is being compiled.
    pub(super) files: Vec<(String, bool)>,
}

impl Graph {
    pub(super) fn add(&mut self, label: String) -> NodeId {
        self.nodes.push(Node {
            identity: word(&label),
            label,
            ..Node::default()
        });
        self.nodes.len() - 1
    }

    pub(super) fn add_counted(&mut self, label: String, hash: u64) -> NodeId {
        let node = self.add(label);
        self.set_hash(node, hash);
        node
    }

    pub(super) fn set_hash(&mut self, node: NodeId, hash: u64) {
        let node = &mut self.nodes[node];
        node.hash = Some(super::hash::mix(node.identity, hash));
    }

    pub(super) fn link(&mut self, from: NodeId, to: NodeId) {
        self.nodes[from].edges.push(to);
    }

    pub(super) fn encode(self) -> Vec<u8> {
        let mut out = Writer(Vec::new());
        out.number(self.files.len());
        for (name, is_own) in &self.files {
            out.text(name);
            out.number(usize::from(*is_own));
        }
        out.number(self.nodes.len());
        for node in self.nodes {
            out.text(&node.label);
            out.hash(node.hash);
            out.hash(node.hash_as_root);
            out.number(node.place.map_or(0, |(file, ..)| file + 1));
            if let Some((_, first, last)) = node.place {
                out.number(first as usize);
                out.number(last as usize);
            }
            out.number(node.needs.map_or(0, |node| node + 1));
            out.edges(node.edges);
            out.edges(node.edges_behind_version);
        }
        out.0
    }
}

struct Writer(Vec<u8>);

impl Writer {
    /// Seven bits a byte, the lowest first.
    fn number(&mut self, mut number: usize) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }

    fn text(&mut self, text: &str) {
        self.number(text.len());
        self.0.extend_from_slice(text.as_bytes());
    }

    fn hash(&mut self, hash: Option<u64>) {
        self.number(usize::from(hash.is_some()));
        if let Some(hash) = hash {
            self.0.extend_from_slice(&hash.to_le_bytes());
        }
    }

    /// In rising order, each as the step from the one before.
    fn edges(&mut self, mut edges: Vec<NodeId>) {
        edges.sort_unstable();
        edges.dedup();
        self.number(edges.len());
        let mut last = 0;
        for edge in edges {
            self.number(edge - last);
            last = edge;
        }
    }
}
