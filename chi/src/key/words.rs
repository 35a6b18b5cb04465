//! A byte buffer that is filled a word at a time.
//!
//! Bytes gather in a register and reach memory only as whole words, which is how they are hashed
//! and compared. Loading a word that was just stored byte by byte would stall the processor.

use std::fmt;
use std::hint::select_unpredictable;

use smallvec::SmallVec;

use super::tag;
use crate::base::packed::{PackedRef, Scope};

pub(super) struct Words {
    full: SmallVec<[u64; 32]>,
    /// The bytes after the last full word, padded with zeros.
    tail: u64,
    /// Below 64.
    tail_bits: u32,
    /// [`finish`](Self::finish) has put a copy of the tail at the end of `full`.
    is_sealed: bool,
}

impl Words {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self {
            full: SmallVec::new(),
            tail: 0,
            tail_bits: 0,
            is_sealed: false,
        }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        (self.full.len() - usize::from(self.is_sealed)) * 8 + self.tail_bits as usize / 8
    }

    /// Appends the low `len` bytes of `word`, from 1 to 8. Its other bytes are zero.
    #[inline(always)]
    pub(super) fn put(&mut self, word: u64, len: u32) {
        let used = self.tail_bits;
        self.tail |= word << used;
        self.tail_bits = used + len * 8;
        if self.tail_bits >= 64 {
            let full = self.tail;
            // Two shifts, because one of 64 bits would overflow.
            self.tail = word >> 1 >> (63 - used);
            self.tail_bits -= 64;
            self.full.push(full);
        }
    }

    #[inline(always)]
    pub(super) fn byte(&mut self, byte: u8) {
        self.put(byte.into(), 1);
    }

    #[inline]
    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        let (rest, len) = self.whole_words(bytes);
        if len > 0 {
            self.put(rest, len);
        }
    }

    /// Appends `text` and the mark that ends it.
    #[inline]
    pub(super) fn text(&mut self, text: &str) {
        let (rest, len) = self.whole_words(text.as_bytes());
        self.put(rest | u64::from(tag::TEXT_END) << (len * 8), len + 1);
    }

    /// Appends an integer of the `family` [`tag::UNSIGNED`] or [`tag::NEGATIVE`].
    #[inline(always)]
    pub(super) fn integer(&mut self, family: u8, magnitude: u64) {
        let len = (magnitude | 1).ilog2() / 8 + 1;
        let tag = u64::from(family) + u64::from(len - 1);
        let digits = magnitude.swap_bytes() >> (64 - len * 8);
        if len == 8 {
            self.put(tag | digits << 8, 8);
            return self.put(digits >> 56, 1);
        }
        let is_small = family == tag::UNSIGNED && magnitude < tag::SMALL_LIMIT.into();
        self.put(
            select_unpredictable(is_small, magnitude, tag | digits << 8),
            select_unpredictable(is_small, 1, len + 1),
        );
    }

    pub(super) fn wide_integer(&mut self, family: u8, magnitude: u128) {
        if let Ok(narrow) = u64::try_from(magnitude) {
            return self.integer(family, narrow);
        }
        let digits = &magnitude.to_be_bytes()[magnitude.leading_zeros() as usize / 8..];
        self.byte(family + (digits.len() - 1) as u8);
        self.bytes(digits);
    }

    /// The bytes so far, as a key. Call [`reopen`](Self::reopen) before appending more.
    #[inline(always)]
    pub(super) fn finish(&mut self, scope: Scope) -> PackedRef<'_> {
        let len = self.len();
        match *self.full {
            [] => return PackedRef::short(scope, [self.tail, 0], len),
            [first] => return PackedRef::short(scope, [first, self.tail], len),
            [first, second] if self.tail_bits == 0 => {
                return PackedRef::short(scope, [first, second], len);
            }
            _ => {}
        }
        if self.tail_bits > 0 && !self.is_sealed {
            self.is_sealed = true;
            self.full.push(self.tail);
        }
        PackedRef::long(scope, &self.full, len)
    }

    #[inline(always)]
    pub(super) fn reopen(&mut self) {
        if self.is_sealed {
            self.is_sealed = false;
            self.full.pop();
        }
    }

    /// Appends all but the last 0 to 7 bytes, and returns those as a word with their number.
    #[inline]
    fn whole_words(&mut self, bytes: &[u8]) -> (u64, u32) {
        let (words, rest) = bytes.as_chunks();
        for &word in words {
            self.put(u64::from_le_bytes(word), 8);
        }
        (load_partial(rest), rest.len() as u32)
    }
}

/// Reads fewer than 8 bytes with loads that overlap, which is faster than a loop or a copy.
#[inline]
fn load_partial(bytes: &[u8]) -> u64 {
    let len = bytes.len();
    if let (Some(&low), Some(&high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let [low, high] = [low, high].map(|half| u64::from(u32::from_le_bytes(half)));
        low | high << ((len - 4) * 8)
    } else if len > 0 {
        let placed = |at: usize| u64::from(bytes[at]) << (at * 8);
        placed(0) | placed(len / 2) | placed(len - 1)
    } else {
        0
    }
}

impl fmt::Write for Words {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        self.bytes(piece.as_bytes());
        Ok(())
    }
}
