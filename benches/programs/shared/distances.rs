//! The edit distances of many pairs of words: a small table that is cleared and filled again.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const LENGTH: u32 = 16;

/// Two words, one after the other, with two bits for a letter. They are no part of the key, so
/// the answer is wrong if an entry outlives a clearing.
static WORDS: AtomicU64 = AtomicU64::new(0);

fn letter(place: u32) -> u64 {
    (WORDS.load(Relaxed) >> (2 * place)) & 3
}

cached_with_clear! {
    /// The edits that turn the first `from` letters of one word into the first `to` of the other.
    fn distance(from: u32, to: u32) -> u32 {
        if from == 0 || to == 0 {
            return from + to;
        }
        let differs = letter(from - 1) != letter(LENGTH + to - 1);
        let replacing = distance(from - 1, to - 1) + u32::from(differs);
        replacing.min(1 + distance(from - 1, to).min(distance(from, to - 1)))
    }
}

pub fn run() -> u64 {
    let distances = (1..=4000_u64).map(|pair| {
        WORDS.store(pair.wrapping_mul(0x9e37_79b9_7f4a_7c15), Relaxed);
        clear();
        u64::from(distance(LENGTH, LENGTH))
    });
    distances.sum()
}
