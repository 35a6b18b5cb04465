//! The crates whose source is read, and their packages.

use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use super::graph::NodeId;
use super::hash::{Map, Word, mix, of_set, word};
use super::lock::Lock;
use super::scopes::{ScopeId, Target};
use super::toml::Value;
use super::{MAX_DEPTH, Program, Result};

/// The crate that is being compiled is 0.
pub(super) type CrateId = usize;

pub(super) struct Crate {
    pub(super) root: ScopeId,
    pub(super) package: Rc<Package>,
    /// Then its features and its build script's variables are known.
    pub(super) is_of_own_package: bool,
    pub(super) externs: Map<Word, Vec<Target>>,
    /// Itself, and the crates with source that it depends on at any depth.
    pub(super) sees: Vec<CrateId>,
    /// Each of its items reaches this.
    pub(super) everywhere: NodeId,
    /// Stands for what decides its conditions.
    pub(super) features: NodeId,
    /// Leads to its locked dependencies. A library's name can differ from its package's, which alone is known.
    pub(super) any_locked: NodeId,
}

#[derive(Default)]
pub(super) struct Package {
    pub(super) folder: PathBuf,
    pub(super) manifest: Rc<Value>,
    pub(super) workspace: (PathBuf, Rc<Value>),
}

#[derive(Default)]
pub(super) struct Packages {
    pub(super) lock: Lock,
    pub(super) manifests: Vec<PathBuf>,
    parsed: Map<PathBuf, Rc<Value>>,
    libraries: Map<PathBuf, CrateId>,
    /// By package: the features that it is given, and the nodes of features that may give it more.
    pub(super) given: Map<String, (Vec<Word>, Vec<NodeId>)>,
}

impl Package {
    pub(super) fn name(&self) -> &str {
        &self.manifest["package"]["name"].text
    }

    /// A key of `[package]`, which may be the workspace's.
    pub(super) fn setting(&self, key: &str) -> &str {
        let own = &self.manifest["package"][key];
        match own.table.is_empty() {
            true => &own.text,
            false => &self.workspace.1["workspace"]["package"][key].text,
        }
    }

    pub(super) fn is_proc_macro(&self) -> bool {
        let library = &self.manifest["lib"];
        library["proc-macro"].text_or(&library["proc_macro"].text) == "true"
    }

    pub(super) fn library_name(&self) -> String {
        self.manifest["lib"]["name"]
            .text_or(self.name())
            .replace('-', "_")
    }

    fn library_root(&self) -> PathBuf {
        normalize(
            &self
                .folder
                .join(self.manifest["lib"]["path"].text_or("src/lib.rs")),
        )
    }

    fn dependencies(&self, table: &str) -> impl Iterator<Item = (&String, &Value)> {
        let sections = self.manifest["target"]
            .table
            .values()
            .chain([&*self.manifest]);
        sections.flat_map(move |section| &section[table].table)
    }
}

/// Without `.` and `..`, as cargo spells a package's folder.
pub(super) fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for part in path.components() {
        match part {
            Component::ParentDir if normal.file_name().is_some() => _ = normal.pop(),
            Component::CurDir => {}
            _ => normal.push(part),
        }
    }
    normal
}

impl Program<'_> {
    pub(super) fn load_crates(&mut self) -> Result<()> {
        self.read_lock()?;
        let build = self.build;
        let package = match &build.package {
            Some(folder) => self.read_package(folder)?,
            None => Rc::default(),
        };
        self.load_crate(&build.crate_name, &build.root, package, 0)?;
        self.hash_locked()?;
        for krate in 0..self.crates.len() {
            let Crate {
                features, package, ..
            } = &self.crates[krate];
            let (node, package) = (*features, package.clone());
            let mut parts = Vec::from_iter(build.conditions.iter().map(|it| word(it)));
            if !self.crates[krate].is_of_own_package {
                parts.clear();
                let given = build
                    .conditions
                    .iter()
                    .filter(|it| !it.starts_with("feature="));
                parts.extend(
                    given
                        .filter(|it| !["test", "debug_assertions"].contains(&it.as_str()))
                        .map(|it| word(it)),
                );
                for (name, enables) in &package.manifest["features"].table {
                    parts.extend(enables.texts().map(|it| mix(word(name), word(it))));
                }
                parts.push(self.hash_file(&package.folder.join("build.rs")));
            }
            self.hash_with_features(node, package.name(), of_set(parts));
        }
        Ok(())
    }

    pub(super) fn read_toml(&mut self, path: &Path) -> Result<Option<Rc<Value>>> {
        if !self.packages.parsed.contains_key(path) {
            let Some(bytes) = self.host.read(path) else {
                return Ok(None);
            };
            let value = Value::parse(&String::from_utf8_lossy(&bytes));
            let value = value.ok_or_else(|| format!("cannot parse `{}`", path.display()))?;
            self.packages.parsed.insert(path.to_owned(), Rc::new(value));
            self.packages.manifests.push(path.to_owned());
        }
        Ok(self.packages.parsed.get(path).cloned())
    }

    pub(super) fn read_package(&mut self, folder: &Path) -> Result<Rc<Package>> {
        let path = folder.join("Cargo.toml");
        let manifest = self.read_toml(&path)?;
        let manifest = manifest.ok_or_else(|| format!("cannot read `{}`", path.display()))?;
        let mut workspace = Default::default();
        for above in normalize(&folder.join(&manifest["package"]["workspace"].text)).ancestors() {
            let manifest = self
                .read_toml(&above.join("Cargo.toml"))?
                .unwrap_or_default();
            if manifest.table.contains_key("workspace") {
                workspace = (above.to_owned(), manifest);
                break;
            }
        }
        let folder = folder.to_owned();
        Ok(Rc::new(Package {
            folder,
            manifest,
            workspace,
        }))
    }

    pub(super) fn load_library(&mut self, folder: &Path, depth: usize) -> Result<CrateId> {
        if let Some(&known) = self.packages.libraries.get(folder) {
            return Ok(known);
        } else if depth > MAX_DEPTH {
            return Err(format!(
                "`{}` lies under too many other packages",
                folder.display()
            ));
        }
        let package = self.read_package(folder)?;
        self.packages
            .libraries
            .insert(folder.to_owned(), self.crates.len());
        // Cargo gives the compiler a relative path where it can, and `file!()` shows that.
        let root = package.library_root();
        let relative = (self.build.workspace.as_ref()).and_then(|it| root.strip_prefix(it).ok());
        let root = relative
            .filter(|_| self.build.root.is_relative())
            .unwrap_or(&root);
        self.load_crate(&package.library_name(), root, package, depth + 1)
    }

    fn load_crate(
        &mut self,
        name: &str,
        root: &Path,
        package: Rc<Package>,
        depth: usize,
    ) -> Result<CrateId> {
        let krate = self.crates.len();
        let is_of_own_package = krate == 0 || package.folder == self.crates[0].package.folder;
        let edition = word(package.setting("edition"));
        let loaded = Crate {
            root: self.add_root(krate, name),
            package: package.clone(),
            is_of_own_package,
            externs: Map::default(),
            sees: vec![krate],
            everywhere: self.graph.add_counted("the edition".into(), edition),
            features: self
                .graph
                .add(format!("the features of {}", package.name())),
            any_locked: self.graph.add(String::new()),
        };
        self.crates.push(loaded);
        // A dependency with no library, such as a program, has no code to reach.
        if krate == 0 || self.host.read(&self.build.folder.join(root)).is_some() {
            self.skim_root(krate, root)?;
        }
        for table in ["dependencies", "dev-dependencies"] {
            for (key, spec) in package.dependencies(table) {
                let is_for_tests = table != "dependencies";
                self.add_dependency(krate, key, spec, is_for_tests, depth)?;
            }
        }
        if krate == 0 {
            self.add_other_externs(&package)?;
        }
        Ok(krate)
    }

    pub(super) fn all_of(&self, krate: CrateId) -> NodeId {
        self.scopes[self.crates[krate].root].contents
    }
}
