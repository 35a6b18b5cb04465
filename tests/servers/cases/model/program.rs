//! A random program. Each node is a call that names one tag, and calls lower nodes.

use fastrand::Rng;

use super::function::Function;
use super::history::Key;

pub(super) const NODES: usize = 24;
/// The tags that entries have are those below this number.
pub(super) const TAGS: usize = 10;

#[derive(Clone)]
pub(super) struct Node {
    function: Function,
    pub(super) tag: usize,
    pub(super) callees: Vec<usize>,
}

pub(super) struct Program {
    pub(super) nodes: Vec<Node>,
    /// Whether each process runs the new build.
    pub(super) builds: Vec<bool>,
}

impl Program {
    pub(super) fn new(rng: &mut Rng, processes: usize) -> Self {
        let mut functions = Function::ALL.repeat(NODES / Function::ALL.len());
        rng.shuffle(&mut functions);
        let node = |(at, function): (usize, Function)| Node {
            function,
            tag: rng.usize(..TAGS),
            callees: (0..rng.usize(..=at.min(2)))
                .map(|_| rng.usize(..at))
                .collect(),
        };
        let nodes = functions.into_iter().enumerate().map(node).collect();
        let mut builds = vec![true, false, rng.bool()];
        rng.shuffle(&mut builds);
        builds.truncate(processes);
        Self { nodes, builds }
    }

    /// A build that lacks the node's function has its own in that place.
    pub(super) fn key(&self, process: usize, node: usize) -> Key {
        let function = match self.nodes[node].function {
            function if function.is_in_build(self.builds[process]) => function,
            Function::Added => Function::Retired,
            _ => Function::Added,
        };
        Key { function, node }
    }
}
