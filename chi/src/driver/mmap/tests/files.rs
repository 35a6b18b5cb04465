//! Names, folders, and files that are not ours.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use super::super::place::{self, FilePlace};
use super::super::store::MappedStore;
use super::super::{open_shared_mem, stores, sys};
use super::*;

#[test]
fn entries_outlive_the_handle_and_the_first_geometry_wins() {
    let mut site = Site::new(3, 2 * K);
    site.open().set(b"k", b"kept");
    site.settings.buckets = Some(50);
    let store = site.open();
    let geometry = store.geometry().unwrap();
    assert_eq!(
        (geometry.buckets, geometry.bucket_size, geometry.page_size),
        (3, 2 * K, 512)
    );
    assert_eq!(
        (store.get(b"k").unwrap(), site.faults()),
        (b"kept".to_vec(), 0)
    );
}

#[test]
fn a_new_file_has_its_blocks_and_its_mode() {
    for (file_mode, expected) in [(None, 0o600), (Some(0o664), 0o664)] {
        let mut site = Site::new(4, 64 * K);
        site.settings.file_mode = file_mode;
        site.open().check().unwrap();
        let file = site.path().metadata().unwrap();
        assert_eq!(file.mode() & 0o777, expected);
        assert!(file.blocks() * 512 >= file.len());
    }
}

#[test]
fn namespaces_are_listed_by_their_own_text() {
    let mut site = Site::new(1, K);
    let names = ["".into(), "../up".into(), "A::b".into(), "é".repeat(600)];
    for name in &names {
        site.settings.namespace.clone_from(name);
        site.open().set(b"k", &name.len().to_le_bytes());
    }
    open_shared_mem(&site.settings)
        .unwrap()
        .set(b"k", &1200usize.to_le_bytes());
    fs::write(site.root.path().join("notes.mmap"), "not a cache").unwrap();
    fs::create_dir(site.root.path().join("folder.mmap")).unwrap();
    assert_eq!(site.open().namespaces().unwrap(), names);

    let found = stores(site.root.path()).unwrap();
    let drivers: Vec<_> = found.iter().map(|(driver, _)| *driver).collect();
    assert_eq!(drivers, ["mmap", "mmap", "mmap", "mmap", "shared_mem"]);
    for (_, settings) in found {
        let expected = settings.namespace.len().to_le_bytes();
        assert_eq!(open(&settings).unwrap().get(b"k").unwrap(), expected);
    }
    assert!(
        stores(&site.root.path().join("missing"))
            .unwrap()
            .is_empty()
    );
}

#[test]
fn the_two_drivers_keep_apart_in_one_root() {
    let site = Site::new(1, K);
    site.open().set(b"k", b"on disk");
    assert_eq!(open_shared_mem(&site.settings).unwrap().get(b"k"), None);
}

#[test]
fn a_foreign_file_is_refused_and_untouched() {
    let site = Site::new(1, K);
    for content in [&b"x"[..], b"chi-mmap notes", &[0; 9000], &[b'x'; 9000]] {
        fs::write(site.path(), content).unwrap();
        assert!(refusal(open(&site.settings)).contains("not a file that chi wrote"));
        assert_eq!(fs::read(site.path()).unwrap(), content);
    }
}

#[test]
fn a_later_format_and_another_namespace_are_refused_and_untouched() {
    let mut site = Site::new(1, K);
    site.open();
    let mut bytes = fs::read(site.path()).unwrap();
    fs::write(site.root.path().join("renamed.mmap"), &bytes).unwrap();

    bytes[16..24].copy_from_slice(&2u64.to_ne_bytes());
    let check = twox_hash::XxHash3_64::oneshot(&bytes[..64]);
    bytes[64..72].copy_from_slice(&check.to_ne_bytes());
    fs::write(site.path(), &bytes).unwrap();
    assert!(refusal(open(&site.settings)).contains("format 2"));
    assert_eq!(fs::read(site.path()).unwrap(), bytes);

    site.settings.namespace = "renamed".into();
    assert!(refusal(open(&site.settings)).contains("another namespace"));
}

#[test]
fn a_symbolic_link_is_not_followed() {
    let site = Site::new(1, K);
    let target = site.root.path().join("target");
    fs::write(&target, "").unwrap();
    symlink(&target, site.path()).unwrap();
    assert!(refusal(open(&site.settings)).contains("symbolic link"));
    assert!(fs::read(target).unwrap().is_empty());
}

#[test]
fn a_write_notices_a_deleted_root_and_readers_follow() {
    let site = Site::new(1, 4 * K);
    let (writer, reader) = (site.open(), site.open());
    writer.set(b"k", b"old");
    fs::remove_dir_all(site.root.path()).unwrap();
    writer.set(b"k", b"new");
    assert_eq!(reader.get(b"k").unwrap(), b"new");
    assert_eq!(site.open().get(b"k").unwrap(), b"new");
}

#[test]
fn a_reader_alone_soon_notices_a_root_that_was_deleted_or_moved_away() {
    let elsewhere = tempfile::tempdir().unwrap();
    let delete = |root: &Path| fs::remove_dir_all(root);
    let move_away = |root: &Path| fs::rename(root, elsewhere.path().join("old"));
    for lose in [&delete as &dyn Fn(&Path) -> _, &move_away] {
        let site = Site::new(1, 4 * K);
        let reader = site.open();
        reader.set(b"k", b"old");
        lose(site.root.path()).unwrap();
        site.open().set(b"k", b"new");
        let started = std::time::Instant::now();
        while reader.get(b"k").unwrap() != b"new" {
            assert!(started.elapsed().as_secs() < 60, "it never noticed");
            std::thread::yield_now();
        }
    }
}

#[test]
fn a_file_cut_short_under_its_readers_raises_no_signal_and_is_restored() {
    for len in [0, 100, 4 * K, 70 * K] {
        let site = Site::new(4, 64 * K);
        let store = site.open();
        (0..40).for_each(|n| store.set(&key(n), &key(n)));
        site.file().set_len(len).unwrap();
        for n in 0..40 {
            let found = store.fetch(&key(n)).ok().flatten();
            assert!(found.is_none_or(|value| value == key(n)));
        }
        store.set(b"k", b"new");
        assert_eq!(site.open().get(b"k").unwrap(), b"new");
    }
}

#[test]
fn shared_memory_lives_in_a_private_folder_or_nowhere() {
    let site = Site::new(1, K);
    let settings = Settings {
        owner: "../app".into(),
        ..site.settings.clone()
    };
    let open = || {
        let store = MappedStore::open(
            FilePlace::private_in(site.root.path(), &settings),
            &settings,
        )?;
        Ok(Box::new(store) as Box<dyn Driver>)
    };
    let private = site.root.path().join(format!("chi-{}", sys::user_id()));
    open().unwrap();
    assert!(private.join("%2e%2e%2fapp/test.shm").is_file());
    let flaw = place::access_flaw(&private.metadata().unwrap(), sys::user_id() + 1);
    assert_eq!(flaw, Some("belongs to another user"));

    fs::set_permissions(&private, PermissionsExt::from_mode(0o777)).unwrap();
    assert!(refusal(open()).contains("open to other users"));
    fs::remove_dir_all(&private).unwrap();
    symlink(site.root.path(), &private).unwrap();
    assert!(refusal(open()).contains("symbolic link"));
}

/// The sample was written when format 1 was made. Never write it again.
#[cfg(target_endian = "little")]
#[test]
fn a_file_of_format_1_still_opens() {
    let mut site = Site::new(9, K);
    site.settings.namespace = "app::Old".into();
    let path = site.root.path().join("app,+old.mmap");
    fs::write(path, include_bytes!("format-1.mmap")).unwrap();
    let store = site.open();
    for n in 0..8 {
        let expected = (![1, 3, 5].contains(&n)).then(|| key(n).repeat(n));
        assert_eq!(store.get(&key(n)), expected);
    }
    assert_eq!(store.get(b"scattered").unwrap(), [7; 500]);
    assert_eq!(
        store.purge(Timestamp(10).to_system_time()).unwrap(),
        Some(1)
    );
    store.clear(b"").unwrap();
    assert_eq!(store.sorted_keys(), [b"dirty"]);
    assert_eq!(site.faults(), 0);
}

#[test]
#[cfg(target_os = "linux")]
fn many_namespaces_take_few_descriptors_and_each_still_sees_leases_and_deletions() {
    let site = Site::new(1, K);
    let open_one = |number: usize| {
        let namespace = number.to_string();
        open(&Settings {
            namespace,
            ..site.settings.clone()
        })
        .unwrap()
    };
    let stores = Vec::from_iter((0..200).map(open_one));
    let targets = std::fs::read_dir("/proc/self/fd")
        .unwrap()
        .flatten()
        .filter_map(|it| it.path().read_link().ok());
    assert!(
        targets
            .filter(|it| it.starts_with(site.root.path()))
            .count()
            <= 33
    );

    let (last, rival) = (&stores[199], open_one(199));
    let _lease = rival.try_lease(b"k").unwrap();
    assert!(last.try_lease(b"k").is_none());
    last.set(b"k", b"old");
    std::fs::remove_file(site.root.path().join("199.mmap")).unwrap();
    last.set(b"other", b"new");
    assert_eq!(open_one(199).sorted_keys(), [b"other"]);
}
