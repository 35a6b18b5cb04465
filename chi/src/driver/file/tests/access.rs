//! Permissions and a full disk. Whatever changes the whole process happens in a child.

use std::os::unix::fs::PermissionsExt;

use super::child::{Child, in_child, pause};
use super::*;

/// Gives up root's power to ignore permissions, if this process has it.
#[allow(unsafe_code)]
fn become_ordinary_user() {
    // SAFETY: neither call takes a pointer.
    assert!(unsafe { libc::geteuid() != 0 || libc::setuid(65534) == 0 });
}

#[allow(unsafe_code)]
fn limit_file_size(bytes: libc::rlim_t) {
    let limit = libc::rlimit {
        rlim_cur: bytes,
        rlim_max: bytes,
    };
    // SAFETY: ignoring a signal installs no handler, and `limit` outlives the call.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        assert_eq!(libc::setrlimit(libc::RLIMIT_FSIZE, &limit), 0);
    }
}

fn set_modes(root: &Path, file: u32, folder: u32) {
    for path in contents(root).into_iter().chain([root.into()]) {
        let mode = if path.is_dir() { folder } else { file };
        fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
    }
}

#[test]
fn everything_has_the_files_mode_or_the_matching_folder_mode() {
    for (option, file, folder) in [(None, 0o600, 0o700), (Some(0o666), 0o666, 0o777)] {
        let outer = tempfile::tempdir().unwrap();
        let store = Store::at(&outer.path().join("root")).with(|settings| {
            (settings.file_mode, settings.username) = (option, Some("long".repeat(50)));
        });
        let _lease = store.claim("k");
        store.set("k", "v");
        for path in contents(outer.path()) {
            let expected = if path.is_dir() { folder } else { file };
            assert_eq!(sys::mode_of(&path), Some(expected), "{path:?}");
        }
    }
}

#[test]
fn another_user_can_use_a_shared_cache() {
    let shared = |store: &Store| {
        store
            .size_aware()
            .with(|settings| settings.file_mode = Some(0o666))
    };
    in_child(|store| {
        let store = shared(&store);
        pause();
        become_ordinary_user();
        store.get("a");
        store.set("c", "theirs");
        assert_eq!(store.shrink_to(2, None), ["b"]);
    });
    let (root, store) = Store::fresh();
    set_modes(root.path(), 0o666, 0o777);
    for key in ["a", "b", "c"] {
        shared(&store).set(key, "ours");
    }
    Child::finish_all(root.path(), 1);
    assert_eq!(store.get("c").as_deref(), Some("theirs"));
}

#[test]
fn an_unwritable_root_serves_reads_and_reports_writes() {
    in_child(|store| {
        pause();
        become_ordinary_user();
        let unborn = store.with(|settings| settings.namespace = "unborn".into());
        assert_eq!(store.get("k").as_deref(), Some("v"));
        assert_eq!(store.usage().unwrap(), Usage::new(2, 1));
        assert_eq!(unborn.get("k"), None);
        assert!(store.remove(b"k").is_err());
        for store in [store, unborn] {
            let error = store.store(b"k", b"new", &Hints::default()).unwrap_err();
            assert!(error.to_string().contains("Permission denied"), "{error}");
            assert!(store.check().is_err());
        }
    });
    let (root, store) = Store::fresh();
    store.set("k", "v");
    set_modes(root.path(), 0o444, 0o555);
    Child::finish_all(root.path(), 1);
    set_modes(root.path(), 0o600, 0o700);
}

#[test]
fn a_full_disk_fails_the_write_and_loses_nothing() {
    in_child(|store| {
        pause();
        limit_file_size(5000);
        let error = store
            .store(b"k", &[0; 6000], &Hints::default())
            .unwrap_err();
        assert!(error.to_string().contains("size limit is 5000"), "{error}");

        let (guard, leased) = store.claim("k").unwrap();
        assert!(store.store(b"k", &[0; 6000], &leased).is_err());
        assert_eq!(store.set_with("k", "old", leased), Stored::Done);
        drop(guard);

        // The index has room for one page of rows.
        let fits = |n: &u32| {
            store
                .store(&n.to_be_bytes(), b"v", &Hints::default())
                .is_ok()
        };
        assert_eq!((0..40).filter(fits).count(), 34);
        assert_eq!(store.checked_usage().entries, 36);

        limit_file_size(0);
        assert!(store.lease(b"k", LeaseToken::random()).is_err());
        assert!(store.remove(b"invalid").is_err());
    });
    let (root, store) = Store::fresh();
    store.set("k", "old");
    store.set("invalid", "old");
    Child::finish_all(root.path(), 1);
    assert_eq!(store.get("k").as_deref(), Some("old"));
    assert_eq!(store.get("invalid"), None);
    assert_eq!(store.work_files(), 0);
    store.set("a", "v");
    store.set("b", "v");
    store.purge(time(0)).unwrap();
    assert_eq!(store.checked_usage().entries, 37);
    assert_eq!(store.take_faults(), []);
}
