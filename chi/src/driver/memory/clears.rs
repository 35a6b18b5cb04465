//! The clearings of a store that are under way.
//!
//! A clearing takes time. A recursive function that computes meanwhile can read an entry that has
//! yet to go, so what it makes of that may not be stored.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::base::fork::PerProcess;

#[derive(Default)]
pub(crate) struct Clears {
    /// How many `prefixes` there are; after a fork, perhaps more.
    count: AtomicUsize,
    prefixes: PerProcess<Mutex<Vec<Vec<u8>>>>,
}

/// Ends a clearing when it is dropped.
pub(crate) struct Clearing<'a>(&'a Clears, &'a [u8]);

impl Clears {
    pub(crate) fn begin<'a>(&'a self, prefix: &'a [u8]) -> Clearing<'a> {
        self.prefixes().lock().push(prefix.to_vec());
        self.count.fetch_add(1, SeqCst);
        Clearing(self, prefix)
    }

    /// Whether the keys are being cleared that start with a prefix which `matches`.
    #[inline]
    pub(crate) fn any(&self, matches: impl Fn(&[u8]) -> bool) -> bool {
        self.count.load(SeqCst) != 0 && self.search(&matches)
    }

    #[cold]
    fn search(&self, matches: &dyn Fn(&[u8]) -> bool) -> bool {
        self.prefixes().lock().iter().any(|prefix| matches(prefix))
    }

    fn prefixes(&self) -> &Mutex<Vec<Vec<u8>>> {
        self.prefixes.get_or_init(Mutex::default)
    }
}

impl Drop for Clearing<'_> {
    fn drop(&mut self) {
        let mut prefixes = self.0.prefixes().lock();
        let own = prefixes.iter().position(|prefix| prefix == self.1);
        own.inspect(|&own| drop(prefixes.swap_remove(own)));
        self.0.count.fetch_sub(1, SeqCst);
    }
}
