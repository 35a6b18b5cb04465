//! `list`, `keys` and `show`.

use std::process::Stdio;

use serde_json::json;

use crate::rig::{DRIVERS, Rig, Run, chi, column};

#[test]
fn list_counts_what_the_library_counts() {
    for driver in DRIVERS {
        let rig = Rig::new();
        let cache = rig.cache(driver, "app::users");
        cache.set(1, "one").unwrap();
        cache
            .set_with(("two", 2), [2; 100].as_slice(), "now")
            .unwrap();
        let expected = json!([{
            "namespace": "app::users", "store": driver,
            "entries": 2, "expired": 1, "dirty": 0, "bytes": cache.get_size().unwrap(),
        }]);
        assert_eq!(rig.json(&["list"]), expected);
    }
}

#[test]
fn people_get_columns() {
    let rig = Rig::new();
    rig.cache("file", "users").set("a", "1").unwrap();
    let expected = "\
STORE  ENTRIES  EXPIRED  DIRTY  SIZE  NAMESPACE
file   1        0        0      52 B  users
";
    assert_eq!(rig.run(&["list"]).ok(), expected);
}

#[test]
fn keys_are_readable_calls_with_expiry_and_uses_left() {
    static RIG: std::sync::Mutex<Option<Rig>> = std::sync::Mutex::new(None);
    fn root() -> std::path::PathBuf {
        RIG.lock()
            .unwrap()
            .get_or_insert_with(Rig::new)
            .path()
            .into()
    }

    #[chi::cached(ns = "reports", driver = "file", root_dir = root(), expires_in = "2 hours", num_uses = 5)]
    fn report(year: u32, region: &str) -> Vec<String> {
        vec![format!("{region} in {year}")]
    }

    report(2024, "eu");
    let rig = RIG.lock().unwrap().take().unwrap();
    let text = rig.run(&["keys", "reports"]).ok();
    assert!(
        text.contains("in 1h59m") && text.ends_with("report(2024, \"eu\")\n"),
        "{text}"
    );
    let shown = rig.run(&["show", "reports", "report(2024, \"eu\")"]).ok();
    assert_eq!(shown, "[\n  \"eu in 2024\"\n]\n");
    let key = &rig.json(&["keys", "reports"])[0];
    let lifetime = key["expires_at"].as_f64().unwrap() - key["created_at"].as_f64().unwrap();
    assert_eq!((lifetime.round(), &key["uses_left"]), (7200.0, &json!(4)));
}

#[test]
fn looking_changes_no_byte_of_a_file_cache_even_with_its_index_lost() {
    let rig = Rig::new();
    let cache = rig
        .builder("file", "n")
        .num_uses(1)
        .max_entries(9)
        .build()
        .unwrap();
    cache.set("a", 1).unwrap();
    cache.set_with("b", 2, "now").unwrap();
    std::fs::remove_file(rig.path().join("n.chi-files/index")).unwrap();
    let before = rig.snapshot();
    for args in [
        &["list"][..],
        &["keys", "n"],
        &["show", "n", "a"],
        &["show", "n", "b"],
        &["verify"],
    ] {
        rig.run(args).ok();
    }
    rig.run(&["keys", "other"])
        .fails(1, "there is no namespace \"other\"");
    assert!(rig.snapshot() == before);
}

#[test]
fn looking_uses_nothing_up() {
    for driver in DRIVERS {
        let rig = Rig::new();
        let cache = rig.builder(driver, "n").num_uses(1).build().unwrap();
        cache.set(-1, 7).unwrap();
        assert_eq!(rig.run(&["show", "n", "-1"]).ok(), "7\n");
        assert_eq!(cache.get::<u8>(-1).unwrap(), Some(7));
    }
}

#[test]
fn show_gives_every_key_that_prints_alike_and_says_what_it_cannot_show() {
    let rig = Rig::new();
    let cache = rig.cache("file", "n");
    cache.set(1, "number").unwrap();
    cache.set("1", "text").unwrap();
    let opaque = rig
        .builder("file", "n")
        .serializer("bincode")
        .build()
        .unwrap();
    opaque.set("b", (1, 2)).unwrap();
    assert_eq!(
        column(&rig.json(&["show", "n", "1"]), "value"),
        json!(["number", "text"])
    );
    rig.run(&["show", "n", "b"])
        .fails(4, "only by the program that knows its type");
    rig.run(&["show", "n", "c"]).fails(1, "no key prints as c");
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let (rig, text) = (Rig::new(), "a\u{1b}[2J\u{9b}\u{7f}\u{202e}\r\nb");
    rig.cache("file", text).set(text, text).unwrap();
    let key = rig.json(&["keys", text])[0]["key"]
        .as_str()
        .unwrap()
        .to_owned();
    let listed = rig.run(&["list"]).ok();
    let namespace = listed.split_whitespace().last().unwrap();
    assert_eq!(rig.json(&["show", namespace, &key])[0]["value"], text);
    assert_eq!(rig.run(&["show", namespace, &key]).json(), text);
    for args in [
        &["list"][..],
        &["keys", text],
        &["show", text, &key],
        &["show", text, text],
    ] {
        for run in [rig.run(args), rig.run(&[args, &["--json"]].concat())] {
            let is_plain = |letter: char| letter == '\n' || matches!(letter, ' '..='~');
            assert!(
                run.out.chars().chain(run.err.chars()).all(is_plain),
                "{run:?}"
            );
        }
    }
}

#[test]
fn the_root_must_be_named_and_must_exist() {
    let rig = Rig::new();
    rig.cache("file", "n").set("a", 1).unwrap();
    Run::of(chi().arg("list")).fails(2, "--root");
    let missing = rig.path().join("missing");
    Run::of(chi().args(["list", "--root"]).arg(&missing)).fails(2, "cannot use the root");
    assert!(!missing.exists());
    let listed = Run::of(chi().arg("list").env("CHI_CACHE_DIR", rig.path())).ok();
    assert_eq!(listed, rig.run(&["list"]).ok());
}

#[cfg(target_os = "linux")]
#[test]
fn a_package_names_its_default_root() {
    let rig = Rig::new();
    let in_home = |args: [&str; 3]| Run::of(chi().args(args).env("XDG_CACHE_HOME", rig.path()));
    let complaint = in_home(["list", "--package", "app"])
        .fails(2, "cannot use the root")
        .err;
    let root = complaint.split('"').nth(1).unwrap();
    assert!(std::path::Path::new(root).starts_with(rig.path()));
    rig.builder("file", "users")
        .root_dir(root)
        .build()
        .unwrap()
        .set(1, 1)
        .unwrap();
    assert!(
        in_home(["list", "--package", "app"])
            .ok()
            .ends_with("users\n")
    );
}

#[test]
fn a_reader_who_hangs_up_is_no_error() {
    let rig = Rig::new();
    rig.cache("file", "n").set("a", 1).unwrap();
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    let run = |namespace| {
        let mut command = chi();
        command.args(["keys", namespace, "--root"]).arg(rig.path());
        command
            .stdout(closed())
            .stderr(closed())
            .status()
            .unwrap()
            .code()
    };
    assert_eq!([run("n"), run("missing")], [Some(0), Some(1)]);
}

#[test]
fn show_gives_a_long_vector_number_by_number() {
    let (rig, numbers) = (Rig::new(), vec![0.5f32; 1000]);
    let cache = rig.builder("file", "n").build().unwrap();
    cache.set(1, &numbers).unwrap();
    let shown = rig.run(&["show", "n", "1"]).ok();
    assert_eq!(serde_json::from_str::<Vec<f32>>(&shown).unwrap(), numbers);
}
