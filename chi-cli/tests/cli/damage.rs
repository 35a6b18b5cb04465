//! `verify`, and stores that cannot be read.

use std::fs;

use serde_json::json;

use crate::rig::{DRIVERS, Rig, column, position};

#[test]
fn a_sound_cache_verifies() {
    for driver in DRIVERS {
        let rig = Rig::new();
        rig.cache(driver, "n").set("a", 1).unwrap();
        let expected = json!([{ "namespace": "n", "store": driver, "sound": 1, "damage": [] }]);
        assert_eq!(rig.json(&["verify"]), expected);
    }
}

#[test]
fn verify_finds_flipped_bytes_and_files_that_are_not_listed_and_repairs_neither() {
    let rig = Rig::new();
    let cache = rig.cache("file", "n");
    for key in ["sound", "flipped", "truncated"] {
        cache.set(key, format!("{key} value")).unwrap();
    }
    let (path, mut bytes) = rig.file_with("flipped value");
    let at = position(&bytes, "flipped value").unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
    let (truncated, _) = rig.file_with("truncated value");
    fs::write(&truncated, "").unwrap();
    let before = rig.snapshot();

    let run = rig.run(&["verify", "--json"]);
    assert_eq!((run.code, &run.json()[0]["sound"]), (3, &json!(1)));
    assert_eq!(
        column(&run.json()[0]["damage"], "key"),
        json!(["flipped", null])
    );
    let name = truncated.file_name().unwrap().to_str().unwrap();
    assert!(rig.run(&["verify"]).out.contains(name));
    rig.run(&["keys", "n"])
        .fails(3, "key flipped: the entry fails its checksum");
    rig.run(&["show", "n", "flipped"]).fails(3, "checksum");
    assert!(rig.snapshot() == before);

    rig.run(&["remove", "n", "flipped"]).ok();
    rig.run(&["purge", "n"]).ok();
    assert_eq!(rig.json(&["verify"])[0]["sound"], 1);
}

#[cfg(target_os = "linux")]
#[test]
fn verify_finds_damage_in_a_mapped_file() {
    for text in ["some value", "chi"] {
        let rig = Rig::new();
        rig.cache("mmap", "n").set("a", "some value").unwrap();
        let (path, mut bytes) = rig.file_with("some value");
        let at = position(&bytes, text).unwrap();
        bytes[at] ^= 1;
        fs::write(path, bytes).unwrap();
        let run = rig.run(&["verify"]);
        assert!(run.code == 3 && run.out.contains("was damaged"), "{run:?}");
    }
}

#[test]
fn a_mapped_file_that_is_not_chis_is_said_and_left_alone() {
    let rig = Rig::new();
    rig.cache("file", "n").set("a", 1).unwrap();
    let path = rig.path().join("notes.mmap");
    fs::write(
        &path,
        "someone's notes, which are long enough to hold a header",
    )
    .unwrap();
    let run = rig
        .run(&["clear", "--all"])
        .fails(4, "1 of the .mmap files");
    assert!(run.out.contains("1 -> 0"));
    assert!(
        fs::read_to_string(path)
            .unwrap()
            .starts_with("someone's notes")
    );
    rig.run(&["list", "--store", "file"]).ok();
}

#[test]
fn a_store_is_either_listed_or_named_with_the_feature_that_it_needs() {
    for (driver, file) in [("sqlite", "chi1.sqlite"), ("lmdb", "chi1.lmdb")] {
        let rig = Rig::new();
        if let Ok(cache) = rig.builder(driver, "n").build() {
            cache.set("a", 1).unwrap();
            assert_eq!(rig.json(&["list"])[0]["store"], driver);
        } else {
            fs::write(rig.path().join(file), "").unwrap();
            rig.run(&["list"]).fails(4, &format!("--features {driver}"));
        }
    }
}
