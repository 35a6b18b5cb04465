//! Old versions, and the time saved, in the library's sample of a key with three versions.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::rig::{Rig, Run, chi, column};

const KEY: &str = "made_by()";

fn copy(from: &Path, to: &Path) {
    for path in fs::read_dir(from).unwrap().map(|it| it.unwrap().path()) {
        let target = to.join(path.file_name().unwrap());
        if path.is_dir() {
            fs::create_dir(&target).unwrap();
            copy(&path, &target);
        } else {
            fs::copy(&path, &target).unwrap();
        }
    }
}

fn sample() -> Rig {
    let (rig, here) = (Rig::new(), Path::new(env!("CARGO_MANIFEST_DIR")));
    copy(
        &here.join("../tests/stored/samples/v5/versions"),
        rig.path(),
    );
    rig
}

fn entries_held(rig: &Rig) -> u64 {
    let cache = rig.builder("file", "versions").depth(0).build().unwrap();
    cache.get_entry_count().unwrap()
}

#[test]
fn a_key_is_listed_once_with_its_old_versions() {
    let rig = sample();
    let keys = rig.json(&["keys", "versions"]);
    assert_eq!(column(&keys, "key"), json!([KEY]));
    assert_eq!(column(&keys[0]["old_versions"], "key"), json!([KEY, KEY]));
    let text = rig.run(&["keys", "versions"]).ok();
    assert!(
        text.contains("VERSIONS  KEY") && text.ends_with("3         made_by()\n"),
        "{text}"
    );

    let shown = &rig.json(&["show", "versions", KEY])[0];
    assert_eq!(shown["value"], "c");
    assert_eq!(column(&shown["old_versions"], "value"), json!(["b", "a"]));
    let text = rig.run(&["show", "versions", KEY]).ok();
    assert_eq!(text.matches("an old version").count(), 2, "{text}");
}

#[test]
fn list_and_stats_show_the_time_saved() {
    let rig = sample();
    let listed = &rig.json(&["list"])[0];
    assert_eq!([&listed["entries"], &listed["old_versions"]], [1, 2]);
    assert_eq!(listed["time_saved"].as_f64().unwrap().round(), 90.0);
    assert!(rig.run(&["list"]).ok().contains("TIME SAVED"));

    let (log, line) = (
        rig.path().join("log"),
        r#"chi stats: {"namespace":"a","label":"b","time_saved":1.5}"#,
    );
    fs::write(&log, [line, line].join("\n")).unwrap();
    assert_eq!(
        Run::of(chi().args(["stats", "--json"]).arg(&log)).json()[0]["time_saved"],
        3.0
    );
}

#[test]
fn purging_old_versions_leaves_the_newest_and_removing_the_key_leaves_none() {
    let rig = sample();
    rig.run(&["purge", "--all"]).ok();
    assert_eq!(entries_held(&rig), 3);
    rig.run(&["purge", "--old-versions"]).ok();
    let shown = &rig.json(&["show", "versions", KEY])[0];
    assert_eq!(
        (&shown["value"], shown.get("old_versions")),
        (&json!("c"), None)
    );
    assert_eq!(entries_held(&rig), 1);

    let rig = sample();
    rig.run(&["remove", "versions", KEY]).ok();
    assert_eq!(entries_held(&rig), 0);
}

#[test]
fn old_versions_are_the_first_to_go_from_a_total() {
    let rig = sample();
    let cache = rig.builder("file", "versions").depth(0).build().unwrap();
    let total = cache.get_size().unwrap() - 1;
    rig.run(&["reduce", "--all", "--total", &total.to_string()])
        .ok();
    let shown = &rig.json(&["show", "versions", KEY])[0];
    assert_eq!(column(&shown["old_versions"], "value"), json!(["b"]));
}
