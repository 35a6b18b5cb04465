//! What `include!` and `env!` take from outside the source.

use std::path::{Path, PathBuf};

use super::hash::{mix, of_bytes, of_set, word};
use super::packages::CrateId;
use super::scopes::ScopeId;
use super::tokens::{File, Kind, Span};
use super::{MAX_DEPTH, Program};

pub(super) enum Included {
    File(PathBuf),
    /// Only a folder is known, which holds the file or what it is made from.
    Within(PathBuf),
    /// Its path needs a variable that is not set, so the call is not compiled.
    Nothing,
}

impl Program<'_> {
    /// What the macro input at `input` names, in a call that stands in `caller`.
    pub(super) fn included(
        &self,
        scope: ScopeId,
        caller: &File,
        file: &File,
        input: usize,
    ) -> Included {
        let (krate, mut text) = (self.scopes[scope].krate, String::new());
        let beside = caller.path.parent().unwrap_or(&caller.path);
        let first = file.list(file.inside(input)).into_iter().next();
        if self
            .spell_path(krate, file, first.unwrap_or_default(), &mut text, 0)
            .is_some()
        {
            return Included::File(beside.join(text));
        }
        let variable = file.inside(input).find(|&at| file.text(at) == "env");
        match variable
            .and_then(|at| file.string(at + 3))
            .map(|name| self.variable(krate, &name))
        {
            Some(Some(None)) => Included::Nothing,
            Some(None) => Included::Within(self.crates[krate].package.folder.clone()),
            _ => Included::Within(beside.join(text.rsplit_once('/').unwrap_or_default().0)),
        }
    }

    /// Adds to `text` as much as is known of a literal, a `concat!` or an `env!`.
    fn spell_path(
        &self,
        krate: CrateId,
        file: &File,
        span: Span,
        text: &mut String,
        depth: usize,
    ) -> Option<()> {
        let last = file
            .trees(span.clone())
            .last()
            .filter(|_| depth < MAX_DEPTH)?;
        if span.len() == 1 && file.kind(last) == Kind::Text {
            text.push_str(&file.string(last)?);
            return Some(());
        }
        let parts = file.list(file.inside(last));
        match file.calls_macro(last - 2).then(|| file.text(last - 2))? {
            "concat" => parts
                .into_iter()
                .try_for_each(|it| self.spell_path(krate, file, it, text, depth + 1)),
            "env" => {
                text.push_str(&self.variable(krate, &file.string(last + 1)?)??);
                Some(())
            }
            _ => None,
        }
    }

    /// The variable as the compiler of `krate` sees it. `None` if that is not known.
    pub(super) fn variable(&self, krate: CrateId, name: &str) -> Option<Option<String>> {
        let package = &self.crates[krate].package;
        let has_build_script = || {
            let script = package.folder.join(match package.setting("build") {
                "" | "true" => "build.rs",
                path => path,
            });
            self.host.read(&script).is_some()
        };
        match name {
            _ if self.crates[krate].is_of_own_package => Some(self.host.variable(name)),
            "CARGO_MANIFEST_DIR" => Some(Some(package.folder.to_string_lossy().into_owned())),
            "CARGO_PKG_NAME" => Some(Some(package.name().to_owned())),
            "CARGO_PKG_VERSION" => Some(Some(package.setting("version").to_owned())),
            _ if name.starts_with("CARGO_") || has_build_script() => None,
            _ => Some(self.host.variable(name)),
        }
    }

    /// 0 if there is no such file.
    pub(super) fn hash_file(&mut self, path: &Path) -> u64 {
        let path = self.build.folder.join(path);
        let hash = |path: &PathBuf| {
            self.host
                .read(path)
                .map_or(0, |bytes| of_bytes(&bytes, 0, bytes.len()))
        };
        *self.included.entry(path).or_insert_with_key(hash)
    }

    /// Leaves out hidden files and the folder of a build, which change by themselves.
    pub(super) fn hash_folder(&mut self, folder: &Path) -> u64 {
        let folder = self.build.folder.join(folder);
        if let Some(&known) = self.included.get(&folder).filter(|&&hash| hash != 0) {
            return known;
        }
        let (mut hashes, mut pending) = (vec![1], vec![(folder.clone(), 0, 0)]);
        while let Some((path, names, depth)) = pending.pop() {
            for inner in self
                .host
                .list(&path)
                .into_iter()
                .filter(|_| depth < MAX_DEPTH)
            {
                let name = inner
                    .file_name()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into_owned();
                if !name.starts_with('.') && name != "target" {
                    let names = mix(names, word(&name));
                    hashes.push(mix(names, self.hash_file(&inner)));
                    pending.push((inner, names, depth + 1));
                }
            }
        }
        let hash = of_set(hashes);
        self.included.insert(folder, hash);
        hash
    }
}
