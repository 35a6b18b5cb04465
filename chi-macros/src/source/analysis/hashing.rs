//! Gives each item its hash and its edges.

use super::Program;
use super::graph::NodeId;
use super::hash::{mix, of_set};
use super::items::{ItemId, ItemKind};
use super::packages::CrateId;
use super::scan::Scan;
use super::scopes::Target;
use super::tokens::Kind;

impl Program<'_> {
    /// An owner comes before its members, whose hashes take in its own.
    pub(super) fn hash_items(&mut self) {
        for id in 0..self.items.len() {
            self.hash_item(id);
        }
    }

    fn hash_item(&mut self, id: ItemId) {
        let item = &mut self.items[id];
        let (mut cuts, mut blocks) = (
            std::mem::take(&mut item.cuts),
            std::mem::take(&mut item.blocks),
        );
        cuts.sort_by_key(|cut| cut.span.start);
        blocks.sort_by_key(|block| block.0.start);
        let (kind, node, file, span) = (item.kind, item.node, item.file.clone(), item.span.clone());
        let owner = item
            .owner
            .map(|it| (self.items[it].node, self.items[it].hash));
        let mut scan = Scan::new(self, id);
        let mut hash = match kind {
            // What its names stand for depends on where it is called.
            ItemKind::Macro => scan.macro_definition(&file, span, cuts),
            _ => scan.code(&file, span, cuts, &blocks),
        };
        if let Some((owner, header)) = owner {
            scan.link(owner, header);
        }
        let (mut edges, links) = scan.finish();
        hash = links
            .iter()
            .fold(hash, |hash, link| mix(hash, link.in_place));
        self.items[id].hash = hash;
        if self.items[id].is_cached() {
            let own = self.identity(Target::node(node));
            let others = links.iter().filter(|it| it.in_place != mix(0, own));
            self.graph.nodes[node].hash_as_root =
                Some(of_set(others.map(|it| mix(it.written, it.in_place))));
            if let Some((version, counted)) = self.hash_version(id) {
                self.graph.nodes[node].edges_behind_version =
                    std::mem::replace(&mut edges, counted);
                hash = version;
            }
        }
        self.graph.nodes[node].edges.extend(edges);
        // An inherent impl adds nothing to a program but its members.
        if kind != ItemKind::Impl
            || self.items[id].is_trait_impl
            || self.items[id].attributes.has_unknown_macro(&file)
        {
            self.graph.set_hash(node, hash);
        }
    }

    /// To its callers, a function with `version` is that version, and the type that they are handed.
    fn hash_version(&mut self, id: ItemId) -> Option<(u64, Vec<NodeId>)> {
        let item = &self.items[id];
        item.options(&["version"]).first()?;
        let (file, header, options) = (
            item.file.clone(),
            item.header.clone(),
            item.options(&["version", "release"]),
        );
        let arrow = file
            .trees(header.clone())
            .find(|&at| file.kind(at) == Kind::Arrow);
        let mut scan = Scan::new(self, id);
        let version = of_set(
            options
                .into_iter()
                .map(|option| scan.code(&file, option, Vec::new(), &[])),
        );
        let (mut edges, links) = scan.finish();
        let mut scan = Scan::new(self, id);
        scan.code(
            &file,
            arrow.unwrap_or(header.end)..header.end,
            Vec::new(),
            &[],
        );
        edges.extend(scan.finish().0);
        edges.extend(self.items[id].owner.map(|it| self.items[it].node));
        Some((
            mix(
                version,
                of_set(links.iter().map(|it| mix(it.written, it.in_place))),
            ),
            edges,
        ))
    }

    /// Completes the nodes that stand for whole modules.
    pub(super) fn hash_modules(&mut self) {
        for (id, scope) in self.scopes.iter().enumerate() {
            let imports = scope
                .imports
                .iter()
                .chain(&scope.globs)
                .map(|&it| &self.imports[it]);
            let (module, mut exports) = (self.module_of(id), Vec::new());
            for import in imports.filter(|it| it.limit != Some(module)) {
                for &target in &import.targets {
                    exports.push(mix(import.file.word(import.name), self.identity(target)));
                    let node = self.node_of(target);
                    self.graph.link(scope.contents, node);
                }
            }
            self.graph.set_hash(scope.contents, of_set(exports));
        }
        for krate in 0..self.crates.len() {
            if self.crates[krate].package.is_proc_macro() {
                self.link_crates_named_by(krate);
            }
        }
    }

    /// What a procedural macro writes may call any crate whose name is among its tokens.
    fn link_crates_named_by(&mut self, krate: CrateId) {
        for item in self
            .items
            .iter()
            .filter(|it| self.scopes[it.scope].krate == krate)
        {
            for at in item
                .span
                .clone()
                .filter(|&at| item.file.kind(at + 1) == Kind::PathSep)
            {
                for &target in self
                    .crates
                    .iter()
                    .filter_map(|it| it.externs.get(&item.file.word(at)))
                    .flatten()
                {
                    let node = self.node_of(target);
                    self.graph.link(item.node, node);
                }
            }
        }
    }
}
