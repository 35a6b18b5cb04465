//! Marks the code that starts work on rayon's pool. To have its prelude in scope is not enough.

use super::Program;
use super::graph::NodeId;
use super::hash::word;
use super::scan::Scan;
use super::scopes::Target;
use super::tokens::File;

#[derive(Default)]
pub(super) struct Pools {
    crates: Vec<NodeId>,
    /// The mark, if the program has rayon. The program looks it up by its label.
    work: Option<NodeId>,
}

impl Program<'_> {
    pub(super) fn find_pools(&mut self) {
        let nodes = &self.graph.nodes;
        let is_pool =
            |&it: &NodeId| matches!(&*nodes[it].label, "crate rayon" | "crate rayon-core");
        let crates = Vec::from_iter((0..nodes.len()).filter(is_pool));
        let work = (!crates.is_empty()).then(|| self.graph.add("work on a pool".into()));
        for (id, node) in self.graph.nodes.iter_mut().enumerate() {
            // A dependency that has rayon may run any closure there.
            let has_pool = node.edges.iter().any(|it| crates.contains(it));
            if has_pool && node.label.starts_with("crate ") && !crates.contains(&id) {
                node.edges.extend(work);
            }
        }
        self.pools = Pools { crates, work };
    }
}

impl Scan<'_, '_> {
    /// As `par_iter`, `into_par_iter` and `ParallelIterator` do.
    pub(super) fn mark_pool_by_name(&mut self, name: &str) {
        let is_parallel = |_: &NodeId| {
            name.starts_with("par_") || name.contains("_par_") || name.contains("Parallel")
        };
        self.edges
            .extend(self.program.pools.work.filter(is_parallel));
    }

    pub(super) fn mark_pool_by_path(&mut self, file: &File, path: &[usize], targets: &[Target]) {
        if self.program.pools.work.is_none() {
            return;
        }
        path.iter()
            .for_each(|&at| self.mark_pool_by_name(file.text(at)));
        // Any path whose start is bound nowhere, such as `Vec::new`, may lie within a glob.
        let in_scope = self.program.in_scope(self.scope);
        let within = |&glob: &Target| path.iter().fold(glob, |it, &at| it.within(file.word(at)));
        let is_guess = |it: &Target| in_scope.globs.iter().map(within).any(|guess| guess == *it);
        self.mark_pool(targets.iter().filter(|it| !is_guess(it)));
    }

    /// The prelude has only traits, but `use rayon::*` brings `join` and `scope`.
    pub(super) fn mark_pool_by_globs(&mut self, globs: &[Target]) {
        let is_prelude = |it: &Target| matches!(*it, Target::Node { name, .. } if name == const { word("prelude") });
        self.mark_pool(globs.iter().filter(|it| !is_prelude(it)));
    }

    fn mark_pool<'a>(&mut self, mut targets: impl Iterator<Item = &'a Target>) {
        let Pools { crates, work } = &self.program.pools;
        if targets.any(|&it| crates.contains(&self.program.node_of(it))) {
            self.edges.extend(work);
        }
    }
}
