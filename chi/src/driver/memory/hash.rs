//! How a table hashes its keys.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

use crate::base::packed::PackedRef;

/// A key with its hash.
#[derive(Clone, Copy)]
pub(super) struct Hashed<'a> {
    pub(super) key: PackedRef<'a>,
    pub(super) hash: u64,
}

#[derive(Clone, Default)]
pub(super) struct KeyHasher(RandomState);

impl KeyHasher {
    /// Keys that differ only in these bits of their last byte get buckets side by side. Those are
    /// the low bits of a last argument that is an integer, and programs tend to count upwards.
    const NEIGHBOURS: u64 = 0b111;

    #[inline(always)]
    pub(super) fn hash<'a>(&self, key: PackedRef<'a>) -> Hashed<'a> {
        let Some([first, second]) = key.short_words() else {
            let hash = self.0.hash_one(key);
            return Hashed { key, hash };
        };
        let last = key.body_len().wrapping_sub(1) as u32;
        let mask = Self::NEIGHBOURS.wrapping_shl(last.wrapping_mul(u8::BITS));
        let (rest, low) = match last {
            ..8 => ((first & !mask, second), first & mask),
            _ => ((first, second & !mask), second & mask),
        };
        let low = low.wrapping_shr(last.wrapping_mul(u8::BITS));
        let hash = self
            .0
            .hash_one(u128::from(rest.0) | u128::from(rest.1) << 64);
        // The top bits are the tag, by which hashbrown tells neighbours apart.
        let hash = hash.wrapping_add(low << 57 | low);
        Hashed { key, hash }
    }
}
