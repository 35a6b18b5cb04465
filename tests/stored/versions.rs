//! The sample of a key with three versions, whose entries say how long they took, and an older sample as a first version.

use std::path::Path;
use std::time::Duration;

use chi::{Cache, Config, ManualClock, cached};

use crate::contents::runs_under;
use crate::support::{Child, role, say};

fn clock() -> &'static ManualClock {
    static CLOCK: std::sync::OnceLock<ManualClock> = std::sync::OnceLock::new();
    CLOCK.get_or_init(ManualClock::new)
}

#[cached(ns = "versions", keep_versions = 3)]
fn made_by() -> String {
    clock().advance(Duration::from_secs(90));
    std::env::var("CHI_TEST_MAKER").unwrap()
}

fn options(root: &Path) -> chi::CacheBuilder {
    let builder = Cache::builder().driver("file").root_dir(root).depth(0);
    builder.clock(clock().clone()).on_get_error("panic")
}

#[test]
fn each_version_of_a_key_can_be_read() {
    if let Some(release) = role() {
        let options = options(std::env::var("CHI_TEST_ROOT").unwrap().as_ref()).release(release);
        Config::new()
            .namespace("versions", options)
            .install()
            .unwrap();
        return say(made_by());
    }
    let sets = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/samples");
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().join("root");
    let call = |release, maker| {
        let child = Child::start(release, |it| {
            it.env("CHI_TEST_ROOT", &root).env("CHI_TEST_MAKER", maker)
        });
        child.finish().remove(0)
    };
    if let Some(name) = std::env::var_os("CHI_NEW_SAMPLES") {
        for release in ["a", "b", "c"] {
            call(release, release);
        }
        std::fs::create_dir_all(sets.join(&name)).unwrap();
        return crate::copy(&root, &sets.join(name).join("versions"));
    }
    crate::copy(&sets.join("v5/versions"), &root);
    assert_eq!(
        ["a", "b", "c"].map(|release| call(release, "new")),
        ["a", "b", "c"]
    );

    let cache = options(&root).namespace("versions").build().unwrap();
    let [key] = &cache.get_keys().unwrap()[..] else {
        panic!("the slots are listed as keys");
    };
    let old = cache.get_old_versions(key).unwrap();
    let seconds = Vec::from_iter(old.iter().map(|it| it.compute_time().unwrap().as_secs()));
    assert_eq!(seconds, [90, 90]);
}

#[test]
fn an_entry_of_an_earlier_release_is_the_first_version_of_its_key() {
    if let Some(build) = role() {
        let root = std::env::var("CHI_TEST_ROOT").unwrap();
        return say(runs_under(
            (build == "edited").then_some("next"),
            root.as_ref(),
        ));
    }
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/samples/v1/file");
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().join("root");
    crate::copy(&sample, &root);
    let runs = |build| {
        Child::start(build, |it| it.env("CHI_TEST_ROOT", &root))
            .finish()
            .concat()
    };
    assert_eq!(["edited", "released", "edited"].map(runs), ["1", "0", "0"]);
}
