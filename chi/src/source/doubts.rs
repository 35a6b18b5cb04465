//! The keys that changed at the source while the cache was down. When it comes back it may still
//! hold their old values, so they are not read from it until they have been removed.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::cache::Cache;
use crate::key::Key;

/// With more keys than this in doubt, the whole namespace is.
const MAX_KEYS: usize = 10_000;

#[derive(Default)]
pub(super) struct Doubts {
    /// Spares a hit the lock.
    has_any: AtomicBool,
    list: Mutex<List>,
}

#[derive(Default)]
struct List {
    /// `None` is every key. A removal settles only the doubt whose number it started from.
    numbers: HashMap<Option<Key>, u64>,
    last_number: u64,
}

impl Doubts {
    pub(super) fn add(&self, key: &Key) {
        let mut list = self.list.lock();
        let is_total = list.numbers.len() >= MAX_KEYS || list.numbers.contains_key(&None);
        if is_total {
            list.numbers.clear();
        }
        list.last_number += 1;
        let number = list.last_number;
        list.numbers
            .insert((!is_total).then(|| key.clone()), number);
        self.has_any.store(true, Ordering::SeqCst);
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.has_any.load(Ordering::SeqCst)
    }

    /// Removes what is in doubt from `cache`, if it is back, and says whether `key` can be trusted.
    pub(super) fn settle(&self, cache: &Cache, key: &Key) -> bool {
        while !self.is_empty() {
            let Some((doubt, number)) = self.next() else {
                break;
            };
            let removed = match &doubt {
                Some(key) => cache.remove_keys(std::slice::from_ref(key)),
                None => cache.clear_prefix(&[]),
            };
            let numbers = &mut self.list.lock().numbers;
            // The write that raised the doubt has reported this fault.
            if removed.is_err() {
                return !numbers.contains_key(&None) && !numbers.contains_key(&Some(key.clone()));
            }
            if numbers.get(&doubt) == Some(&number) {
                numbers.remove(&doubt);
            }
        }
        true
    }

    fn next(&self) -> Option<(Option<Key>, u64)> {
        let list = self.list.lock();
        let next = list.numbers.iter().next();
        self.has_any.store(next.is_some(), Ordering::SeqCst);
        next.map(|(doubt, &number)| (doubt.clone(), number))
    }
}
