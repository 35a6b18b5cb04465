//! What a crate knows its dependencies as, and the features that it gives them.

use super::graph::NodeId;
use super::hash::{mix, of_set, word};
use super::packages::{CrateId, Package, normalize};
use super::scopes::Target;
use super::toml::Value;
use super::{Program, Result};

impl Program<'_> {
    /// The package's library, and what no manifest names.
    pub(super) fn add_other_externs(&mut self, package: &Package) -> Result<()> {
        for (name, compiled) in &self.build.externs {
            if self.crates[0].externs.contains_key(&word(name)) {
                continue;
            } else if *name == package.library_name() {
                let library = self.load_library(&package.folder, 0)?;
                self.add_library(0, name, library);
            } else if self.build.package.is_none() {
                let node = match name == "chi" {
                    true => self.chi,
                    false => self
                        .graph
                        .add_counted(format!("crate {name}"), word(compiled)),
                };
                self.add_extern(0, name, Target::node(node));
            }
        }
        Ok(())
    }

    pub(super) fn add_dependency(
        &mut self,
        krate: CrateId,
        key: &str,
        own: &Value,
        is_for_tests: bool,
        depth: usize,
    ) -> Result<()> {
        let user = self.crates[krate].package.clone();
        let (folder, spec) = match own["workspace"].text == "true" {
            true => (
                &user.workspace.0,
                &user.workspace.1["workspace"]["dependencies"][key],
            ),
            false => (&user.folder, own),
        };
        let (package, name) = (spec["package"].text_or(key), key.replace('-', "_"));
        if package == "chi" {
            self.add_extern(krate, &name, Target::node(self.chi));
            return Ok(());
        }
        if !is_for_tests || self.crates[krate].is_of_own_package {
            self.give_features(krate, key, package, [own, spec]);
        }
        if is_for_tests && krate != 0 {
            return Ok(());
        }
        let mut versions = self.packages.lock.versions(user.name(), package);
        let folder = match (&*spec["path"].text, &versions[..]) {
            ("", [only]) => self.packages.lock.patch(only),
            ("", _) => None,
            (path, _) => Some(normalize(&folder.join(path))),
        };
        if let Some(folder) = folder {
            let name = match spec["package"].text.is_empty() {
                true => self.read_package(&folder)?.library_name(),
                false => name,
            };
            if krate != 0 || self.build.externs.iter().any(|it| it.0 == name) {
                let library = self.load_library(&folder, depth)?;
                self.add_library(krate, &name, library);
            }
            return Ok(());
        }
        // With two versions of a package, only the requirement says which has this name.
        let requirement = if versions.len() > 1 {
            spec["version"].text_or(&spec.text)
        } else {
            ""
        };
        let mut nodes = Vec::from_iter(versions.drain(..).map(|it| self.locked_node(it)));
        if nodes.is_empty() {
            // Cargo names a compiled file by a hash of the versions and features in it, and of the profile.
            let externs = &self.build.externs;
            let own = externs.iter().find(|it| krate == 0 && it.0 == name);
            let compiled = own.map_or(&externs[..], std::slice::from_ref).iter();
            nodes.push(self.graph.add_counted(
                format!("crate {package}"),
                of_set(compiled.map(|it| word(&it.1))),
            ));
        }
        for node in nodes {
            self.graph.link(self.crates[krate].any_locked, node);
            self.add_extern(krate, &name, Target::node(node).within(word(requirement)));
        }
        Ok(())
    }

    fn give_features(&mut self, krate: CrateId, key: &str, package: &str, specs: [&Value; 2]) {
        let user = &self.crates[krate];
        let mut features =
            Vec::from_iter(specs.iter().flat_map(|it| it["features"].texts()).map(word));
        let defaults = specs.map(|it| it["default-features"].text_or(&it["default_features"].text));
        features.push(word(if defaults[1] == "false" && defaults[0] != "true" {
            ""
        } else {
            "default"
        }));
        let mut givers = Vec::new();
        for (feature, enables) in &user.package.manifest["features"].table {
            for (to, given) in enables.texts().filter_map(|it| it.split_once('/')) {
                match self.is_set(krate, "feature", Some(feature)) {
                    _ if to.trim_end_matches('?') != key => {}
                    Some(is_on) => features.extend(is_on.then(|| word(given))),
                    None => givers.push(user.features),
                }
            }
        }
        let given = self.packages.given.entry(package.to_owned()).or_default();
        given.0.extend(features);
        given.1.extend(givers);
    }

    pub(super) fn hash_with_features(&mut self, node: NodeId, package: &str, hash: u64) {
        let (features, givers) = self
            .packages
            .given
            .get(package)
            .cloned()
            .unwrap_or_default();
        self.graph.set_hash(node, mix(hash, of_set(features)));
        self.graph.nodes[node].edges.extend(givers);
    }

    fn add_library(&mut self, krate: CrateId, name: &str, library: CrateId) {
        let target = match self.crates[library].package.is_proc_macro() {
            true => Target::node(self.all_of(library)),
            false => Target::Module(self.crates[library].root),
        };
        self.add_extern(krate, name, target);
        let seen = self.crates[library].sees.clone();
        let sees = &mut self.crates[krate].sees;
        sees.extend(seen);
        sees.sort_unstable();
        sees.dedup();
    }

    fn add_extern(&mut self, krate: CrateId, name: &str, target: Target) {
        self.crates[krate]
            .externs
            .entry(word(name))
            .or_default()
            .push(target);
    }
}
