//! Dependencies that are known by their locked version and the features that they are given.

use std::path::PathBuf;

use super::graph::NodeId;
use super::hash::{Map, mix, word};
use super::packages::normalize;
use super::toml::Value;
use super::{Program, Result};

#[derive(Default)]
pub(super) struct Lock {
    by_name: Map<String, Vec<Locked>>,
    /// The folders that `[patch]` and `[replace]` name, by package.
    patches: Map<String, PathBuf>,
    /// Those whose node has yet to be linked to their own dependencies.
    unlinked: Vec<Locked>,
    /// By name, version and source.
    nodes: Map<[String; 3], NodeId>,
}

#[derive(Clone)]
pub(super) struct Locked {
    name: String,
    version: String,
    /// Empty for a package in a folder.
    source: String,
    /// Each is a name, with a version and a source where that is not enough.
    dependencies: Vec<String>,
}

impl Lock {
    fn find(&self, reference: &str) -> impl Iterator<Item = &Locked> {
        let mut parts = reference.split(' ');
        let (name, version) = (parts.next().unwrap_or_default(), parts.next());
        let all = self.by_name.get(name).into_iter().flatten();
        all.filter(move |it| version.is_none_or(|version| version == it.version))
    }

    /// The versions of `package` that `user`, a package in a folder, depends on.
    pub(super) fn versions(&self, user: &str, package: &str) -> Vec<Locked> {
        (self.find(user).filter(|it| it.source.is_empty()))
            .flat_map(|it| &it.dependencies)
            .filter(|it| it.split(' ').next() == Some(package))
            .flat_map(|it| self.find(it))
            .cloned()
            .collect()
    }

    pub(super) fn patch(&self, locked: &Locked) -> Option<PathBuf> {
        let folder = self.patches.get(&locked.name);
        folder.filter(|_| locked.source.is_empty()).cloned()
    }
}

impl Program<'_> {
    pub(super) fn read_lock(&mut self) -> Result<()> {
        let Some(workspace) = &self.build.workspace else {
            return Ok(());
        };
        let file = self
            .read_toml(&workspace.join("Cargo.lock"))?
            .unwrap_or_default();
        for package in &file["package"].list {
            let name = package["name"].text.clone();
            let versions = self.packages.lock.by_name.entry(name.clone()).or_default();
            versions.push(Locked {
                name,
                version: package["version"].text.clone(),
                source: package["source"].text.clone(),
                dependencies: package["dependencies"].texts().map(str::to_owned).collect(),
            });
        }
        let settings = workspace
            .ancestors()
            .map(|folder| (folder, ".cargo/config.toml"));
        for (folder, name) in settings.chain([(&**workspace, "Cargo.toml")]) {
            let file = self.read_toml(&folder.join(name))?.unwrap_or_default();
            let tables = file["patch"].table.values().chain([&file["replace"]]);
            let is_by_path = |(_, patch): &(_, &Value)| !patch["path"].text.is_empty();
            for (key, patch) in tables.flat_map(|it| &it.table).filter(is_by_path) {
                let name = patch["package"].text_or(key.split([':', '@']).next().unwrap_or(key));
                let folder = normalize(&folder.join(&patch["path"].text));
                self.packages
                    .lock
                    .patches
                    .entry(name.to_owned())
                    .or_insert(folder);
            }
        }
        Ok(())
    }

    pub(super) fn locked_node(&mut self, locked: Locked) -> NodeId {
        let lock = &mut self.packages.lock;
        let key = [&locked.name, &locked.version, &locked.source].map(String::clone);
        *lock.nodes.entry(key).or_insert_with(|| {
            let label = format!("crate {}", locked.name);
            lock.unlinked.push(locked);
            self.graph.add(label)
        })
    }

    /// Call it once every manifest that gives a feature has been read.
    pub(super) fn hash_locked(&mut self) -> Result<()> {
        let mut hashes = Vec::new();
        while let Some(locked) = self.packages.lock.unlinked.pop() {
            let node = self.locked_node(locked.clone());
            let mut hash = word(&locked.version);
            if let Some(folder) = self.packages.lock.patch(&locked) {
                let library = self.load_library(&folder, 0)?;
                self.graph.link(node, self.all_of(library));
                hash = 0;
            } else if locked.source.is_empty() {
                hash = self.build.nonce;
            } else {
                // Of a git source, only the revision says what the code is.
                hash = mix(
                    hash,
                    word(locked.source.rsplit_once('#').unwrap_or_default().1),
                );
                for reference in &locked.dependencies {
                    for next in Vec::from_iter(self.packages.lock.find(reference).cloned()) {
                        if next.name != "chi" {
                            let next = self.locked_node(next);
                            self.graph.link(node, next);
                        }
                    }
                }
            }
            hashes.push((node, locked.name, hash));
        }
        for (node, package, hash) in hashes {
            self.hash_with_features(node, &package, hash);
        }
        Ok(())
    }
}
