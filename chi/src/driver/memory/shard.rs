//! The entries of one shard, as columns by slot. No code of the user's runs here.
//!
//! A cell of `inline` is full exactly when its slot has the flag `INLINE`.
#![allow(unsafe_code)]

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering};

use super::column::Column;
use super::inline::{CellRef, Cells, InlineType};
use super::slots::{Slots, flag};
use super::usage::Account;
use super::{BoxedValue, Row, Size, Slot};
use crate::base::Timestamp;

/// Values that have left a table, to be dropped once no lock is held.
pub(super) type Garbage<V> = Vec<V>;

/// What a table knows of the function whose entries it holds.
pub(crate) struct Specialty<V: BoxedValue> {
    pub(crate) inline: Option<InlineType<V>>,
    /// The terms under which the expiry time alone decides a hit.
    pub(crate) usual: V::Terms,
    /// The row of each computed value, if no option makes them differ. It never expires.
    pub(crate) row: Option<Row<V::Terms>>,
}

/// A value to store.
pub(crate) enum Incoming<'a, V> {
    /// Of the table's inline type.
    Native(&'a dyn Any),
    Boxed(V),
}

/// A stored value.
pub(crate) enum ValueRef<'a, V> {
    Inline(CellRef<'a>),
    Boxed(&'a V),
}

/// The fields that a hit reads come first.
#[repr(C)]
pub(super) struct Shard<V: BoxedValue> {
    /// When each entry was last used. It is empty where nothing needs that order.
    stamps: Vec<AtomicU64>,
    inline: Cells<V>,
    pub(super) slots: Slots,
    expires_at: Column<Timestamp>,
    boxed: Vec<Option<V>>,
    /// From creation to expiry, which most entries agree on.
    lifetime: Column<u64>,
    /// From expiry to the discard time, or `u64::MAX` for never.
    grace: Column<u64>,
    rank: Column<u64>,
    size: Column<Size>,
    terms: Column<V::Terms>,
    usual: Option<V::Terms>,
    /// The row of every entry, for as long as they all have the function's own.
    common_row: Option<Row<V::Terms>>,
    /// Who has marked the slot.
    pub(super) markers: Column<u64>,
    pub(super) marks_made: u8,
    /// The length of the prefix that the keys share.
    prefix_len: u64,
    pub(super) account: Account,
    /// As much of `account` as the store's total includes.
    pub(super) counted: Account,
    sweep_cursor: Slot,
    /// Counts the values that [`put`](Self::put) has stored, to tell inline ones with equal rows apart.
    pub(super) values_put: u32,
}

impl<V: BoxedValue> Shard<V> {
    /// The slots that one write sweeps. With keys that never return, dead entries settle at
    /// about one in this many.
    const SWEEP_STEPS: Slot = 8;

    pub(super) fn new(slots: Slots, prefix_len: usize, specialty: Option<&Specialty<V>>) -> Self {
        let mut shard = Self {
            stamps: Vec::new(),
            inline: Cells::new(None),
            slots,
            expires_at: Column::new(),
            boxed: Vec::new(),
            lifetime: Column::new(),
            grace: Column::new(),
            rank: Column::new(),
            size: Column::new(),
            terms: Column::new(),
            usual: None,
            common_row: None,
            markers: Column::new(),
            marks_made: 0,
            prefix_len: prefix_len as u64,
            account: Account::default(),
            counted: Account::default(),
            sweep_cursor: 0,
            values_put: 0,
        };
        specialty
            .iter()
            .for_each(|specialty| shard.specialize(specialty));
        shard
    }

    pub(super) fn specialize(&mut self, specialty: &Specialty<V>) {
        self.usual.get_or_insert(specialty.usual);
        if let Some(row) = specialty.row.filter(|_| self.slots.end() == 0) {
            self.set_row(0, &row);
            self.common_row = Some(row);
        }
        specialty
            .inline
            .iter()
            .cloned()
            .for_each(|kind| self.inline.set_type(kind));
    }

    /// The slots that hold an entry, with their flags.
    #[inline]
    pub(super) fn entries(&self) -> impl Iterator<Item = (Slot, u8)> {
        let all = (0..self.slots.end()).map(|slot| (slot, self.slots.flags(slot)));
        all.filter(|(_, flags)| flags & flag::FULL != 0)
    }

    /// The value in a slot that has just been found to have these `flags`.
    ///
    /// # Safety
    ///
    /// The flags must be the slot's own.
    #[inline(always)]
    pub(super) unsafe fn value(&self, slot: Slot, flags: u8) -> Option<ValueRef<'_, V>> {
        if flags & flag::INLINE != 0 {
            // SAFETY: the flag says that the cell is full.
            return Some(ValueRef::Inline(unsafe { self.inline.get(slot) }?));
        }
        Some(ValueRef::Boxed(self.boxed.get(slot as usize)?.as_ref()?))
    }

    /// The value in the form in which it can leave the table.
    pub(super) fn boxed_value(&self, slot: Slot) -> Option<V> {
        if self.slots.flags(slot) & flag::INLINE != 0 {
            // SAFETY: the flag says that the cell is full.
            return unsafe { self.inline.boxed(slot) };
        }
        self.boxed.get(slot as usize)?.clone()
    }

    /// Whether the slot still has this `row` and `value`. An inline value has only its row to go by.
    pub(super) fn holds(&self, slot: Slot, row: &Row<V::Terms>, value: &V) -> bool {
        let boxed = self.boxed.get(slot as usize).and_then(Option::as_ref);
        self.row(slot) == *row && boxed.is_none_or(|boxed| boxed.is_same_as(value))
    }

    /// What is known of the entry in `slot`.
    #[inline]
    pub(super) fn row(&self, slot: Slot) -> Row<V::Terms> {
        let expires_at = self.expires_at(slot);
        Row {
            created_at: Timestamp(expires_at.0.wrapping_sub(self.lifetime.get(slot))),
            expires_at,
            discard_at: self.discard_at(slot),
            rank: self.rank.get(slot),
            is_pinned: self.slots.flags(slot) & flag::PINNED != 0,
            size: self.size.get(slot),
            terms: self.terms.get(slot),
        }
    }

    #[inline(always)]
    pub(super) fn expires_at(&self, slot: Slot) -> Timestamp {
        self.expires_at.get(slot)
    }

    #[inline]
    fn discard_at(&self, slot: Slot) -> Timestamp {
        Timestamp(self.expires_at(slot).0.saturating_add(self.grace.get(slot)))
    }

    /// What an entry of `size` counts for under the key in `slot`.
    #[inline(always)]
    pub(super) fn bytes(&self, slot: Slot, size: Size) -> u64 {
        size.with_key(|| self.prefix_len + self.slots.key_len(slot) as u64)
    }

    #[inline(always)]
    pub(super) fn bytes_held(&self, slot: Slot) -> u64 {
        self.bytes(slot, self.size.get(slot))
    }

    #[inline(always)]
    pub(super) fn stamp(&self, slot: Slot) -> Option<&AtomicU64> {
        self.stamps.get(slot as usize)
    }

    #[inline]
    pub(super) fn set_stamp(&mut self, slot: Slot, stamp: u64) {
        if self.stamps.len() <= slot as usize {
            self.add_stamps();
        }
        *self.stamps[slot as usize].get_mut() = stamp;
    }

    /// Gives each slot a stamp. Entries that had none count as older than all others.
    pub(super) fn add_stamps(&mut self) {
        (self.stamps).resize_with(self.slots.end() as usize, AtomicU64::default);
    }

    /// The lowest is discarded first: the rank, and then the last use.
    #[inline(always)]
    pub(super) fn priority(&self, slot: Slot) -> u128 {
        let last_use = self
            .stamp(slot)
            .map_or(0, |stamp| stamp.load(Ordering::Relaxed));
        u128::from(self.rank.get(slot)) << 64 | u128::from(last_use)
    }

    /// Shows `visit` each unpinned entry whose priority is below `bound`.
    #[inline]
    pub(super) fn each_below(&self, bound: u128, mut visit: impl FnMut(Slot, u128)) {
        let mut visit = |slot| {
            let flags = self.slots.flags(slot);
            if flags & flag::FULL != 0 && flags & flag::PINNED == 0 && self.priority(slot) < bound {
                visit(slot, self.priority(slot));
            }
        };
        let mut unseen = 0..self.slots.end();
        // Most entries can be passed over by their stamp alone.
        if self.rank.uniform() == Some((bound >> 64) as u64) {
            let stamps = (0..).zip(&self.stamps);
            stamps
                .filter(|(_, stamp)| stamp.load(Ordering::Relaxed) < bound as u64)
                .for_each(|(slot, _)| visit(slot));
            unseen.start = self.stamps.len() as Slot;
        }
        unseen.for_each(visit);
    }

    /// Stores an entry in place of any other. With no `value`, the slot keeps the one that it has.
    /// Returns the bytes that it counts for.
    #[inline]
    pub(super) fn put(
        &mut self,
        slot: Slot,
        row: &Row<V::Terms>,
        value: Option<Incoming<'_, V>>,
        garbage: &mut Garbage<V>,
    ) -> u64 {
        let old = self.slots.flags(slot);
        if old & flag::FULL != 0 {
            self.account
                .subtract(self.bytes_held(slot), old & flag::PINNED != 0);
        }
        let place = match value {
            Some(value) => {
                self.empty(slot, old, garbage);
                self.values_put = self.values_put.wrapping_add(1);
                let inline = match &value {
                    Incoming::Boxed(boxed) => boxed.as_native(),
                    Incoming::Native(_) => None,
                };
                match (
                    inline.is_some_and(|native| self.inline.write(slot, native)),
                    value,
                ) {
                    (true, Incoming::Boxed(spare)) => {
                        garbage.push(spare);
                        flag::INLINE
                    }
                    (_, value) => self.fill(slot, value),
                }
            }
            None => old & flag::FULL,
        };
        let when = |is_so: bool, flag: u8| if is_so { flag } else { 0 };
        let flags = place
            | when(row.is_pinned, flag::PINNED)
            | when(!row.expires_at.is_never(), flag::EXPIRES)
            | when(self.usual != Some(row.terms), flag::UNUSUAL);
        self.slots.change_flags(slot, flag::OF_THE_ENTRY, flags);
        if self.common_row != Some(*row) {
            self.common_row = None;
            self.set_row(slot, row);
        }
        let bytes = self.bytes(slot, row.size);
        self.account.add(bytes, row.is_pinned);
        bytes
    }

    fn set_row(&mut self, slot: Slot, row: &Row<V::Terms>) {
        let grace = match row.discard_at {
            Timestamp::NEVER => u64::MAX,
            at => at.0.saturating_sub(row.expires_at.0),
        };
        self.expires_at.set(slot, row.expires_at);
        self.lifetime
            .set(slot, row.expires_at.0.wrapping_sub(row.created_at.0));
        self.grace.set(slot, grace);
        self.rank.set(slot, row.rank);
        self.size.set(slot, row.size);
        self.terms.set(slot, row.terms);
    }

    /// Whether [`put_common`](Self::put_common) can fill this slot.
    #[inline(always)]
    pub(super) fn takes_common(&self, slot: Slot) -> bool {
        self.common_row.is_some() && self.slots.flags(slot) == flag::MARKED
    }

    /// Fills a marked slot with an entry that has the common row, which touches no other column.
    #[inline(always)]
    pub(super) fn put_common(&mut self, slot: Slot, value: Incoming<'_, V>) -> u64 {
        let place = self.fill(slot, value);
        self.slots.change_flags(slot, flag::MARKED, place);
        let bytes = self.bytes_held(slot);
        self.account.add(bytes, false);
        bytes
    }

    /// Returns the flag for where the value went.
    #[inline(always)]
    fn fill(&mut self, slot: Slot, value: Incoming<'_, V>) -> u8 {
        match value {
            Incoming::Native(native) => {
                let is_written = self.inline.write(slot, native);
                assert!(is_written, "a table has one function, and so one type");
                flag::INLINE
            }
            Incoming::Boxed(boxed) => {
                self.fill_box(slot, boxed);
                flag::BOXED
            }
        }
    }

    fn fill_box(&mut self, slot: Slot, boxed: V) {
        if self.boxed.len() <= slot as usize {
            self.boxed.resize(slot as usize + 1, None);
        }
        self.boxed[slot as usize] = Some(boxed);
    }

    /// Takes the value out of a slot whose `flags` the caller is about to change.
    #[inline]
    fn empty(&mut self, slot: Slot, flags: u8, garbage: &mut Garbage<V>) {
        let value = if flags & flag::INLINE != 0 {
            // SAFETY: the flag says that the cell is full, and the caller replaces the flag.
            unsafe { self.inline.take(slot) }
        } else if flags & flag::BOXED != 0 {
            self.boxed[slot as usize].take()
        } else {
            None
        };
        if let Some(value) = value {
            garbage.push(value);
        }
    }

    /// Removes the slot's entry, if it has one. A mark stays.
    #[inline]
    pub(super) fn remove(&mut self, slot: Slot, garbage: &mut Garbage<V>) {
        let flags = self.slots.flags(slot);
        if flags & flag::FULL != 0 {
            self.account
                .subtract(self.bytes_held(slot), flags & flag::PINNED != 0);
            self.empty(slot, flags, garbage);
        }
        self.slots.change_flags(slot, flag::OF_THE_ENTRY, 0);
    }

    /// Looks at a few slots, and removes the entries whose discard time has come.
    pub(super) fn sweep(&mut self, now: Timestamp, spare: Option<Slot>, garbage: &mut Garbage<V>) {
        for _ in 0..Self::SWEEP_STEPS.min(self.slots.end()) {
            let next = self.sweep_cursor + 1;
            let slot = if next < self.slots.end() { next } else { 0 };
            self.sweep_cursor = slot;
            if self.slots.flags(slot) & (flag::EXPIRES | flag::PINNED) == flag::EXPIRES
                && self.discard_at(slot) <= now
                && spare != Some(slot)
            {
                self.remove(slot, garbage);
            }
        }
    }
}

impl<V: BoxedValue> Drop for Shard<V> {
    fn drop(&mut self) {
        for slot in 0..self.slots.end() {
            if self.slots.flags(slot) & flag::INLINE != 0 {
                // SAFETY: the flag says that the cell is full, and nothing reads it again.
                drop(unsafe { self.inline.take(slot) });
            }
        }
    }
}
