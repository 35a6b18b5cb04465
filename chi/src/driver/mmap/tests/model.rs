//! Random calls on one bucket, beside a list in order of use.

use super::*;

struct ListedEntry {
    key: Vec<u8>,
    value: Vec<u8>,
    is_pinned: bool,
}

#[test]
fn a_bucket_behaves_like_a_list_in_order_of_use() {
    for (seed, bucket_size) in [512, K, 4 * K, 4 * K, 16 * K, 16 * K]
        .into_iter()
        .enumerate()
    {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let site = Site::new(1, bucket_size);
        let handles = [site.open(), site.open()];
        // Small values run out of slots first, and large ones out of cells.
        let max_len = [bucket_size as usize / 3, 20][seed % 2];
        let mut model: Vec<ListedEntry> = Vec::new();
        for _ in 0..2000 {
            let store = &handles[rng.usize(..2)];
            let key = key(rng.usize(..bucket_size as usize / 64));
            let at = model.iter().position(|entry| entry.key == key);
            match rng.u8(..20) {
                0..6 => {
                    let entry = at.map(|at| model.remove(at));
                    assert_eq!(
                        store.get(&key).as_ref(),
                        entry.as_ref().map(|entry| &entry.value)
                    );
                    model.extend(entry);
                }
                6 => {
                    store.remove(&key).unwrap();
                    model.retain(|entry| entry.key != key);
                }
                7 => {
                    store.clear(&key).unwrap();
                    model.retain(|entry| entry.is_pinned || !entry.key.starts_with(&key));
                }
                choice => {
                    let mut value = vec![0; rng.usize(..max_len)];
                    rng.fill(&mut value);
                    let is_pinned = choice < 11;
                    put(
                        &site,
                        &**store,
                        &mut model,
                        ListedEntry {
                            key,
                            value,
                            is_pinned,
                        },
                    );
                }
            }
            let bytes: usize = model
                .iter()
                .map(|entry| entry.key.len() + entry.value.len())
                .sum();
            assert_eq!(
                store.usage().unwrap(),
                Usage::new(bytes as u64, model.len() as u64)
            );
        }
        for entry in model {
            assert_eq!(handles[0].get(&entry.key), Some(entry.value));
        }
        assert_eq!(site.faults(), 0, "seed {seed}");
    }
}

fn put(site: &Site, store: &dyn Driver, model: &mut Vec<ListedEntry>, new: ListedEntry) {
    let hints = Hints {
        pinned: new.is_pinned,
        ..Hints::default()
    };
    let stored = store.store(&new.key, &new.value, &hints).unwrap();
    let is_done = stored == Stored::Done;
    model.retain(|entry| entry.key != new.key || entry.is_pinned && !is_done);
    for key in site.evicted() {
        let oldest = model.iter().position(|entry| !entry.is_pinned).unwrap();
        assert_eq!(key, model.remove(oldest).key);
        assert!(is_done);
    }
    if let Stored::Blocked(keys) = stored {
        let pins = model.iter().filter(|entry| entry.is_pinned);
        assert!(!keys.is_empty() && keys.iter().eq(pins.map(|entry| &entry.key)));
        let oldest = model.iter().position(|entry| entry.is_pinned).unwrap();
        let ListedEntry { key, value, .. } = model.remove(oldest);
        let count = model.len();
        put(
            site,
            store,
            model,
            ListedEntry {
                key,
                value,
                is_pinned: false,
            },
        );
        assert!(!model.last().unwrap().is_pinned && model.len() <= count + 1);
    }
    model.extend(is_done.then_some(new));
}
