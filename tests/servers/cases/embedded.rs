//! The files of `sqlite` and `lmdb`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::support::{Store, Workers, builder, eventually, noise, on_each, text, with_faults};

on_each!([sqlite, lmdb] [
    the_store_grows_while_other_processes_have_it_open,
    entries_outlive_the_cache_in_private_files,
    a_truncated_or_overwritten_file_is_reported_and_replaced,
    rewriting_one_key_does_not_grow_the_files,
    an_unusable_root_is_an_error_that_names_it,
]);

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    let expand = |path: PathBuf| {
        if path.is_dir() {
            files(&path)
        } else {
            vec![path]
        }
    };
    paths.flat_map(expand).collect()
}

fn data_file(store: &Store) -> PathBuf {
    Path::new(&store.address).join(match store.driver {
        "sqlite" => "chi1.sqlite",
        _ => "chi1.lmdb/data.mdb",
    })
}

/// LMDB's map starts at 4 MB, so it is full several times over.
fn the_store_grows_while_other_processes_have_it_open(store: Store) {
    let cache = store.cache();
    assert!(cache.get_keys().unwrap().is_empty());
    Workers::start(&store, 4, "fill").finish();
    let (keys, expected) = (cache.get_keys().unwrap(), noise(512 << 10));
    assert_eq!(keys.len(), 4 * 12);
    assert!(
        keys.iter()
            .all(|key| cache.get::<Vec<u8>>(key).unwrap().unwrap() == expected)
    );

    let larger_than_the_map = noise(40 << 20);
    cache.set("key", &larger_than_the_map).unwrap();
    assert!(cache.get::<Vec<u8>>("key").unwrap() == Some(larger_than_the_map));
}

fn entries_outlive_the_cache_in_private_files(store: Store) {
    store.cache().set("key", "value").unwrap();
    let cache = store.cache();
    assert_eq!(text(&cache, "key").unwrap(), "value");
    for path in files(store.address.as_ref()) {
        let mode = path.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{path:?}");
    }
}

fn a_truncated_or_overwritten_file_is_reported_and_replaced(store: Store) {
    let damages: [fn(Vec<u8>) -> Vec<u8>; 2] =
        [|bytes| bytes[..10_000].to_vec(), |bytes| noise(bytes.len())];
    for damage in damages {
        store.cache().set("padding", noise(100_000)).unwrap();
        store.cache().set("key", 1).unwrap();
        let path = data_file(&store);
        fs::write(&path, damage(fs::read(&path).unwrap())).unwrap();

        let (cache, faults) = with_faults(store.builder());
        assert_eq!(cache.compute("key", "never", || 2), 2);
        cache.set("key", 3).unwrap();
        assert_eq!(cache.get("key").unwrap(), Some(3));
        let kinds = Vec::from_iter(faults.lock().unwrap().iter().map(chi::Error::kind));
        assert_eq!(kinds, [chi::ErrorKind::Damaged]);
    }
}

fn rewriting_one_key_does_not_grow_the_files(store: Store) {
    let (cache, value) = (store.cache(), noise(100_000));
    (0..300).for_each(|_| cache.set("key", &value).unwrap());
    let sizes = files(store.address.as_ref()).into_iter();
    assert!(
        sizes
            .map(|path| path.metadata().unwrap().len())
            .sum::<u64>()
            < 8 << 20
    );
}

fn an_unusable_root_is_an_error_that_names_it(store: Store) {
    let root = format!("{}/a file", store.address);
    fs::write(&root, "").unwrap();
    let error = builder(store.driver, &root).build().unwrap_err();
    assert!(error.to_string().contains("a file"), "{error}");
}

/// The test holds the lock that a frozen writer would.
#[test]
fn a_frozen_lmdb_writer_costs_only_writes() {
    let store = Store::lmdb();
    let (cache, faults) = with_faults(store.builder());
    cache.set("kept", "value").unwrap();
    let frozen = fs::File::open(data_file(&store).with_file_name("setup.lock")).unwrap();
    frozen.lock().unwrap();
    for call in 0..50 {
        assert_eq!(cache.compute("key", "never", || call), call);
    }
    let fault = faults.lock().unwrap()[0].to_string();
    assert!(fault.contains("another writer keeps the lock"), "{fault}");
    assert_eq!(text(&cache, "kept").unwrap(), "value");

    drop(frozen);
    eventually("writes resume", || cache.set("key", 1).is_ok());
}
