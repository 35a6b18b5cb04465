//! A hash table whose buckets are only as wide as its entries need.
//!
//! hashbrown does the probing, and says which buckets are full. Their words lie here:
//!
//! ```text
//! key's head | inline value | key's tail | boxed value | last use | fields that differ
//! ```
//!
//! Only the head is always there. A field on which all entries agree is kept once. When an entry
//! needs a part that the buckets lack, the table is rebuilt with wider ones, as it is when it grows.
//!
//! In a full bucket each part is initialized, except that the inline value is so only under the
//! flag `INLINE`. The last use is the only word that changes through a shared reference.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::HashTable;

use super::BoxedValue;
use super::inline::{Incoming, InlineRef, InlineType};
use super::keys::{FLAGS, Hashed, Keys, StoredKey};
use super::row::{FIELDS, Fields, PackedRow, flag};

#[repr(C, align(8))]
struct Word(UnsafeCell<MaybeUninit<u64>>);

// The parts of a bucket. Those before them are the fields.
const LAST_USE: usize = FIELDS;
const BOXED: usize = FIELDS + 1;
const TAIL: usize = FIELDS + 2;
const INLINE: usize = FIELDS + 3;

/// One bit for each part.
type Parts = u16;

#[derive(Clone, Copy, Default)]
struct Layout {
    /// Each part's first word, or 0 if the buckets lack it.
    starts: [u8; INLINE + 1],
    parts: Parts,
    /// The words in a bucket.
    width: usize,
}

pub(super) struct Buckets<V: BoxedValue> {
    index: HashTable<()>,
    words: Box<[MaybeUninit<Word>]>,
    layout: Layout,
    /// The first type that is set stays, since buckets may be full of it.
    inline: Option<InlineType<V>>,
    /// The fields that the buckets lack, since all entries agree on them.
    agreed: [u64; FIELDS],
    /// That of a row which is known to fit the layout, but for its creation.
    fitting_serial: u64,
}

// SAFETY: the words hold numbers, `V` and `Inline` values, which are all `Sync`, and the one word
// that changes through a shared reference is used only as an atomic.
unsafe impl<V: BoxedValue> Sync for Buckets<V> {}

impl<V: BoxedValue> Buckets<V> {
    /// A table of this many buckets is not worth shrinking.
    const SMALL: usize = 128;

    pub(super) fn new(inline: Option<InlineType<V>>) -> Self {
        const { assert!(align_of::<Option<V>>() <= align_of::<Word>()) };
        Self {
            index: HashTable::new(),
            words: Box::default(),
            layout: Layout::default(),
            inline,
            agreed: [0; FIELDS],
            fitting_serial: u64::MAX,
        }
    }

    pub(super) fn set_inline_type(&mut self, inline: &InlineType<V>) {
        self.inline.get_or_insert_with(|| inline.clone());
    }

    /// One more than the highest [position](Bucket::position).
    pub(super) fn end(&self) -> usize {
        self.index.num_buckets()
    }

    #[inline(always)]
    pub(super) fn find(&self, wanted: &Hashed<'_>, keys: &Keys) -> Option<Bucket<'_, V>> {
        self.prefetch(wanted.hash);
        // hashbrown inlines only this way to a position, and the first is nearly always right.
        let mut bucket = self.bucket(self.index.find_bucket_index(wanted.hash, |()| true)?);
        if !keys.is(wanted, bucket.head, || bucket.key().tail) {
            bucket = self.bucket(self.find_among_all((*wanted, keys))?);
        }
        Some(bucket)
    }

    /// The tuple makes it take a copy of the key, so that the caller's can stay in registers.
    #[cold]
    fn find_among_all(&self, (wanted, keys): (Hashed<'_>, &Keys)) -> Option<usize> {
        let is_it = |it: &Bucket<'_, V>| keys.is(&wanted, it.head, || it.key().tail);
        Some(self.candidates(wanted.hash).find(is_it)?.position)
    }

    /// The buckets whose keys may have this hash.
    pub(super) fn candidates(&self, hash: u64) -> impl Iterator<Item = Bucket<'_, V>> {
        (self.index.iter_hash_buckets(hash)).map(|position| self.bucket(position))
    }

    pub(super) fn get(&self, position: usize) -> Option<Bucket<'_, V>> {
        (self.index.get_bucket(position)).map(|()| self.bucket(position))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Bucket<'_, V>> {
        (self.index.iter_buckets()).map(|position| self.bucket(position))
    }

    /// Starts to load where a key with this hash is likely to be, while the index is being loaded.
    #[inline]
    fn prefetch(&self, hash: u64) {
        let _likely = self.start_of(hash as usize & (self.end() - 1));
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch is a hint, which is sound for any address.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(_likely.cast());
            _mm_prefetch::<_MM_HINT_T0>(_likely.wrapping_add(8).cast());
        }
    }

    /// Adds an entry whose key has none.
    #[inline(always)]
    pub(super) fn insert(
        &mut self,
        (key, hash): (StoredKey, u64),
        row: &PackedRow,
        last_use: Option<u64>,
        value: impl Incoming<V>,
        keys: &Keys,
    ) {
        let mut spare = MaybeUninit::uninit();
        let (bits, boxed) = value.unpack(self.inline.as_ref(), &mut spare);
        let parts = Parts::from(last_use.is_some()) << LAST_USE
            | Parts::from(boxed.is_some()) << BOXED
            | Parts::from(StoredKey::has_tail(key.head)) << TAIL
            | Parts::from(bits.is_some()) << INLINE;
        self.make_room(parts, row, keys);
        let has_room = |(): &()| unreachable!("the table is rebuilt before it is full");
        let position = self.index.insert_unique(hash, (), has_room).bucket_index();
        let (start, layout) = (self.start_of(position), &self.layout);
        // SAFETY: `make_room` has given the bucket each part that is written here.
        unsafe {
            start.write(key.head | row.flags);
            if let Some((inline, bits)) = self.inline.as_ref().zip(bits) {
                start.write(key.head | row.flags | flag::INLINE);
                inline.copy(bits, start.add(1).cast());
            }
            if layout.parts != 1 << INLINE {
                (layout.part(start, TAIL)).inspect(|tail| tail.write(key.tail));
                (layout.part(start, LAST_USE)).inspect(|at| at.write(last_use.unwrap_or(0)));
                if let Some(place) = layout.part(start, BOXED) {
                    place.cast::<Option<V>>().write(boxed);
                }
                layout.write_fields(start, &row.fields);
            }
        }
    }

    /// Gives an entry another row, and with `Some` another last use.
    pub(super) fn revise(
        &mut self,
        wanted: &Hashed<'_>,
        row: &PackedRow,
        last_use: Option<u64>,
        keys: &Keys,
    ) {
        self.make_room(Parts::from(last_use.is_some()) << LAST_USE, row, keys);
        let Some(bucket) = self.find(wanted, keys) else {
            return;
        };
        if let Some((word, last_use)) = bucket.last_use().zip(last_use) {
            word.store(last_use, Ordering::Relaxed);
        }
        // SAFETY: the bucket is full, and nothing else borrows the table.
        unsafe {
            (bucket.start).write(bucket.head & (!FLAGS | flag::INLINE) | row.flags);
            self.layout.write_fields(bucket.start, &row.fields);
        }
    }

    /// Empties a bucket. What it has to drop goes to `garbage`.
    #[inline]
    pub(super) fn remove(&mut self, position: usize, garbage: &mut Vec<V>) {
        let Ok(entry) = self.index.get_bucket_entry(position) else {
            return;
        };
        entry.remove();
        let bucket = self.bucket(position);
        // SAFETY: the bucket was full until now, and is not read again.
        unsafe {
            garbage.extend(bucket.inline().and_then(|value| value.take()));
            let boxed = self.layout.part(bucket.start, BOXED);
            garbage.extend(boxed.and_then(|place| place.cast::<Option<V>>().read()));
        }
    }

    /// Empties every bucket.
    pub(super) fn clear(&mut self, garbage: &mut Vec<V>) {
        if self.layout.parts & 1 << BOXED != 0 || self.inline.iter().any(|it| it.needs_drop) {
            (0..self.end()).for_each(|position| self.remove(position, garbage));
        }
        self.index.clear();
    }

    pub(super) fn each_head(&mut self, change: &mut dyn FnMut(&mut u64)) {
        for bucket in self.iter() {
            let mut head = bucket.head;
            change(&mut head);
            // SAFETY: nothing else borrows the table, and the flags stay as they are.
            unsafe { bucket.start.write(head & !FLAGS | bucket.head & FLAGS) };
        }
    }

    /// Gives each entry a last use. Those that had none count as older than all others.
    pub(super) fn keep_last_uses(&mut self, keys: &Keys) {
        if self.layout.parts & 1 << LAST_USE == 0 && !self.index.is_empty() {
            self.rebuild(1 << LAST_USE, keys);
        }
    }

    /// Gives memory back if few buckets are full.
    #[inline]
    pub(super) fn shrink(&mut self, keys: &Keys) {
        if self.end() > Self::SMALL.max(self.index.len() * 8) {
            self.rebuild(0, keys);
        }
    }

    /// Readies the table for one more entry with these `parts` and this `row`.
    #[inline(always)]
    fn make_room(&mut self, mut parts: Parts, row: &PackedRow, keys: &Keys) {
        parts |= match row.serial == self.fitting_serial {
            true => Parts::from(row.fields[0] != self.agreed[0]),
            false => self.differing_fields(row),
        };
        if parts & !self.layout.parts != 0 || self.index.len() == self.index.capacity() {
            self.rebuild(parts, keys);
        }
    }

    /// The caller has to add them to the layout.
    fn differing_fields(&mut self, row: &PackedRow) -> Parts {
        if self.index.is_empty() {
            (self.agreed, self.fitting_serial) = (row.fields, u64::MAX);
        }
        if row.serial != 0 {
            self.fitting_serial = row.serial;
        }
        let differs = |field: usize| Parts::from(row.fields[field] != self.agreed[field]) << field;
        (0..FIELDS).map(differs).sum()
    }

    /// Moves the entries to buckets that also have these `parts`, with room for a quarter more.
    #[cold]
    fn rebuild(&mut self, parts: Parts, keys: &Keys) {
        let parts = parts | self.layout.parts;
        let words_of = |part| match part {
            INLINE => self.inline_words(),
            BOXED => size_of::<Option<V>>().div_ceil(size_of::<Word>()),
            _ => 1,
        };
        // Where each word of an old bucket goes. The parts keep their order, and none is lost.
        let (mut layout, mut targets, mut width) = (Layout::default(), vec![0], 1);
        for part in (0..=INLINE).rev().filter(|part| parts & 1 << part != 0) {
            layout.starts[part] = width as u8;
            if self.layout.parts & 1 << part != 0 {
                targets.extend(width..width + words_of(part));
            }
            width += words_of(part);
        }
        (layout.parts, layout.width) = (parts, width);
        let mut index = HashTable::with_capacity(self.index.len() * 5 / 4 + 8);
        let mut words = Box::<[Word]>::new_uninit_slice(index.num_buckets() * width);
        let first = words.as_mut_ptr().cast::<u64>();
        for bucket in self.iter() {
            let position =
                (index.insert_unique(keys.hash(bucket.key()), (), |()| 0)).bucket_index();
            // SAFETY: a new bucket has `width` words, and an old one a word for each target. The
            // values move, as the old words are freed without being dropped.
            unsafe {
                let start = first.add(position * width);
                if width != targets.len() {
                    layout.write_fields(start, &self.agreed);
                    (layout.part(start, LAST_USE)).inspect(|at| at.write(0));
                    (layout.part(start, BOXED)).inspect(|at| at.cast::<Option<V>>().write(None));
                    (layout.part(start, TAIL)).inspect(|at| at.write(0));
                }
                for (source, &target) in targets.iter().enumerate() {
                    (start.add(target)).copy_from_nonoverlapping(bucket.start.add(source), 1);
                }
            }
        }
        (self.index, self.words, self.layout) = (index, words, layout);
    }

    /// At least one, so that no two parts start alike.
    fn inline_words(&self) -> usize {
        let size = self.inline.as_ref().map_or(0, |inline| inline.size);
        size.div_ceil(size_of::<Word>()).max(1)
    }

    fn start_of(&self, position: usize) -> *mut u64 {
        let first = self.words.as_ptr().cast::<u64>().cast_mut();
        first.wrapping_add(position * self.layout.width)
    }

    /// The index must just have said that the bucket is full.
    #[inline]
    fn bucket(&self, position: usize) -> Bucket<'_, V> {
        let start = self.start_of(position);
        Bucket {
            of: self,
            position,
            start,
            // SAFETY: the words cover each of the index's buckets, and a full one has its head.
            head: unsafe { start.read() },
        }
    }
}

impl Layout {
    #[inline]
    fn part(&self, start: *mut u64, part: usize) -> Option<*mut u64> {
        let at = usize::from(self.starts[part]);
        (at != 0).then(|| start.wrapping_add(at))
    }

    /// # Safety
    ///
    /// `start` must be that of a bucket of this layout, which nothing else is using.
    #[inline]
    unsafe fn write_fields(&self, start: *mut u64, values: &[u64; FIELDS]) {
        let mut fields = self.parts & ((1 << FIELDS) - 1);
        while fields != 0 {
            let field = fields.trailing_zeros() as usize;
            // SAFETY: the layout has this field.
            unsafe { (start.add(self.starts[field].into())).write(values[field]) };
            fields &= fields - 1;
        }
    }
}

impl<V: BoxedValue> Drop for Buckets<V> {
    fn drop(&mut self) {
        self.clear(&mut Vec::new());
    }
}

/// A full bucket.
pub(super) struct Bucket<'a, V: BoxedValue> {
    of: &'a Buckets<V>,
    /// It holds until the table is next changed, other than by [`Buckets::remove`].
    pub(super) position: usize,
    start: *mut u64,
    head: u64,
}

impl<'a, V: BoxedValue> Bucket<'a, V> {
    #[inline]
    pub(super) fn key(&self) -> StoredKey {
        let tail = self.of.layout.part(self.start, TAIL);
        StoredKey {
            head: self.head & !FLAGS,
            // SAFETY: each part of a full bucket is initialized.
            tail: tail.map_or(0, |tail| unsafe { tail.read() }),
        }
    }

    #[inline]
    pub(super) fn inline(&self) -> Option<InlineRef<'a, V>> {
        // SAFETY: the flag says that the table has a type, and that the value is after the head.
        (self.head & flag::INLINE != 0).then(|| unsafe {
            (self.of.inline.as_ref().unwrap_unchecked()).value_at(self.start.add(1).cast())
        })
    }

    #[inline]
    pub(super) fn boxed(&self) -> Option<&'a V> {
        let place = self.of.layout.part(self.start, BOXED)?;
        // SAFETY: the part is initialized and aligned, and the table is borrowed.
        unsafe { &*place.cast::<Option<V>>() }.as_ref()
    }

    /// The value in the form in which it can leave the table.
    pub(super) fn value(&self) -> Option<V> {
        (self.boxed().cloned()).or_else(|| Some(self.inline()?.boxed()))
    }

    /// Whether `value` is known to be this entry's. One that is copied bit by bit never is.
    pub(super) fn holds(&self, value: &V) -> bool {
        self.value().is_some_and(|own| own.is_same_as(value))
    }

    /// The number of the entry's last use, if the store keeps that order.
    #[inline]
    pub(super) fn last_use(&self) -> Option<&'a AtomicU64> {
        let place = self.of.layout.part(self.start, LAST_USE)?;
        // SAFETY: the word is aligned and initialized, and only ever shared as an atomic.
        Some(unsafe { AtomicU64::from_ptr(place) })
    }
}

impl<V: BoxedValue> Fields for Bucket<'_, V> {
    #[inline]
    fn word(&self, at: usize) -> u64 {
        let own = self.of.layout.part(self.start, at);
        // SAFETY: each part of a full bucket is initialized.
        own.map_or(self.of.agreed[at], |word| unsafe { word.read() })
    }

    #[inline]
    fn flags(&self) -> u64 {
        self.head
    }
}
