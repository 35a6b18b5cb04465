//! Many namespaces and users under one root.

use super::*;

#[test]
fn any_namespace_stays_in_the_root_and_is_listed_as_written() {
    let outer = tempfile::tempdir().unwrap();
    let store = Store::at(&outer.path().join("root"));
    let long = "ü/".repeat(3000);
    let mut names = [
        "", ".", "..", "../out", "/", "a\0b", "a\nb", "CON", "con", "é", "e\u{301}", &long,
    ];
    names.sort_unstable();
    let named = |name: &str| store.with(|settings| settings.namespace = name.into());
    for name in names {
        named(name).set("k", name);
    }
    for name in names {
        assert_eq!(named(name).get("k").as_deref(), Some(name));
    }
    assert_eq!(store.namespaces().unwrap(), names);
    assert_eq!(fs::read_dir(outer.path()).unwrap().count(), 1);
}

#[test]
fn stores_reopens_each_namespace_of_each_user() {
    let (root, store) = Store::fresh();
    let username = "../".repeat(100);
    let shared = store.with(|settings| {
        settings.username = Some(username.clone());
        (settings.depth, settings.file_mode) = (Some(3), Some(0o660));
    });
    store.set("k", "private");
    shared.set("k", "shared");

    let found = root::stores(root.path())
        .unwrap()
        .into_iter()
        .map(Store::new);
    let [first, second] = &found.collect::<Vec<_>>()[..] else {
        panic!("there are two stores");
    };
    assert_eq!(first.get("k").as_deref(), Some("private"));
    assert_eq!(second.get("k").as_deref(), Some("shared"));
    assert_eq!(second.settings.username, Some(username));
    assert_eq!(first.settings.file_mode, None);
    assert_eq!(second.settings.file_mode, cfg!(unix).then_some(0o660));
}

#[test]
fn reducing_takes_the_nearest_expiry_then_the_least_recently_used() {
    let (root, store) = Store::fresh();
    let other = store.with(|settings| settings.username = Some("other".into()));
    store.set("a", "v");
    other.set("b", "v");
    store.set("c", "v");
    store.set_with("d", "v", until(20));
    other.set_with("e", "v", until(10));
    store.size_aware().get("a");
    assert_eq!(root::size(root.path()).unwrap(), 10);

    for (bytes, left) in [
        (10, "acdbe"),
        (9, "acdb"),
        (6, "acb"),
        (4, "ac"),
        (2, "a"),
        (0, ""),
    ] {
        root::reduce_size(root.path(), bytes).unwrap();
        assert_eq!([store.listed(), other.listed()].concat().concat(), left);
    }
    assert_eq!(store.checked_usage(), Usage::default());
}

#[test]
fn whole_root_calls_touch_only_what_chi_wrote() {
    let (root, store) = Store::fresh();
    let other = store.with(|settings| settings.namespace = "other".into());
    store.check().unwrap();
    other.check().unwrap();
    for path in [
        "notes.txt",
        "test/0000000000000000.entry",
        "test.chi-files/notes.txt",
        "test.chi-files/f/0000000000000000.entry",
        "test.chi-files/mine/0000000000000000.entry",
        "test.chi-files/work/notes.tmp",
    ] {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "mine").unwrap();
    }
    let before = contents(root.path());
    store.set("k", "v");
    store.set_with("old", "v", until(1));
    other.set_with("old", "v", until(1));

    assert_eq!(root::purge(root.path(), time(1)).unwrap(), 2);
    assert_eq!(root::size(root.path()).unwrap(), 2);
    root::clear(root.path()).unwrap();
    assert_eq!(contents(root.path()), before);
}

#[cfg(unix)]
#[test]
fn links_to_folders_are_not_followed() {
    use std::os::unix::fs::symlink;

    let ((root, store), (_elsewhere, outside)) = (Store::fresh(), Store::fresh());
    outside.set("key", "outside");
    store.check().unwrap();
    symlink(&outside.layout.folder, root.path().join("link.chi-files")).unwrap();
    symlink(
        outside.layout.folder.join("b"),
        store.layout.folder.join("b"),
    )
    .unwrap();

    root::clear(root.path()).unwrap();
    store.remove(b"key").unwrap();
    assert_eq!(store.get("key"), None);
    store.set("key", "inside");
    assert_eq!(outside.get("key").as_deref(), Some("outside"));
}
