//! Leases between handles. `processes` has the ones that need a death.

use super::*;

#[test]
fn a_lease_excludes_its_own_key_until_it_is_dropped() {
    let site = Site::new(1, 4 * K);
    let (one, other) = (site.open(), site.open());
    let (guard, hints) = one.try_lease(b"k").unwrap();
    assert!(one.try_lease(b"k").is_none() && other.try_lease(b"k").is_none());
    one.set_with(b"k", b"computed", hints);
    drop(one);
    assert!(other.try_lease(b"k").is_none());
    std::thread::spawn(|| drop(guard)).join().unwrap();
    assert!(other.try_lease(b"k").is_some());
}

#[test]
fn remove_and_clear_revoke_and_nothing_else_does() {
    let site = Site::new(1, 4 * K);
    let (one, other) = (site.open(), site.open());
    for revoke in [Driver::remove, Driver::clear] {
        let (stale_guard, stale) = one.try_lease(b"k").unwrap();
        other.set(b"k", b"plain");
        other.update(b"k", &mut |_| Change::Remove).unwrap();
        other.remove(b"neighbour").unwrap();
        one.set_with(b"k", b"still leased", stale);

        revoke(&*other, b"k").unwrap();
        let (_guard, fresh) = other.try_lease(b"k").unwrap();
        other.set_with(b"k", b"fresh", fresh);
        assert_eq!(one.store(b"k", b"stale", &stale).unwrap(), Stored::Revoked);
        let put = &mut |_: Option<&[u8]>| Change::Put(b"stale".to_vec(), stale);
        assert_eq!(one.update(b"k", put).unwrap(), Stored::Revoked);
        drop(stale_guard);
        assert!(one.try_lease(b"k").is_none());
        assert_eq!(one.get(b"k").unwrap(), b"fresh");
    }
}

#[test]
fn hundreds_can_be_held_at_once_in_any_geometry() {
    for buckets in [1, 13, 64] {
        let store = Site::new(buckets, K).open();
        let held: Vec<_> = (0..800)
            .map(|n| store.try_lease(&key(n)).unwrap())
            .collect();
        for (n, (_guard, hints)) in held.into_iter().enumerate().rev() {
            store.set_with(&key(n), b"", hints);
        }
    }
}

#[test]
fn a_full_table_lets_the_caller_compute_alone() {
    let store = Site::new(1, K).open();
    let claim = |n| store.lease(&key(n), LeaseToken::random()).unwrap();
    let claims: Vec<_> = (0..1049).map(claim).collect();
    assert!(matches!(
        claims[1047..],
        [Claim::Granted(_), Claim::Unsupported]
    ));
}

#[test]
fn a_copy_of_a_file_has_none_of_its_locks_or_leases() {
    let (site, copy) = (Site::new(1, 4 * K), Site::new(1, 4 * K));
    let store = site.open();
    let _lease = store.try_lease(b"k").unwrap();
    let mut copy_while_locked = |_: Option<&[u8]>| {
        std::fs::copy(site.path(), copy.path()).unwrap();
        Change::Keep
    };
    store.update(b"k", &mut copy_while_locked).unwrap();
    assert!(copy.open().try_lease(b"k").is_some());
}

#[test]
fn clearing_spares_the_lease_of_a_pinned_entry() {
    let store = Site::new(1, 4 * K).open();
    store.set_with(b"dirty", b"v", pinned());
    let _held = [store.try_lease(b"dirty"), store.try_lease(b"other")];
    store.clear(b"").unwrap();
    assert!(store.try_lease(b"dirty").is_none());
    assert!(store.try_lease(b"other").is_some());
}
