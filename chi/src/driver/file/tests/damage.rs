//! Broken entries, a broken index, and files that are not chi's.

use std::time::Duration;

use super::super::header::{Activity, Header};
use super::super::lock::{Lock, Patience};
use super::super::words;
use super::*;

fn assert_damaged_then_replaced(store: &Store) {
    assert_eq!(store.fetch(b"k").unwrap_err().kind(), ErrorKind::Damaged);
    assert!(store.listed().is_empty());
    store.set("k", "v");
    assert_eq!(store.get("k").as_deref(), Some("v"));
}

fn filled(entries: u64) -> (TempDir, Store) {
    let (root, store) = Store::fresh();
    for n in 0..entries {
        store.set(&format!("{n:02}"), "v");
    }
    (root, store)
}

#[test]
fn every_cut_and_every_flip_of_the_envelope_is_damage() {
    let (_root, store) = Store::fresh();
    store.set("k", "v");
    let sound = fs::read(store.path("k")).unwrap();
    for at in 0..sound.len() {
        fs::write(store.path("k"), &sound[..at]).unwrap();
        assert_damaged_then_replaced(&store);
        let mut flipped = sound.clone();
        flipped[at.max(1)] ^= 0x80;
        fs::write(store.path("k"), flipped).unwrap();
        assert_damaged_then_replaced(&store);
    }
    assert_eq!(store.checked_usage(), Usage::new(2, 1));
}

#[test]
fn an_update_sees_a_damaged_entry_as_absent() {
    let (_root, store) = Store::fresh();
    store.set("k", "v");
    fs::write(store.path("k"), "junk").unwrap();
    let mut describe =
        |old: Option<&[u8]>| Change::Put(format!("{old:?}").into(), Hints::default());
    store.update(b"k", &mut describe).unwrap();
    assert_eq!(store.get("k").as_deref(), Some("None"));
}

#[test]
fn the_file_of_another_key_is_a_miss() {
    let (_root, store) = filled(2);
    fs::copy(store.path("00"), store.path("01")).unwrap();
    assert_eq!(store.get("01"), None);
    assert_eq!(store.listed(), ["00"]);
}

#[test]
fn a_folder_in_the_way_is_moved_aside_with_its_contents() {
    let (root, store) = Store::fresh();
    store.set("k", "v");
    for path in [store.path("k"), store.layout.index.clone()] {
        fs::remove_file(&path).unwrap();
        fs::create_dir(&path).unwrap();
        fs::write(path.join("notes"), "mine").unwrap();
    }
    assert_damaged_then_replaced(&store);
    store.clear(b"").unwrap();
    let notes = contents(root.path())
        .into_iter()
        .filter(|path| path.ends_with("notes"));
    assert_eq!(notes.count(), 2);
}

#[cfg(unix)]
#[test]
fn a_link_or_a_fifo_in_an_entrys_place_is_damage() {
    let (root, store) = Store::fresh();
    store.set("k", "v");
    let target = root.path().join("target");
    fs::rename(store.path("k"), &target).unwrap();
    let content = fs::read(&target).unwrap();
    std::os::unix::fs::symlink(&target, store.path("k")).unwrap();
    assert_damaged_then_replaced(&store);
    assert_eq!(fs::read(&target).unwrap(), content);

    fs::remove_file(store.path("k")).unwrap();
    let made = std::process::Command::new("mkfifo")
        .arg(store.path("k"))
        .status();
    assert!(made.unwrap().success());
    assert_damaged_then_replaced(&store);
}

#[test]
fn purge_removes_damaged_entries_and_recounts() {
    let (_root, store) = filled(4);
    let restored = fs::read(store.path("03")).unwrap();
    store.set("03", "a longer value");
    fs::write(store.path("03"), restored).unwrap();
    fs::write(store.path("00"), "junk").unwrap();
    fs::remove_file(store.path("01")).unwrap();

    assert_eq!(store.purge(time(0)).unwrap(), Some(0));
    assert!(!store.path("00").exists());
    assert_eq!(store.checked_usage(), Usage::new(6, 2));
}

#[test]
fn discarding_passes_over_entries_that_were_deleted_by_hand() {
    let (_root, store) = filled(4);
    fs::remove_file(store.path("00")).unwrap();
    assert_eq!(store.shrink_to(2, None), ["01"]);
    assert_eq!(store.checked_usage().entries, 2);
}

#[test]
fn a_lost_index_is_rebuilt_in_the_order_of_writing() {
    let (_root, store) = filled(3);
    store
        .with(|settings| settings.depth = Some(1))
        .set("shallow", "v");
    fs::remove_file(&store.layout.index).unwrap();
    store.set("new", "v");
    assert_eq!(store.shrink_to(1, None), ["00", "01", "02", "shallow"]);
}

#[test]
fn a_damaged_index_is_reported_and_rebuilt() {
    let mut rng = fastrand::Rng::with_seed(3);
    for page in 0..4 {
        for is_cut in [false, true] {
            let (_root, store) = filled(40);
            let mut bytes = fs::read(&store.layout.index).unwrap();
            let at = page * tree::PAGE_LEN + rng.usize(1..48);
            bytes[at] ^= 1;
            bytes.truncate(if is_cut { at } else { usize::MAX });
            fs::write(&store.layout.index, bytes).unwrap();

            assert_eq!(store.shrink_to(1, None).len(), 39);
            assert_eq!(store.listed(), ["39"]);
            assert_eq!(store.checked_usage(), Usage::new(3, 1));
            assert_eq!(store.take_faults(), [ErrorKind::Damaged]);
        }
    }
}

#[test]
fn a_branch_that_points_beyond_any_file_is_damage() {
    const LAST: u64 = i64::MAX as u64 / tree::PAGE_LEN as u64;
    for child in [1 << 20, LAST - 1, LAST, LAST + 1, 2 * LAST, u64::MAX] {
        let (_root, store) = filled(3);
        let mut root = Vec::new();
        words::push(&mut root, &[1, 1, 0, 0, 0, 0, 9, 3, child]);
        words::seal(&mut root);
        let index = Lock::acquire(&store.layout.index, &Patience::new(Duration::ZERO)).unwrap();
        index.write_at(&root, tree::PAGE_LEN as u64).unwrap();
        drop(index);

        store.set("new", "v");
        assert_eq!(store.checked_usage().entries, 4);
        assert_eq!(store.take_faults(), [ErrorKind::Damaged]);
    }
}

#[test]
fn the_work_of_a_writer_that_died_is_finished() {
    for activity in [Activity::Changing(Id::of(b"07")), Activity::Reshaping] {
        let (_root, store) = filled(40);
        fs::remove_file(store.path("07")).unwrap();
        let index = Lock::acquire(&store.layout.index, &Patience::new(Duration::ZERO)).unwrap();
        let header = Header::read(index.file()).unwrap().unwrap();
        Header { activity, ..header }.write(&index).unwrap();
        drop(index);
        assert_eq!(store.checked_usage().entries, 39);
    }
}

#[test]
fn purge_spares_the_draft_of_a_live_writer() {
    let (_root, store) = filled(1);
    let _live = Draft::write(&store.layout, b"k", [b"v", b""], &Hints::default()).unwrap();
    let abandoned = store.layout.work_file(Id(1), ".tmp");
    fs::write(&abandoned, "half a val").unwrap();
    store.purge(time(0)).unwrap();
    assert!(!abandoned.exists());
    assert_eq!(store.work_files(), 1);
}
