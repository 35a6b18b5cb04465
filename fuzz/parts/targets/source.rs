//! A crate's root, its manifest, its lock file and any other file that `track_source!` asks for.
#![no_main]

#[path = "../../../chi-macros/src/source/analysis/mod.rs"]
mod analysis;
#[path = "../../../chi/src/program/source/graph.rs"]
mod graph;
#[path = "../../../chi/src/program/source/walk.rs"]
mod walk;

use std::path::{Path, PathBuf};

/// The input's parts, between its zeros.
struct Files<'a>(Vec<&'a [u8]>);

impl analysis::Host for Files<'_> {
    fn read(&self, file: &Path) -> Option<Vec<u8>> {
        let names = [
            "src/main.rs",
            "Cargo.toml",
            "Cargo.lock",
            "src/a.rs",
            "a/Cargo.toml",
            "a/src/lib.rs",
        ];
        let part = names
            .iter()
            .position(|name| file == Path::new("/app").join(name))?;
        Some(self.0.get(part).copied().unwrap_or_default().to_vec())
    }

    fn list(&self, _: &Path) -> Vec<PathBuf> {
        Vec::new()
    }

    fn variable(&self, name: &str) -> Option<String> {
        Some(name.to_owned())
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let build = analysis::Build {
        crate_name: "app".into(),
        root: "src/main.rs".into(),
        folder: "/app".into(),
        package: Some("/app".into()),
        workspace: Some("/app".into()),
        externs: vec![("a".into(), "a".into())],
        ..Default::default()
    };
    let files = Files(bytes.split(|&byte| byte == 0).collect());
    let analyze = || analysis::analyze(&build, &files).map(|it| it.graph);
    if let Ok(bytes) = analyze() {
        let graph = graph::Graph::decode(&bytes).expect("the program can read it");
        let named = walk::named_in(&[&graph], &String::from_utf8_lossy(files.0[0]));
        graph.reach(&graph.roots("src/main.rs", 1), &named[0]);
        assert_eq!(analyze().as_ref(), Ok(&bytes));
    }
});
