//! Hashes that are the same on every machine, and quick in a macro that is built without optimisation.
//!
//! Stored entries carry digests that are made of these, so they may never change.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, Hasher};

/// A token's text, known by its hash.
pub(super) type Word = u64;

/// It takes about a third of the code that a `BTreeMap` does to compile, for each pair of types.
pub(super) type Map<K, V> = HashMap<K, V, BuildHasherDefault<Mixer>>;
pub(super) type Set<K> = HashSet<K, BuildHasherDefault<Mixer>>;

pub(super) const fn word(text: &str) -> Word {
    of_bytes(text.as_bytes(), 0, text.len())
}

/// FNV-1a. It takes bounds, since slicing is slow without optimisation.
pub(super) const fn of_bytes(bytes: &[u8], mut start: usize, end: usize) -> u64 {
    let mut hash = 0xcbf2_9ce4_8422_2325_u64;
    while start < end {
        hash = (hash ^ bytes[start] as u64).wrapping_mul(0x100_0000_01b3);
        start += 1;
    }
    hash
}

/// The hash of a sequence, with `next` added.
pub(super) const fn mix(hash: u64, next: u64) -> u64 {
    let hash = (hash ^ 0x2545_f491_4f6c_dd1d).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let hash = (hash ^ (hash >> 32) ^ next).wrapping_mul(0xd6e8_feb8_6659_fd93);
    hash ^ (hash >> 32)
}

/// A hash that is blind to order and to repeats.
pub(super) fn of_set(hashes: impl IntoIterator<Item = u64>) -> u64 {
    let mut hashes = Vec::from_iter(hashes);
    hashes.sort_unstable();
    hashes.dedup();
    hashes.into_iter().fold(0, mix)
}

/// Hashes the keys of maps, most of which are numbers.
#[derive(Default)]
pub(super) struct Mixer(u64);

impl Hasher for Mixer {
    fn write(&mut self, bytes: &[u8]) {
        self.write_u64(of_bytes(bytes, 0, bytes.len()));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = mix(self.0, number);
    }

    fn write_usize(&mut self, number: usize) {
        self.0 = mix(self.0, number as u64);
    }

    fn finish(&self) -> u64 {
        #[cfg(test)]
        super::tests::LOOKUPS.set(super::tests::LOOKUPS.get() + 1);
        self.0
    }
}
