//! What writers know about each slot: its size, whether it is pinned, and when to sweep it.

use std::collections::BTreeSet;

use super::table::{Address, Slot};
use crate::base::Timestamp;
use crate::driver::Usage;

#[derive(Default)]
pub(super) struct Ledger {
    rows: Vec<Row>,
    vacant: Vec<Slot>,
    pinned: BTreeSet<Slot>,
    /// Wide, because a weigher may return any `u64`.
    bytes: u128,
    pinned_bytes: u128,
    sweep_cursor: usize,
}

#[derive(Clone, Copy)]
struct Row {
    size: u64,
    hash: u32,
    /// No later than the entry's discard time. A sweep passes over the rest without a lookup.
    due: Second,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Second(u32);

impl Second {
    const NEVER: Self = Self(u32::MAX);

    fn of(time: Timestamp) -> Self {
        if time.is_never() {
            return Self::NEVER;
        }
        Self((time.0 / 1_000_000_000).min(u64::from(u32::MAX - 1)) as u32)
    }
}

impl Row {
    const BLANK: Self = Self {
        size: 0,
        hash: 0,
        due: Second::NEVER,
    };
}

impl Ledger {
    /// A slot for a new entry, as yet of no size.
    pub(super) fn open(&mut self, hash: u32) -> Slot {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.rows.push(Row::BLANK);
            Slot::try_from(self.rows.len() - 1).expect("memory runs out before the slots do")
        });
        self.rows[slot as usize].hash = hash;
        slot
    }

    pub(super) fn close(&mut self, slot: Slot) {
        self.record(slot, 0, false, Timestamp::NEVER);
        self.vacant.push(slot);
    }

    pub(super) fn record(&mut self, slot: Slot, size: u64, is_pinned: bool, discard_at: Timestamp) {
        let old_size = std::mem::replace(&mut self.rows[slot as usize].size, size);
        self.bytes = self.bytes - u128::from(old_size) + u128::from(size);
        if self.pinned.remove(&slot) {
            self.pinned_bytes -= u128::from(old_size);
        }
        if is_pinned {
            self.pinned.insert(slot);
            self.pinned_bytes += u128::from(size);
        }
        self.set_due(
            slot,
            if is_pinned {
                Timestamp::NEVER
            } else {
                discard_at
            },
        );
    }

    pub(super) fn set_due(&mut self, slot: Slot, discard_at: Timestamp) {
        self.rows[slot as usize].due = Second::of(discard_at);
    }

    pub(super) fn address(&self, slot: Slot) -> Address {
        let hash = self.rows[slot as usize].hash;
        Address { hash, slot }
    }

    pub(super) fn size(&self, slot: Slot) -> u64 {
        self.rows[slot as usize].size
    }

    pub(super) fn usage(&self) -> Usage {
        usage(self.bytes, self.rows.len() - self.vacant.len())
    }

    pub(super) fn pinned(&self) -> impl Iterator<Item = Slot> {
        self.pinned.iter().copied()
    }

    /// What would be left if an entry of `size` replaced the one in `replaced`, and every other
    /// entry that is not pinned were discarded.
    pub(super) fn least_usage_with(&self, size: u64, replaced: Option<Slot>) -> Usage {
        let (bytes, entries) = (self.pinned_bytes + u128::from(size), self.pinned.len() + 1);
        match replaced.filter(|slot| self.pinned.contains(slot)) {
            Some(slot) => usage(bytes - u128::from(self.size(slot)), entries - 1),
            None => usage(bytes, entries),
        }
    }

    /// Moves the sweep on by one slot, and returns that slot if it may be due. It is not pinned.
    pub(super) fn step_sweep(&mut self, now: Timestamp) -> Option<Slot> {
        self.sweep_cursor += 1;
        if self.sweep_cursor >= self.rows.len() {
            self.sweep_cursor = 0;
        }
        let due = self.rows.get(self.sweep_cursor)?.due;
        (due != Second::NEVER && due <= Second::of(now)).then_some(self.sweep_cursor as Slot)
    }
}

fn usage(bytes: u128, entries: usize) -> Usage {
    Usage::new(bytes.try_into().unwrap_or(u64::MAX), entries as u64)
}
