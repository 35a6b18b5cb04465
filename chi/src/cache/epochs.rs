//! Keeps subcaches in step with their parent when calls race.
//!
//! A call notes a key's [`Epoch`], works on the parent with no lock held, and then takes the key's
//! lock to work on the subcaches. If the epoch has moved, a write came between, and what the call
//! has in hand may be out of date.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::base::fork::PerProcess;
use crate::key::Key;

const STRIPES: usize = 64;

/// How many writes the keys of one stripe have had.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Epoch(u64);

pub(super) struct Epochs {
    stripes: PerProcess<[Stripe; STRIPES]>,
    hasher: RandomState,
}

#[derive(Default)]
struct Stripe {
    lock: Mutex<()>,
    /// Raised only under `lock`.
    epoch: AtomicU64,
}

impl Epochs {
    pub(super) fn new() -> Self {
        Self {
            stripes: PerProcess::new(),
            hasher: RandomState::default(),
        }
    }

    pub(super) fn epoch(&self, key: &Key) -> Epoch {
        Epoch(self.stripe(key).epoch.load(Ordering::SeqCst))
    }

    pub(super) fn of_batch<'a>(&self, keys: impl Iterator<Item = &'a Key>) -> Vec<Epoch> {
        let mut next = [None; STRIPES];
        let take = |key| {
            let Epoch(next) = next[self.index(key)].get_or_insert_with(|| self.epoch(key));
            Epoch(std::mem::replace(next, *next + 1))
        };
        keys.map(take).collect()
    }

    /// Passes on a write. `pass_on` is told the epoch that the write ends.
    pub(super) fn after_write(&self, key: &Key, pass_on: impl FnOnce(Epoch)) {
        let stripe = self.stripe(key);
        let _locked = stripe.lock.lock();
        pass_on(Epoch(stripe.epoch.fetch_add(1, Ordering::SeqCst)));
    }

    /// Copies what a read found, unless a write has come since or is being passed on now.
    pub(super) fn after_read(&self, key: &Key, seen: Epoch, copy: impl FnOnce()) {
        let locked = self.stripe(key).lock.try_lock();
        if locked.is_some() && self.epoch(key) == seen {
            copy();
        }
    }

    /// Outdates every call under way. Call it between clearing the parent and the subcaches.
    pub(super) fn after_clear(&self) {
        for stripe in self.stripes() {
            let _locked = stripe.lock.lock();
            stripe.epoch.fetch_add(1, Ordering::SeqCst);
        }
    }

    fn stripe(&self, key: &Key) -> &Stripe {
        &self.stripes()[self.index(key)]
    }

    fn stripes(&self) -> &[Stripe; STRIPES] {
        (self.stripes).get_or_init(|| std::array::from_fn(|_| Stripe::default()))
    }

    fn index(&self, key: &Key) -> usize {
        self.hasher.hash_one(key) as usize % STRIPES
    }
}
