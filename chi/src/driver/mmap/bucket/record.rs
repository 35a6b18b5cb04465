//! A record: a head, a key and a value, bound together by one checksum.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use twox_hash::XxHash3_64;

use super::cells::{self, CELL_WORDS, Cell, Runs, Stream};
use super::index::Link;
use super::{Broken, HashedKey};
use crate::base::Timestamp;
use crate::driver::Hints;

/// The words of the [`Head`], and then the checksum. They always fit in the first cell.
const PREFIX_WORDS: usize = 5;
const PIN: u64 = 1 << 63;

#[derive(Clone, Copy)]
pub(super) struct Head {
    key_len: usize,
    value_len: usize,
    pub(super) is_pinned: bool,
    pub(super) expires_at: Timestamp,
    pub(super) discard_at: Timestamp,
    pub(super) rank: u64,
}

impl Head {
    pub(super) fn new(key: HashedKey, value: &[u8], hints: &Hints) -> Self {
        Self {
            key_len: key.bytes.len(),
            value_len: value.len(),
            is_pinned: hints.pinned,
            expires_at: hints.expires_at,
            discard_at: hints.discard_at,
            rank: hints.rank,
        }
    }

    /// The size that [`Usage`](crate::driver::Usage) counts.
    pub(super) fn size(&self) -> u64 {
        (self.key_len + self.value_len) as u64
    }

    /// The length of the whole record.
    #[inline]
    pub(super) fn words(&self) -> usize {
        PREFIX_WORDS + self.key_len.div_ceil(8) + self.value_len.div_ceil(8)
    }

    #[inline]
    fn encode(&self) -> [u64; 4] {
        let pin = if self.is_pinned { PIN } else { 0 };
        let lengths = pin | (self.key_len as u64) << 32 | self.value_len as u64;
        [lengths, self.expires_at.0, self.discard_at.0, self.rank]
    }

    #[inline]
    fn decode([lengths, expires_at, discard_at, rank]: [u64; 4]) -> Self {
        Self {
            key_len: ((lengths & !PIN) >> 32) as usize,
            value_len: lengths as u32 as usize,
            is_pinned: lengths & PIN != 0,
            expires_at: Timestamp(expires_at),
            discard_at: Timestamp(discard_at),
            rank,
        }
    }

    #[inline(always)]
    fn checksum(&self, key_hash: u64, value: &[u8]) -> u64 {
        let [a, b, c, d] = self.encode();
        let parts = [a, b, c, d, key_hash, XxHash3_64::oneshot(value)];
        XxHash3_64::oneshot(parts.map(u64::to_ne_bytes).as_flattened())
    }

    /// Writes the record into the chain that starts at cell `start`.
    pub(super) fn write(
        &self,
        cells: &[Cell],
        start: usize,
        key: HashedKey,
        value: &[u8],
    ) -> Result<(), Broken> {
        let [a, b, c, d] = self.encode();
        let prefix = [a, b, c, d, self.checksum(key.hash, value)];
        let mut stream = Stream::new(cells, start);
        stream.write(prefix.map(u64::to_ne_bytes).as_flattened())?;
        stream.write(key.bytes)?;
        stream.write(value)
    }
}

/// A record whose head is plausible. Only [`value`](Self::value) proves it whole.
pub(super) struct BucketRecord<'a> {
    pub(super) link: Link,
    pub(super) head: Head,
    checksum: u64,
    cells: &'a [Cell],
    at_key: Stream<'a>,
}

impl<'a> BucketRecord<'a> {
    #[inline]
    pub(super) fn at(cells: &'a [Cell], link: Link) -> Result<Self, Broken> {
        let mut stream = Stream::new(cells, link.cell());
        let prefix: &[AtomicU64; PREFIX_WORDS] =
            stream.take(PREFIX_WORDS)?.try_into().map_err(|_| Broken)?;
        let [a, b, c, d, checksum] = prefix.each_ref().map(|word| word.load(Relaxed));
        let head = Head::decode([a, b, c, d]);
        if head.is_pinned != link.is_pinned() || head.words() > cells.len() * CELL_WORDS {
            return Err(Broken);
        }
        Ok(Self {
            link,
            head,
            checksum,
            cells,
            at_key: stream,
        })
    }

    #[inline]
    pub(super) fn has_key(&self, key: &[u8]) -> Result<bool, Broken> {
        Ok(self.head.key_len == key.len() && { self.at_key }.starts_with(key)?)
    }

    /// The key, checked against the hash in the link.
    pub(super) fn key(&self) -> Result<Vec<u8>, Broken> {
        let key = { self.at_key }.read(self.head.key_len)?;
        let is_right = self.link.matches(HashedKey::new(&key).hash);
        is_right.then_some(key).ok_or(Broken)
    }

    /// A copy of the value, if it is the one that was written for the key with this hash.
    #[inline]
    pub(super) fn value(&self, key_hash: u64) -> Result<Vec<u8>, Broken> {
        let mut stream = self.at_key;
        stream.skip(self.head.key_len)?;
        let value = stream.read(self.head.value_len)?;
        let is_right = self.head.checksum(key_hash, &value) == self.checksum;
        is_right.then_some(value).ok_or(Broken)
    }

    pub(super) fn runs(&self) -> Result<Runs, Broken> {
        cells::runs_of(self.cells, self.link.cell(), self.head.words())
    }
}

/// Spoils any record that starts in this free cell, so that a damaged link cannot revive it.
pub(super) fn spoil(cell: &Cell) {
    // Reading first keeps a page that was never used from being written.
    if cell[PREFIX_WORDS].load(Relaxed) != 0 {
        cell[PREFIX_WORDS].store(0, Relaxed);
    }
}
