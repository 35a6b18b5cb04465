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

impl Clears {
    /// Has `prefix` count as being cleared while `clear` runs.
    pub(crate) fn during<R>(&self, prefix: &[u8], clear: impl FnOnce() -> R) -> R {
        self.prefixes().lock().push(prefix.to_vec());
        self.count.fetch_add(1, SeqCst);
        scopeguard::defer! {
            let mut prefixes = self.prefixes().lock();
            let own = prefixes.iter().position(|it| it == prefix);
            own.inspect(|&own| drop(prefixes.swap_remove(own)));
            self.count.fetch_sub(1, SeqCst);
        }
        clear()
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
