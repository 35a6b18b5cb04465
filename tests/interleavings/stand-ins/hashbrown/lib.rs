//! hashbrown, with a table that notices a data race.
//!
//! A reader of a biased shard uses no lock or atomic while it reads, so shuttle would never stop it
//! there. This table does, and checks that no writer has come by.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub use hashbrown::*;

static VERSIONS: AtomicU64 = AtomicU64::new(0);
static UNLOCKED_READS: AtomicU64 = AtomicU64::new(0);

/// How often a table has been read with no mutex held.
pub fn unlocked_reads() -> u64 {
    UNLOCKED_READS.load(SeqCst)
}

pub struct HashTable<T> {
    table: hashbrown::HashTable<T>,
    /// No two are alike, so a table that has been replaced is noticed too.
    version: AtomicU64,
}

impl<T> HashTable<T> {
    pub fn new() -> Self {
        Self::with_capacity(0)
    }

    pub fn with_capacity(capacity: usize) -> Self {
        Self {
            table: hashbrown::HashTable::with_capacity(capacity),
            version: VERSIONS.fetch_add(1, SeqCst).into(),
        }
    }

    /// Through `DerefMut`, the argument could not be worked out from the table.
    pub fn shrink_to(&mut self, capacity: usize, hash: impl Fn(&T) -> u64) {
        self.deref_mut().shrink_to(capacity, hash);
    }
}

impl<T> Default for HashTable<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for HashTable<T> {
    type Target = hashbrown::HashTable<T>;

    fn deref(&self) -> &Self::Target {
        if !parking_lot_on_shuttle::holds_a_mutex() {
            UNLOCKED_READS.fetch_add(1, SeqCst);
            let seen = self.version.load(SeqCst);
            std_on_shuttle::linger();
            let is_same = self.version.load(SeqCst) == seen;
            assert!(is_same, "a table was written to while it was being read");
        }
        &self.table
    }
}

impl<T> DerefMut for HashTable<T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.version = VERSIONS.fetch_add(1, SeqCst).into();
        &mut self.table
    }
}
