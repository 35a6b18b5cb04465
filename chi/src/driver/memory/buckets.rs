//! A fixed array of hash buckets that one thread writes while others read.
//!
//! A bucket is one cache line: seven pointers and a byte of each one's hash. A lookup compares
//! all seven bytes at once, so it rarely meets a branch that it cannot predict. An entry never
//! moves. One that finds its bucket full goes to a later one and is counted in each that it
//! passed, so removal leaves no tombstone. The pointers are never followed here.

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};

const LANES: usize = 7;
const LINE: usize = 64;
/// One, in the top byte of a bucket's `tags`.
const PASSED: u64 = 1 << 56;
const LOW_BITS: u64 = 0x0001_0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;

pub(super) struct Buckets<T> {
    /// The first line boundary in `allocation`.
    first: NonNull<Bucket<T>>,
    /// The number of buckets, a power of two, less one.
    mask: usize,
    allocation: NonNull<u8>,
}

#[repr(C, align(64))]
struct Bucket<T> {
    /// A byte for each lane, zero if it is empty. Then the number of entries that passed, which
    /// sticks at 255.
    tags: AtomicU64,
    lanes: [AtomicPtr<T>; LANES],
}

#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) bucket: usize,
    lane: usize,
}

// SAFETY: it owns its allocation, which holds nothing but atomics.
#[allow(unsafe_code)]
unsafe impl<T> Send for Buckets<T> {}

impl<T> Buckets<T> {
    /// Aligned by hand, because only then does the allocator hand over untouched pages instead
    /// of pausing to clear them.
    #[allow(unsafe_code)]
    pub(super) fn new(count: usize) -> Self {
        const { assert!(size_of::<Bucket<T>>() == LINE) };
        assert!(count.is_power_of_two());
        let layout = Self::layout(count);
        // SAFETY: the layout's size is not zero.
        let allocation = NonNull::new(unsafe { alloc::alloc_zeroed(layout) })
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the offset is less than the one spare line.
        let first = unsafe { allocation.add(allocation.addr().get().wrapping_neg() % LINE) };
        Self {
            first: first.cast(),
            mask: count - 1,
            allocation,
        }
    }

    fn layout(count: usize) -> Layout {
        Layout::array::<[u8; LINE]>(count + 1).expect("memory runs out before addresses do")
    }

    pub(super) fn count(&self) -> usize {
        self.mask + 1
    }

    /// The first pointer stored under `hash` that `is_match` accepts. It is never shown null.
    #[inline(always)]
    pub(super) fn find(
        &self,
        hash: u32,
        is_match: impl Fn(*mut T) -> bool,
    ) -> Option<(Position, *mut T)> {
        let wanted = tag(hash) * LOW_BITS;
        let mut index = hash as usize & self.mask;
        let mut step = 0;
        loop {
            let bucket = self.bucket(index);
            let tags = bucket.tags.load(Acquire);
            let mut candidates = zero_bytes(tags ^ wanted);
            while candidates != 0 {
                let lane = candidates.trailing_zeros() as usize / 8;
                let pointer = bucket.lanes.get(lane)?.load(Acquire);
                if !pointer.is_null() && is_match(pointer) {
                    return Some((
                        Position {
                            bucket: index,
                            lane,
                        },
                        pointer,
                    ));
                }
                candidates &= candidates - 1;
            }
            if tags < PASSED || step == self.mask {
                return None;
            }
            step += 1;
            index = (index + step) & self.mask;
        }
    }

    /// Adds `pointer`. There must be room.
    pub(super) fn insert(&self, hash: u32, pointer: *mut T) -> Position {
        for index in self.probe(hash) {
            let bucket = self.bucket(index);
            let tags = bucket.tags.load(Relaxed);
            let empty = !tags & HIGH_BITS;
            if empty != 0 {
                let lane = empty.trailing_zeros() as usize / 8;
                bucket.lanes[lane].store(pointer, Release);
                bucket.tags.store(tags | tag(hash) << (lane * 8), Release);
                return Position {
                    bucket: index,
                    lane,
                };
            }
            bucket
                .tags
                .store(tags.checked_add(PASSED).unwrap_or(tags), Release);
        }
        unreachable!("a table grows before it is full");
    }

    pub(super) fn replace(&self, at: Position, pointer: *mut T) {
        self.bucket(at.bucket).lanes[at.lane].store(pointer, Release);
    }

    pub(super) fn remove(&self, hash: u32, at: Position) {
        self.replace(at, ptr::null_mut());
        let tags = &self.bucket(at.bucket).tags;
        tags.store(tags.load(Relaxed) & !(0xff << (at.lane * 8)), Release);
        for index in self.probe(hash).take_while(|&index| index != at.bucket) {
            let tags = &self.bucket(index).tags;
            let before = tags.load(Relaxed);
            if before / PASSED < u8::MAX.into() {
                tags.store(before - PASSED, Release);
            }
        }
    }

    pub(super) fn pointers_in(&self, bucket: usize) -> impl Iterator<Item = *mut T> {
        let lanes = self.bucket(bucket).lanes.iter();
        lanes
            .map(|lane| lane.load(Acquire))
            .filter(|pointer| !pointer.is_null())
    }

    /// The buckets in the order that `find` tries them. Growing steps reach each one once.
    fn probe(&self, hash: u32) -> impl Iterator<Item = usize> {
        (0..=self.mask).scan(hash as usize, |index, step| {
            *index = index.wrapping_add(step) & self.mask;
            Some(*index)
        })
    }

    #[inline(always)]
    #[allow(unsafe_code)]
    fn bucket(&self, index: usize) -> &Bucket<T> {
        // SAFETY: `mask + 1` aligned buckets start at `first`, and zeros are a valid bucket.
        unsafe { self.first.add(index & self.mask).as_ref() }
    }
}

impl<T> Drop for Buckets<T> {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // SAFETY: `new` allocated it with this layout.
        unsafe { alloc::dealloc(self.allocation.as_ptr(), Self::layout(self.count())) };
    }
}

/// The bits of a hash that the choice of bucket uses last, and a set bit for "occupied".
#[inline(always)]
fn tag(hash: u32) -> u64 {
    u64::from(hash >> 25 | 0x80)
}

/// The high bit of each lane's byte that is zero, and now and then of one above such a byte.
#[inline(always)]
fn zero_bytes(word: u64) -> u64 {
    word.wrapping_sub(LOW_BITS) & !word & HIGH_BITS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_with_one_hash_fill_every_bucket_and_are_still_told_apart() {
        let buckets = Buckets::<u8>::new(64);
        let entries = || (1..=64 * LANES).map(ptr::without_provenance_mut::<u8>);
        let find = |entry| buckets.find(5, |other| other == entry);
        for entry in entries() {
            buckets.insert(5, entry);
        }
        for entry in entries() {
            buckets.remove(5, find(entry).unwrap().0);
            assert!(find(entry).is_none());
        }
    }
}
