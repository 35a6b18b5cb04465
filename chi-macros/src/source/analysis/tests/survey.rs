//! How much of a real crate its functions reach. `scripts/survey-source` runs this.

use std::path::Path;

use super::super::toml::Value;
use super::{Build, Graph, analyze};
use crate::source::invocation::Machine;

#[test]
#[ignore = "needs the crates' source"]
fn survey() {
    println!("| Crate | Functions | Median | Upper quartile |\n|---|---|---|---|");
    for folder in std::env::split_paths(&std::env::var_os("CRATES").expect("CRATES is set")) {
        let shares = shares(&folder);
        let percent = |quarters: usize| shares[shares.len() * quarters / 4] * 100.0;
        let (name, count) = (folder.file_name().unwrap().to_str().unwrap(), shares.len());
        println!(
            "| {name} | {count} | {:.1}% | {:.1}% |",
            percent(2),
            percent(3)
        );
    }
}

/// For each function of the library with its default features, the share of its functions that it reaches. In order.
fn shares(folder: &Path) -> Vec<f64> {
    let manifest = std::fs::read_to_string(folder.join("Cargo.toml")).unwrap();
    let manifest = Value::parse(&manifest).unwrap();
    let (mut features, mut done) = (vec!["default"], 0);
    while let Some(feature) = features.get(done) {
        let more = manifest["features"][feature]
            .texts()
            .filter(|it| !features.contains(it));
        features.extend(Vec::from_iter(more));
        done += 1;
    }
    let build = Build {
        crate_name: "surveyed".into(),
        root: manifest["lib"]["path"].text_or("src/lib.rs").into(),
        folder: folder.to_owned(),
        package: Some(folder.to_owned()),
        conditions: features
            .iter()
            .map(|it| format!("feature=\"{it}\""))
            .collect(),
        is_native: true,
        ..Build::default()
    };
    let bytes = analyze(&build, &Machine).unwrap().graph;
    let graph = Graph::decode(&bytes).unwrap();
    let is_function = |label: &str| label.starts_with("fn ");
    let functions =
        Vec::from_iter((0..graph.nodes.len()).filter(|&it| is_function(graph.nodes[it].label)));
    let share = |&function: &usize| {
        let items = graph.reach(&[function], &[]).items;
        items.iter().filter(|it| is_function(it.0)).count() as f64 / functions.len() as f64
    };
    let mut shares = Vec::from_iter(functions.iter().map(share));
    shares.sort_by(f64::total_cmp);
    shares
}
