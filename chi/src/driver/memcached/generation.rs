//! What a clear changes, so that the items written before it stop counting.
//!
//! A generation is a random word, then a mark for each prefix that has been cleared: its length,
//! its hash and another random word. Two prefixes that collide only clear each other's keys.

use twox_hash::XxHash3_64;

use crate::base::arrays;
use crate::driver::LeaseToken;

/// Every read carries the marks. One more than this clears the whole namespace instead.
const MAX_MARKS: usize = 128;

type Word = [u8; 8];
type Mark = [Word; 3];

/// What a key's items must start with to count.
pub(super) type GenerationStamp = Word;

pub(super) fn fresh() -> Word {
    LeaseToken::random().get().to_be_bytes()
}

pub(super) fn stamp(generation: &[u8], key: &[u8]) -> GenerationStamp {
    let (first, marks) = parse(generation);
    let covers = |[len, hash, _]: &&Mark| {
        let prefix = key.get(..u64::from_be_bytes(*len) as usize);
        prefix.is_some_and(|prefix| hash_of(prefix) == *hash)
    };
    let words = marks.iter().filter(covers).map(|[_, _, word]| *word);
    let stamps = words.chain([first]).map(u64::from_be_bytes);
    stamps.fold(0, |stamp, word| stamp ^ word).to_be_bytes()
}

/// A generation that gives a new stamp to each key that starts with `prefix`.
pub(super) fn without(generation: &[u8], prefix: &[u8]) -> Vec<u8> {
    let (first, marks) = parse(generation);
    let mark = [
        (prefix.len() as u64).to_be_bytes(),
        hash_of(prefix),
        fresh(),
    ];
    let others = marks.iter().filter(|other| other[..2] != mark[..2]);
    let marks: Vec<_> = others.copied().chain([mark]).collect();
    if marks.len() > MAX_MARKS {
        return fresh().to_vec();
    }
    [&first, marks.as_flattened().as_flattened()].concat()
}

fn parse(generation: &[u8]) -> (Word, &[Mark]) {
    let (first, rest) = generation.split_first_chunk().unwrap_or((&[0; 8], &[]));
    (*first, arrays(arrays(rest).0).0)
}

fn hash_of(prefix: &[u8]) -> Word {
    XxHash3_64::oneshot(prefix).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn clearing_a_prefix_restamps_its_keys_and_no_others() {
        let mut generation = fresh().to_vec();
        let mut clear = |prefix: &str| {
            let next = without(&generation, prefix.as_bytes());
            let before = std::mem::replace(&mut generation, next);
            let keys = ["", "a", "ab", "abc", "b"].map(str::as_bytes);
            keys.map(|key| stamp(&before, key) != stamp(&generation, key))
        };
        for _ in 0..=MAX_MARKS {
            assert_eq!(clear("ab"), [false, false, true, true, false]);
            assert_eq!(clear("a"), [false, true, true, true, false]);
        }
    }

    #[test]
    fn a_generation_stays_small_and_no_old_stamp_comes_back() {
        let mut generation = fresh().to_vec();
        let mut retired = HashSet::new();
        for other in 0..=u8::MAX {
            assert!(retired.insert(stamp(&generation, b"key")));
            generation = without(&without(&generation, b"k"), &[0, other]);
            assert!(generation.len() <= 8 + MAX_MARKS * 24);
        }
    }
}
