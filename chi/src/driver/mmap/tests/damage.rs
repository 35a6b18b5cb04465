//! Files that were overwritten or cut short.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use super::*;

/// The first bucket starts here, in a [`Site`]'s file.
const BUCKETS_START: u64 = 512;

#[test]
fn a_flipped_value_is_an_error_once_and_spares_its_neighbours() {
    let site = Site::new(1, 4 * K);
    let store = site.open();
    store.set(b"k", b"precious");
    store.set_with(b"dirty", b"kept", pinned());
    let bytes = fs::read(site.path()).unwrap();
    let at = bytes
        .windows(8)
        .position(|bytes| bytes == b"precious")
        .unwrap();
    site.file().write_all_at(b"v", at as u64).unwrap();

    assert_eq!(store.fetch(b"k").unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(store.get(b"k"), None);
    assert_eq!(store.get(b"dirty").unwrap(), b"kept");
}

#[test]
fn a_wiped_header_is_restored_from_its_copy() {
    let site = Site::new(2, 4 * K);
    let store = site.open();
    store.set_with(b"k", b"kept", pinned());
    site.file().write_all_at(&[0; 512], 0).unwrap();
    assert_eq!(
        (store.get(b"k").unwrap(), site.faults()),
        (b"kept".to_vec(), 1)
    );
    assert_eq!(store.namespaces().unwrap(), ["test"]);
}

#[test]
fn after_any_cut_an_opener_and_the_older_handles_share_one_file() {
    for len in [0, 1, 5, 16, 71, 72, 600, 5000, 9000] {
        let mut site = Site::new(4, 4 * K);
        let older = site.open();
        (0..40).for_each(|n| older.set(&key(n), &key(n)));
        site.file().set_len(len).unwrap();

        site.settings.buckets = Some(1);
        let newer = site.open();
        assert_eq!(site.faults(), usize::from(len > 0), "cut to {len}");
        let kept =
            (0..40).filter_map(|n| older.get(&key(n)).map(|value| assert_eq!(value, key(n))));
        assert_eq!(kept.count() > 0, len >= 5000, "cut to {len}");
        newer.set(b"k", b"shared");
        assert_eq!(older.get(b"k").unwrap(), b"shared");
    }
}

#[test]
fn a_write_notices_a_cut_before_it_touches_the_file() {
    let site = Site::new(4, 4 * K);
    let store = site.open();
    site.file().set_len(0).unwrap();
    store.set(b"k", b"v");
    assert_eq!(site.open().get(b"k").unwrap(), b"v");
}

#[test]
fn random_damage_gives_no_wrong_value_and_heals() {
    for seed in 0..trials(60) {
        let mut rng = Rng::with_seed(seed);
        let site = Site::new(2, 4 * K);
        let mut store = site.open();
        let mut latest = HashMap::new();
        for round in 0..8 {
            for _ in 0..40 {
                act(&*store, &mut latest, &mut rng, seed);
            }
            if round % 2 == 0 {
                scribble(&site.file(), &mut rng);
            } else {
                drop(store);
                scribble(&site.file(), &mut rng);
                store = site.open();
            }
        }
        for key in store.keys().unwrap() {
            assert!(latest.contains_key(&key), "seed {seed}");
        }
        for n in 0..60 {
            store.remove(&key(n)).unwrap();
        }
        for n in 0..60 {
            store.set(&key(n), &[n as u8; 2500]);
            assert_eq!(store.get(&key(n)).unwrap(), [n as u8; 2500], "seed {seed}");
        }
        assert_eq!(store.usage().unwrap().entries, 2, "seed {seed}");
    }
}

/// Makes one random call. A read may miss, but may not find an older value or another key's.
fn act(store: &dyn Driver, latest: &mut HashMap<Vec<u8>, Vec<u8>>, rng: &mut Rng, seed: u64) {
    let key = key(rng.usize(..60));
    match rng.u8(..10) {
        0..4 => match store.fetch(&key) {
            Ok(found) => assert!(
                found.is_none() || found.as_ref() == latest.get(&key),
                "seed {seed}"
            ),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Damaged),
        },
        4 => {
            store.remove(&key).unwrap();
            latest.remove(&key);
        }
        5 => assert!(store.try_lease(&key).is_some(), "seed {seed}"),
        _ => {
            let value = rng.u64(..).to_le_bytes().repeat(rng.usize(1..30));
            let hints = if rng.u8(..8) == 0 {
                pinned()
            } else {
                Hints::default()
            };
            if store.store(&key, &value, &hints).unwrap() == Stored::Done {
                latest.insert(key, value);
            }
        }
    }
}

/// Damages a few places, most of them in the heads and indexes of the buckets.
fn scribble(file: &File, rng: &mut Rng) {
    for _ in 0..rng.usize(1..6) {
        let at = match rng.u8(..8) {
            0 => rng.u64(..BUCKETS_START),
            1..3 => rng.u64(BUCKETS_START..BUCKETS_START + 9 * K),
            _ => BUCKETS_START + rng.u64(..2) * 4 * K + rng.u64(..800),
        };
        let mut bytes = vec![0; rng.choice([1, 8, 64, 600]).unwrap()];
        match rng.u8(..5) {
            0 => bytes.fill(0),
            1 => bytes.fill(0xff),
            2 => rng.fill(&mut bytes),
            3 => file
                .read_exact_at(&mut bytes, at + 16 * rng.u64(1..40))
                .unwrap(),
            _ => {
                file.read_exact_at(&mut bytes, at).unwrap();
                bytes[0] ^= 1 << rng.u8(..8);
            }
        }
        file.write_all_at(&bytes, at).unwrap();
    }
}
