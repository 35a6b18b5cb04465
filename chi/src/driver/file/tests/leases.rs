//! One computation for each key.

use super::*;

#[test]
fn a_lease_holds_its_own_key_and_leaves_no_file() {
    let (_root, store) = Store::fresh();
    let (guard, hints) = store.claim("k").unwrap();
    let others: Option<Vec<_>> = (0..50).map(|n| store.claim(&n.to_string())).collect();
    assert!(others.is_some());

    assert_eq!(store.set_with("k", "v", hints), Stored::Done);
    assert!(store.size_aware().claim("k").is_none());
    drop((guard, others));
    assert_eq!(store.work_files(), 0);
    assert!(store.claim("k").is_some());
}

#[test]
fn remove_revokes_a_lease() {
    let (_root, store) = Store::fresh();
    let (old_guard, old) = store.claim("k").unwrap();
    store.remove(b"k").unwrap();
    let (_guard, new) = store.claim("k").unwrap();

    assert_eq!(store.set_with("k", "old", old), Stored::Revoked);
    let updated = store.update(b"k", &mut |_| Change::Put(b"old".to_vec(), old));
    assert_eq!(updated.unwrap(), Stored::Revoked);
    assert_eq!(store.get("k"), None);

    drop(old_guard);
    assert!(store.claim("k").is_none());
    assert_eq!(store.set_with("k", "new", new), Stored::Done);
    assert_eq!(store.checked_usage(), Usage::new(4, 1));
}

#[test]
fn clear_revokes_the_leases_under_its_prefix() {
    let (_root, store) = Store::fresh();
    let (_a, under) = store.claim("a1").unwrap();
    let (_b, beside) = store.claim("b1").unwrap();
    store.clear(b"a").unwrap();
    assert_eq!(store.set_with("a1", "v", under), Stored::Revoked);
    assert_eq!(store.set_with("b1", "v", beside), Stored::Done);
}

#[test]
fn nothing_else_revokes_a_lease() {
    let (_root, store) = Store::fresh();
    let (_guard, hints) = store.claim("k").unwrap();
    let removals: [&dyn Fn(); 4] = [
        &|| _ = store.update(b"k", &mut |_| Change::Remove).unwrap(),
        &|| _ = store.purge(time(1)).unwrap(),
        &|| _ = store.sweep(time(1)).unwrap(),
        &|| _ = store.shrink_to(0, None),
    ];
    for remove in removals {
        store.set_with("k", "v", until(1));
        remove();
        assert_eq!(store.get("k"), None);
        assert_eq!(store.set_with("k", "v", hints), Stored::Done);
    }
}

#[test]
fn a_lease_can_be_stored_under_again_and_by_another_driver() {
    let (_root, store) = Store::fresh();
    store.set("k", "expired");
    let (guard, hints) = store.claim("k").unwrap();
    for (writer, value) in [
        (&store, "first"),
        (&store, "2nd"),
        (&store.size_aware(), "third"),
    ] {
        assert_eq!(writer.set_with("k", value, hints), Stored::Done);
        assert_eq!(store.get("k").as_deref(), Some(value));
    }
    drop(guard);
    assert_eq!(store.set_with("k", "late", hints), Stored::Revoked);
    assert_eq!(store.work_files(), 0);
}
