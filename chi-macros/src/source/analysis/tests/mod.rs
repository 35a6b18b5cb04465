//! Each test edits a project that lies in memory, and asks whether a function's digest changes.

#[path = "../../../../../chi/src/program/source/graph.rs"]
#[allow(dead_code, reason = "chi uses the rest")]
mod graph;
#[path = "../../../../../chi/src/program/source/walk.rs"]
#[allow(dead_code, reason = "chi uses the rest")]
mod walk;

mod layout;
mod macros;
mod names;
mod packages;
mod pinned;
mod properties;
mod survey;
mod types;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::packages::normalize;
use super::{Build, Host, Result, analyze};
use graph::Graph;

thread_local! {
    /// Counts the lookups in maps, as a measure of work.
    pub(super) static LOOKUPS: Cell<usize> = const { Cell::new(0) };
}

const MANIFEST: &str = "[package]\nname = \"app\"\nversion = \"1.0.0\"\nedition = \"2024\"\n[dependencies]\nchi = \"1\"\n";

/// The text starts with `src/main.rs`. A line `--- path` starts another file, `--- $NAME` a variable,
/// and `--- cfg`, `--- externs` and `--- instance` what the compiler would say.
struct Project {
    folder: PathBuf,
    parts: BTreeMap<String, String>,
}

impl Project {
    fn new(text: &str, folder: &str) -> Self {
        let mut parts = BTreeMap::from([("Cargo.toml".to_owned(), MANIFEST.to_owned())]);
        let mut name = "src/main.rs";
        for line in text.lines() {
            match line.trim().strip_prefix("--- ") {
                Some(next) => name = next,
                None => *parts.entry(name.to_owned()).or_default() += &format!("{line}\n"),
            }
        }
        let folder = folder.into();
        Self { folder, parts }
    }

    fn words(&self, part: &str) -> Vec<String> {
        let text = self.parts.get(part).map_or("", String::as_str);
        text.split_whitespace().map(str::to_owned).collect()
    }

    fn graph(&self) -> Result<Vec<u8>> {
        let build = Build {
            crate_name: "app".into(),
            root: "src/main.rs".into(),
            folder: self.folder.clone(),
            package: Some(self.folder.clone()),
            workspace: Some(self.folder.clone()),
            conditions: self.words("cfg"),
            externs: self
                .words("externs")
                .into_iter()
                .map(|it| (it.clone(), it))
                .collect(),
            ..Build::default()
        };
        analyze(&build, self).map(|it| it.graph)
    }

    /// The place of the first line that has `text`.
    fn place(&self, text: &str) -> (&str, u32) {
        let found = self.parts.iter().find_map(|(name, source)| {
            Some((
                &**name,
                source.lines().position(|line| line.contains(text))? as u32 + 1,
            ))
        });
        found.unwrap_or_else(|| panic!("no line has `{text}`"))
    }

    /// What the function `root` reaches.
    fn items(&self) -> Vec<(String, u64)> {
        let bytes = self.graph().unwrap();
        let graph = Graph::decode(&bytes).unwrap();
        let (file, line) = self.place("fn root");
        let roots = graph.roots(file, line);
        assert!(!roots.is_empty());
        let named = walk::named_in(&[&graph], &self.words("instance").join(" "));
        let reach = graph.reach(&roots, &named[0]);
        let mut items = Vec::from_iter(reach.items.iter().map(|it| (it.0.to_owned(), it.1)));
        items.sort();
        items.dedup();
        items
    }
}

impl Host for Project {
    fn read(&self, file: &Path) -> Option<Vec<u8>> {
        let name = normalize(file)
            .strip_prefix(&self.folder)
            .ok()?
            .to_str()?
            .replace('\\', "/");
        self.parts.get(&name).map(|text| text.clone().into_bytes())
    }

    fn list(&self, folder: &Path) -> Vec<PathBuf> {
        let folder = normalize(folder);
        let child = |name| {
            Some(
                folder.join(
                    self.folder
                        .join(name)
                        .strip_prefix(&folder)
                        .ok()?
                        .iter()
                        .next()?,
                ),
            )
        };
        self.parts.keys().filter_map(child).collect()
    }

    fn variable(&self, name: &str) -> Option<String> {
        match name {
            "OUT_DIR" => Some(self.folder.join("out").to_str()?.to_owned()),
            _ => self.words(&format!("${name}")).pop(),
        }
    }
}

/// Each `«+old→new»` is an edit that `root` must notice, and each `«=old→new»` one that it must not.
/// They are made one at a time, but for those that have the same letter after the sign, as in `«+A)old→new»`.
/// An edited project lies in another folder, which must not count.
#[track_caller]
fn check(text: &str) {
    let (start, edits) = text.split_once('«').expect("an edit");
    let edits = Vec::from_iter(edits.split('«').enumerate().map(|(index, part)| {
        let (edit, rest) = part.split_once('»').unwrap();
        let (old, new) = edit[1..].split_once('→').unwrap();
        match old.as_bytes() {
            [letter @ b'A'..=b'E', b')', ..] => (
                usize::MAX - usize::from(*letter),
                edit,
                &old[2..],
                new,
                rest,
            ),
            _ => (index, edit, old, new, rest),
        }
    }));
    let with = |made: Option<usize>| {
        let parts = edits
            .iter()
            .flat_map(|&(id, _, old, new, rest)| [if made == Some(id) { new } else { old }, rest]);
        String::from_iter([start].into_iter().chain(parts))
    };
    let before = Project::new(&with(None), "/one").items();
    let mut wrong = Vec::new();
    for &(id, edit, ..) in &edits {
        let after = Project::new(&with(Some(id)), "/another/place").items();
        if (after != before) != edit.starts_with('+') {
            let changed = after
                .iter()
                .filter(|it| !before.contains(it))
                .chain(before.iter().filter(|it| !after.contains(it)));
            wrong.push(format!(
                "«{edit}» changed {:?}",
                Vec::from_iter(changed.map(|it| &it.0))
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
