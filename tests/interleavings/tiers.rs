//! One key in a store and its L1, kept in step as the cache keeps them.

use std::sync::Arc;

use crate::epochs::Epochs;
use crate::{Mutex, explore, race};

struct Tiers {
    epochs: Epochs,
    store: Mutex<Option<u8>>,
    l1: Mutex<Option<u8>>,
}

impl Tiers {
    /// The store has a value that the L1 has yet to copy.
    fn new() -> Arc<Self> {
        Arc::new(Self {
            epochs: Epochs::new(),
            store: Mutex::new(Some(9)),
            l1: Mutex::new(None),
        })
    }

    fn get(&self) -> Option<u8> {
        if let Some(copy) = *self.l1.lock() {
            return Some(copy);
        }
        let seen = self.epochs.epoch(&0);
        let found = (*self.store.lock())?;
        self.epochs
            .after_read(&0, seen, || *self.l1.lock() = Some(found));
        Some(found)
    }

    fn set(&self, value: u8) {
        let seen = self.epochs.epoch(&0);
        *self.store.lock() = Some(value);
        self.epochs.after_write(&0, |epoch| {
            let latest = if epoch == seen {
                Some(value)
            } else {
                *self.store.lock()
            };
            *self.l1.lock() = latest;
        });
    }

    fn remove(&self) {
        *self.store.lock() = None;
        self.epochs.after_write(&0, |_| *self.l1.lock() = None);
    }

    fn clear(&self) {
        *self.store.lock() = None;
        self.epochs.after_clear();
        *self.l1.lock() = None;
    }
}

#[test]
fn once_a_removal_or_a_clear_returns_no_tier_has_the_value() {
    fn among_readers(forget: fn(&Tiers)) {
        let state = Arc::new((Tiers::new(), forget));
        race(&state, 3, |(tiers, forget), number| {
            if number > 0 {
                return assert!(matches!(tiers.get(), None | Some(9)));
            }
            forget(tiers);
            assert_eq!(tiers.get(), None);
        });
        assert_eq!(state.0.get(), None);
    }
    explore(|| among_readers(Tiers::remove));
    explore(|| among_readers(Tiers::clear));
}

#[test]
fn after_racing_writes_the_l1_agrees_with_the_store() {
    explore(|| {
        let tiers = Tiers::new();
        race(&tiers, 4, |tiers, number| match number {
            0 => _ = tiers.get(),
            1 => tiers.remove(),
            _ => tiers.set(number),
        });
        let stored = *tiers.store.lock();
        assert_eq!(tiers.get(), stored);
    });
}
