//! Which slot each key of a shard has, and what state that slot is in.

use hashbrown::HashTable;

use super::Slot;
use super::hash::{Hashed, KeyHasher};
use crate::base::packed::{PackedRef, Scope};

/// The state of a slot. One with none of these is free.
pub(super) mod flag {
    /// Its value is in the inline cells.
    pub(in super::super) const INLINE: u8 = 1;
    /// Its value is boxed.
    pub(in super::super) const BOXED: u8 = 1 << 1;
    pub(in super::super) const PINNED: u8 = 1 << 2;
    pub(in super::super) const EXPIRES: u8 = 1 << 3;
    /// Its terms are not the table's usual ones.
    pub(in super::super) const UNUSUAL: u8 = 1 << 4;
    /// A caller is computing its value.
    pub(in super::super) const MARKED: u8 = 1 << 5;
    /// That caller must not store it.
    pub(in super::super) const REVOKED: u8 = 1 << 6;
    /// The key's computations are managed outside the table.
    pub(in super::super) const SHARED: u8 = 1 << 7;

    pub(in super::super) const FULL: u8 = INLINE | BOXED;
    pub(in super::super) const OF_THE_ENTRY: u8 = FULL | PINNED | EXPIRES | UNUSUAL;
}

/// A short key's bytes, or a long key's hash and its place in the arena. The last two bytes are
/// the short key's length, or [`LONG`], and the flags.
#[derive(Clone, Copy)]
struct KeyCell([u64; 2]);

const LEN_SHIFT: u32 = 48;
const FLAGS_SHIFT: u32 = 56;
const LONG: u8 = u8::MAX;

impl KeyCell {
    #[inline(always)]
    fn flags(self) -> u8 {
        (self.0[1] >> FLAGS_SHIFT) as u8
    }

    #[inline(always)]
    fn len(self) -> u8 {
        (self.0[1] >> LEN_SHIFT) as u8
    }

    /// The second word without the length and the flags.
    #[inline(always)]
    fn rest(self) -> u64 {
        self.0[1] & ((1 << LEN_SHIFT) - 1)
    }

    fn long(hash: u64, place: usize, flags: u8) -> Self {
        let tail = u64::from(LONG) << LEN_SHIFT | u64::from(flags) << FLAGS_SHIFT;
        Self([hash, place as u64 | tail])
    }
}

pub(super) struct Slots {
    index: HashTable<Slot>,
    /// The address of the index's first bucket, only to [prefetch](Self::prefetch) by.
    first_bucket: usize,
    cells: Vec<KeyCell>,
    /// Each long key as its length in bytes, and then its words.
    arena: Vec<u64>,
    /// How many of the arena's words belong to keys that have gone.
    wasted: usize,
    free: Vec<Slot>,
    scope: Scope,
    hasher: KeyHasher,
}

impl Slots {
    pub(super) fn new(scope: Scope, hasher: KeyHasher) -> Self {
        Self {
            index: HashTable::new(),
            first_bucket: 0,
            cells: Vec::new(),
            arena: Vec::new(),
            wasted: 0,
            free: Vec::new(),
            scope,
            hasher,
        }
    }

    /// One more than the highest slot.
    #[inline]
    pub(super) fn end(&self) -> Slot {
        self.cells.len() as Slot
    }

    pub(super) fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// The key's slot and flags.
    #[inline(always)]
    pub(super) fn find(&self, Hashed { key, hash }: Hashed<'_>) -> Option<(Slot, u8)> {
        let Some([first, second]) = key.short_words() else {
            return self.find_long(key.words(), key.body_len(), hash);
        };
        let second = second | (key.body_len() as u64) << LEN_SHIFT;
        let mut flags = 0;
        let is_it = |&slot: &Slot| {
            self.cells.get(slot as usize).is_some_and(|cell| {
                flags = cell.flags();
                cell.0[0] == first && (cell.0[1] ^ second) << u8::BITS == 0
            })
        };
        let slot = *self.index.find(hash, is_it)?;
        Some((slot, flags))
    }

    /// Asks for the key's likely buckets, which in a large index would otherwise be fetched only after the
    /// tag that leads to it. hashbrown lays buckets out downwards; were that to change, this would
    /// only be useless.
    #[inline(always)]
    pub(super) fn prefetch(&self, key: Hashed<'_>) {
        let bucket = key.hash as usize & (self.index.num_buckets() - 1);
        let address = self.first_bucket.wrapping_sub(bucket * size_of::<Slot>());
        #[cfg(target_arch = "x86_64")]
        #[allow(unsafe_code)]
        // SAFETY: a prefetch is a hint, which is sound for any address.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            for address in [address, address.wrapping_sub(12 * size_of::<Slot>())] {
                _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address));
            }
        }
        let _ = address;
    }

    fn find_long(&self, words: &[u64], len: usize, hash: u64) -> Option<(Slot, u8)> {
        let is_it = |&slot: &Slot| {
            let cell = self.cells[slot as usize];
            cell.0[0] == hash && cell.len() == LONG && {
                let (their_len, theirs) = self.long_key(cell);
                // Word by word: a wider load of words that were just written would stall.
                their_len == len
                    && words
                        .iter()
                        .zip(theirs)
                        .all(|(ours, theirs)| ours == theirs)
            }
        };
        let slot = *self.index.find(hash, is_it)?;
        Some((slot, self.flags(slot)))
    }

    /// Gives a slot to a key that has none. The caller sets its flags.
    #[inline(always)]
    pub(super) fn insert(&mut self, Hashed { key, hash }: Hashed<'_>) -> Slot {
        if self.index.len() == self.index.capacity() {
            self.reindex();
        }
        let cell = match key.short_words() {
            Some([first, second]) => {
                KeyCell([first, second | (key.body_len() as u64) << LEN_SHIFT])
            }
            None => {
                let place = self.arena.len();
                self.arena.push(key.body_len() as u64);
                self.arena.extend_from_slice(key.words());
                KeyCell::long(hash, place, 0)
            }
        };
        let slot = match self.free.pop() {
            Some(slot) => {
                self.cells[slot as usize] = cell;
                slot
            }
            None => {
                self.cells.push(cell);
                Slot::try_from(self.cells.len()).expect("memory runs out before the slots do") - 1
            }
        };
        self.index.insert_unique(hash, slot, has_room);
        slot
    }

    #[inline]
    pub(super) fn flags(&self, slot: Slot) -> u8 {
        self.cells.get(slot as usize).map_or(0, |cell| cell.flags())
    }

    /// Frees the slot if no flag is left.
    #[inline(always)]
    pub(super) fn change_flags(&mut self, slot: Slot, clear: u8, set: u8) {
        let cell = &mut self.cells[slot as usize];
        cell.0[1] = cell.0[1] & !(u64::from(clear) << FLAGS_SHIFT) | u64::from(set) << FLAGS_SHIFT;
        if cell.flags() == 0 {
            self.release(slot);
        }
    }

    #[inline(always)]
    pub(super) fn key_len(&self, slot: Slot) -> usize {
        match self.cells[slot as usize] {
            cell if cell.len() == LONG => self.arena[cell.rest() as usize] as usize,
            cell => cell.len().into(),
        }
    }

    #[inline]
    pub(super) fn key(&self, slot: Slot) -> PackedRef<'_> {
        let cell = self.cells[slot as usize];
        if cell.len() != LONG {
            return PackedRef::short(self.scope, [cell.0[0], cell.rest()], cell.len().into());
        }
        let (len, words) = self.long_key(cell);
        PackedRef::long(self.scope, words, len)
    }

    #[inline]
    fn long_key(&self, cell: KeyCell) -> (usize, &[u64]) {
        let place = cell.rest() as usize;
        let len = self.arena[place] as usize;
        (
            len,
            &self.arena[place + 1..][..len.div_ceil(size_of::<u64>())],
        )
    }

    #[inline]
    fn hash(&self, slot: Slot) -> u64 {
        match self.cells[slot as usize] {
            cell if cell.len() == LONG => cell.0[0],
            _ => self.hasher.hash(self.key(slot)).hash,
        }
    }

    fn release(&mut self, slot: Slot) {
        if let Ok(found) = self
            .index
            .find_entry(self.hash(slot), |&other| other == slot)
        {
            found.remove();
        }
        self.free.push(slot);
        let cell = std::mem::replace(&mut self.cells[slot as usize], KeyCell([0; 2]));
        if cell.len() == LONG {
            self.wasted += 1 + self.long_key(cell).1.len();
            // The scan of the cells is paid for too.
            if self.wasted > (self.arena.len() / 2).max(self.cells.len()) {
                self.compact();
            }
        }
    }

    /// Makes room in the index. Going by the cells reads memory in order, where the index's own
    /// growth would jump about, and the old index can go first.
    #[cold]
    fn reindex(&mut self) {
        let len = self.index.len();
        self.index = HashTable::new();
        self.index = HashTable::with_capacity(len + len / 2 + 8);
        for slot in 0..self.end() {
            if self.flags(slot) != 0 {
                self.index.insert_unique(self.hash(slot), slot, has_room);
            }
        }
        if let Some(bucket) = self.index.iter_buckets().next() {
            let address = self
                .index
                .get_bucket(bucket)
                .map_or(0, |slot| std::ptr::from_ref(slot).addr());
            self.first_bucket = address + bucket * size_of::<Slot>();
        }
    }

    #[cold]
    fn compact(&mut self) {
        let mut arena = Vec::with_capacity(self.arena.len() - self.wasted);
        for at in 0..self.cells.len() {
            let cell = self.cells[at];
            if cell.len() == LONG {
                let (len, words) = self.long_key(cell);
                let moved = KeyCell::long(cell.0[0], arena.len(), cell.flags());
                arena.push(len as u64);
                arena.extend_from_slice(words);
                self.cells[at] = moved;
            }
        }
        (self.arena, self.wasted) = (arena, 0);
    }
}

fn has_room(_: &Slot) -> u64 {
    unreachable!("the index is rebuilt before it is full")
}
