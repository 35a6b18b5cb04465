//! Storing, updating and removing.

use super::*;

#[test]
fn values_and_keys_of_any_length_come_back() {
    let (_root, store) = Store::fresh();
    for key in [
        String::new(),
        "../k".into(),
        "k".repeat(500),
        "k".repeat(9000),
    ] {
        for len in [0, 1, 431, 432, 433, 4011, 4012, 4015, 4016, 4017, 100_000] {
            let value = "v".repeat(len);
            store.set(&key, &value);
            assert_eq!(store.get(&key), Some(value));
        }
        assert_eq!(store.listed(), [&*key]);
        store.remove(key.as_bytes()).unwrap();
        assert_eq!(store.get(&key), None);
    }
    assert_eq!(store.checked_usage(), Usage::default());
    assert_eq!(store.work_files(), 0);
}

#[test]
fn nothing_is_created_before_the_first_write() {
    let (root, store) = Store::fresh();
    assert_eq!(store.get("k"), None);
    store.remove(b"k").unwrap();
    store.update(b"k", &mut |_| Change::Remove).unwrap();
    store.clear(b"").unwrap();
    store.sweep(time(1)).unwrap();
    assert_eq!(store.purge(time(1)).unwrap(), Some(0));
    assert_eq!(store.checked_usage(), Usage::default());
    assert!(store.shrink_to(0, None).is_empty() && store.listed().is_empty());
    assert!(store.namespaces().unwrap().is_empty());
    assert!(contents(root.path()).is_empty());
}

#[test]
fn bad_options_are_refused_by_name() {
    let (_root, store) = Store::fresh();
    let refusal = |depth, file_mode| {
        let settings = Settings {
            depth,
            file_mode,
            ..store.settings.clone()
        };
        open(&settings).err().unwrap().to_string()
    };
    assert_eq!(refusal(Some(9), None), "`depth` is 9, but can be at most 8");
    assert!(refusal(None, Some(0o444)).starts_with("`file_mode` is 0o444"));
    assert!(refusal(None, Some(644)).starts_with("`file_mode` is 0o1204"));
}

#[test]
fn a_root_that_cannot_exist_misses_and_reports_writes() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let store = Store::at(&file.path().join("root"));
    assert_eq!(store.get("k"), None);
    store.remove(b"k").unwrap();
    let error = store.store(b"k", b"v", &Hints::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    assert!(error.to_string().contains("test.chi-files"), "{error}");
    assert!(store.check().is_err());
}

#[test]
fn a_deleted_root_comes_back() {
    let (root, store) = Store::fresh();
    store.set("old", "1");
    fs::remove_dir_all(root.path()).unwrap();
    assert_eq!(store.get("old"), None);
    store.set("new", "2");
    store.check().unwrap();
    assert_eq!(store.get("new").as_deref(), Some("2"));
    assert_eq!(store.checked_usage(), Usage::new(4, 1));
    assert_eq!(store.take_faults(), []);
}

#[test]
fn an_update_decides_again_after_another_write() {
    let (_root, store) = Store::fresh();
    let mut seen = Vec::new();
    let mut decide = |old: Option<&[u8]>| {
        seen.push(old.map(|old| text(old.to_vec())));
        match seen.len() {
            1 => store.set("k", "rival"),
            2 => store.remove(b"k").unwrap(),
            _ => {}
        }
        Change::Put(b"mine".to_vec(), Hints::default())
    };
    assert_eq!(store.update(b"k", &mut decide).unwrap(), Stored::Done);
    assert_eq!(seen, [None, Some("rival".into()), None]);
    assert_eq!(store.get("k").as_deref(), Some("mine"));
    assert_eq!(store.work_files(), 0);
}

#[test]
fn clear_takes_only_its_prefix_and_its_namespace() {
    let (_root, store) = Store::fresh();
    let other = store.with(|settings| settings.namespace = "other".into());
    for key in ["a1", "a2", "b1"] {
        store.set(key, "v");
        other.set(key, "v");
    }
    store.clear(b"a").unwrap();
    assert_eq!(store.listed(), ["b1"]);
    assert_eq!(other.listed(), ["a1", "a2", "b1"]);
}

#[test]
fn a_pinned_entry_goes_only_when_it_is_removed() {
    let (root, store) = Store::fresh();
    store.set_with(
        "k",
        "v",
        Hints {
            pinned: true,
            ..until(1)
        },
    );
    store.size_aware().get("k");
    store.clear(b"").unwrap();
    store.purge(time(2)).unwrap();
    store.sweep(time(2)).unwrap();
    store.shrink_to(0, None);
    root::reduce_size(root.path(), 0).unwrap();
    assert_eq!(store.listed(), ["k"]);
    store.remove(b"k").unwrap();
    assert_eq!(store.get("k"), None);
}

#[test]
fn a_copy_at_another_depth_never_outlives_a_change() {
    let (root, store) = Store::fresh();
    let deep = store.with(|settings| settings.depth = Some(8));
    let flat = store.with(|settings| settings.depth = Some(0));
    for key in ["rewritten", "removed", "cleared"] {
        deep.set(key, "old");
    }
    deep.set_with("purged", "old", until(1));
    assert!(flat.listed().is_empty());

    flat.set("rewritten", "new");
    flat.remove(b"removed").unwrap();
    assert_eq!(flat.purge(time(1)).unwrap(), Some(1));
    assert_eq!(deep.listed(), ["cleared"]);
    assert_eq!(store.checked_usage().entries, 2);
    store.clear(b"").unwrap();
    assert_eq!(
        contents(root.path()),
        [
            &*store.layout.folder,
            &store.layout.index,
            &store.layout.work
        ]
    );
}

#[test]
fn the_stored_format_is_fixed() {
    let (root, store) = Store::fresh();
    store.set_with(
        "key",
        "value",
        Hints {
            rank: 7,
            ..until(1)
        },
    );
    let path = root
        .path()
        .join("test.chi-files/b/b/bbea0d63a05165e3.entry");
    assert_eq!(store.path("key"), path);
    let bytes = fs::read(&path).unwrap();
    let (body, trailer) = bytes.split_at(8);
    assert_eq!((body, trailer.len()), (&b"valuekey"[..], 80));
    assert_eq!(
        words::parse(trailer),
        Some([5, 3, 1_000_000_000, 1_000_000_000, 7, 0])
    );
    assert_eq!(&trailer[64..72], b"chifile1");
    assert_eq!(trailer[72..], Id::of(&bytes[5..80]).0.to_le_bytes());
}
