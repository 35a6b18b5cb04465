//! From one function to all that it can reach in a graph.

use std::collections::{HashMap, VecDeque};

use twox_hash::XxHash3_64;

use super::graph::Graph;

const ROOT_LABEL: &str = "what its own names stand for";
const POOL_LABEL: &str = "work on a pool";

pub(super) struct Reach<'a> {
    /// The labels and hashes of what counts, the nearest first.
    pub(super) items: Vec<(&'a str, u64)>,
    /// For each node, whether the function may run it.
    pub(super) runs: Vec<bool>,
    /// Something that it may run may call it again.
    pub(super) is_recursive: bool,
    pub(super) uses_pool: bool,
}

impl<'a> Graph<'a> {
    /// The cached function on this line, or else whatever is there, such as the call of a macro that writes it.
    pub(super) fn roots(&self, file: &str, line: u32) -> Vec<usize> {
        let all = self.at(file, line);
        let length = |node: usize| {
            let (node, place) = (&self.nodes[node], self.nodes[node].place?);
            node.hash_as_root
                .map(|_| place.last_line - place.first_line)
        };
        let shortest = all.iter().filter_map(|&node| length(node)).min();
        all.into_iter()
            .filter(|&node| length(node) == shortest)
            .collect()
    }

    pub(super) fn all_of(&self, crate_name: &str) -> Vec<usize> {
        self.labelled(|label| label.strip_prefix("all of ") == Some(crate_name))
    }

    fn labelled(&self, test: impl Fn(&str) -> bool) -> Vec<usize> {
        (0..self.nodes.len())
            .filter(|&node| test(self.nodes[node].label))
            .collect()
    }

    /// The items of the crate `of` that have this name.
    fn named(&self, of: &str, name: &str) -> Vec<usize> {
        let (start, end) = (format!(" {of}::"), format!("::{name}"));
        self.labelled(|label| label.ends_with(&end) && label.contains(&start))
    }

    /// `others` are reached as if `roots` named them.
    pub(super) fn reach(&self, roots: &[usize], others: &[usize]) -> Reach<'a> {
        let mut walk = Walk {
            graph: self,
            is_reached: vec![false; self.nodes.len()],
            waiting: HashMap::new(),
            pending: VecDeque::new(),
        };
        roots
            .iter()
            .chain(others)
            .for_each(|&node| walk.enter(node));
        let counted = walk.finish(|node| roots.contains(&node));
        let item = |&index: &usize| match (&self.nodes[index], roots == [index]) {
            (node, true) if node.hash_as_root.is_some() => Some((ROOT_LABEL, node.hash_as_root?)),
            (node, _) => Some((node.label, node.hash?)),
        };
        let items = counted.iter().filter_map(item).collect();
        walk.pending.extend(counted);
        walk.finish(|_| true);
        let run = self.nodes.iter().zip(&walk.is_reached).filter(|it| *it.1);
        let uses_pool = run.clone().any(|(node, _)| node.label == POOL_LABEL);
        let named = run.flat_map(|(node, _)| node.edges.iter().chain(&node.edges_behind_version));
        // A root that is a macro's call, or no root, hides who calls whom.
        let is_function = |&root: &usize| self.nodes[root].hash_as_root.is_some();
        let is_recursive = roots.len() != 1
            || !roots.iter().all(is_function)
            || named.chain(others).any(|node| roots.contains(node));
        Reach {
            is_recursive,
            uses_pool,
            items,
            runs: walk.is_reached,
        }
    }
}

/// One hash for the items' hashes, in any order. Stored entries carry it, so it may never change.
pub(super) fn digest(hashes: impl Iterator<Item = u64>) -> u64 {
    let mut hashes = Vec::from_iter(hashes.map(u64::to_le_bytes));
    hashes.sort_unstable();
    XxHash3_64::oneshot(hashes.as_flattened())
}

/// For each graph, what the type arguments in `instance` name, as `std::any::type_name` prints them.
pub(super) fn named_in(graphs: &[&Graph<'_>], instance: &str) -> Vec<Vec<usize>> {
    let instance = instance.replace("r#", "");
    let words = instance.split(|it: char| !it.is_alphanumeric() && !"_:{}".contains(it));
    let (mut nodes, mut is_object) = (vec![Vec::new(); graphs.len()], false);
    // The first path is the function's own, or its type's.
    for path in words.skip(1) {
        if let (Some((of, _)), Some((_, name))) = (path.split_once("::"), path.rsplit_once("::")) {
            // A type that a macro declares has no label, though one of its name in another module may.
            let has_path = |label: &str| label.split_once(' ').is_some_and(|it| it.1 == path);
            let is_unknown = graphs.iter().all(|it| it.labelled(has_path).is_empty());
            for (graph, nodes) in graphs.iter().zip(&mut nodes) {
                nodes.extend(match is_unknown && !name.is_empty() {
                    true => graph.all_of(of),
                    false => graph.named(of, name),
                });
                nodes.extend(graph.labelled(|label| match label.split_once(' ') {
                    Some(("crate", package)) => package.replace('-', "_") == of,
                    Some(("dyn", interface)) => is_object && interface == name,
                    _ => false,
                }));
            }
        }
        is_object = path == "dyn";
    }
    nodes
}

struct Walk<'a> {
    graph: &'a Graph<'a>,
    is_reached: Vec<bool>,
    /// Those that have been named, by the node that they need.
    waiting: HashMap<usize, Vec<usize>>,
    pending: VecDeque<usize>,
}

impl Walk<'_> {
    fn enter(&mut self, node: usize) {
        if !std::mem::replace(&mut self.is_reached[node], true) {
            self.pending.push_back(node);
        }
    }

    /// Returns the nodes that were pending and those that they led to.
    fn finish(&mut self, looks_behind_version: impl Fn(usize) -> bool) -> Vec<usize> {
        let (nodes, mut done) = (&self.graph.nodes, Vec::new());
        while let Some(node) = self.pending.pop_front() {
            done.push(node);
            let behind = nodes[node]
                .edges_behind_version
                .iter()
                .filter(|_| looks_behind_version(node));
            let woken = self.waiting.remove(&node).unwrap_or_default();
            for &next in nodes[node].edges.iter().chain(behind).chain(&woken) {
                match nodes[next].needs.filter(|&needed| !self.is_reached[needed]) {
                    Some(needed) => self.waiting.entry(needed).or_default().push(next),
                    None => self.enter(next),
                }
            }
        }
        done
    }
}
