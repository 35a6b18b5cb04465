//! Every change to a store. It happens under the writer lock, and runs none of the user's code.

use std::time::{Duration, Instant};

use super::ledger::Ledger;
use super::node::{Node, RecentTerms};
use super::order::Order;
use super::recency::Recency;
use super::table::{Address, Guard, Label, Slot, Table};
use super::{Evicted, Fit, Item, Written};
use crate::base::Timestamp;
use crate::base::packed::Packed;
use crate::driver::{Limits, Usage};

/// What the writer lock guards.
pub(super) struct Books {
    pub(super) limits: Limits,
    pub(super) ledger: Ledger,
    pub(super) order: Order,
    terms: RecentTerms,
    last_write: u64,
    pub(super) garbage: Garbage,
}

impl Books {
    pub(super) fn new() -> Self {
        Self {
            limits: Limits::NONE,
            ledger: Ledger::default(),
            order: Order::default(),
            terms: RecentTerms::default(),
            last_write: 0,
            garbage: Garbage::default(),
        }
    }
}

pub(super) struct Writer<'a, V> {
    pub(super) table: &'a Table<V>,
    pub(super) recency: &'a Recency,
    pub(super) books: &'a mut Books,
    pub(super) guard: &'a Guard<'a>,
}

impl<V: 'static> Writer<'_, V> {
    /// The slots that one write sweeps. With keys that never return, dead entries settle at
    /// about one in this many.
    const SWEEP_STEPS: usize = 8;

    /// Stores `item` and makes room for it. A value that is turned away is handed back, to be
    /// dropped outside the lock.
    pub(super) fn put(&mut self, key: &Packed, item: Item<V>) -> (Written, Option<V>) {
        if !item.hints.discard_at.is_never() {
            self.sweep(item.hints.now);
        }
        let old = self.table.get(key.as_ref(), self.guard);
        let replaced = old.map(|(label, _)| label.address);
        let fit = self.fit(item.size, replaced.map(|address| address.slot));
        if fit != Fit::Done {
            if let Some((label, _)) = old.filter(|(_, node)| !node.is_pinned()) {
                self.discard(label.address.slot);
            }
            return (
                Written {
                    fit,
                    evicted: Evicted::new(),
                },
                Some(item.value),
            );
        }
        let slot = self.place(key, replaced, item);
        let evicted = match self.books.limits.target(self.books.ledger.usage()) {
            Some(target) => self.discard_to(target, Some(slot)),
            None => Evicted::new(),
        };
        (Written { fit, evicted }, None)
    }

    /// Stores `item`, whatever the limits.
    pub(super) fn place(&mut self, key: &Packed, replaced: Option<Address>, item: Item<V>) -> Slot {
        let Item {
            value,
            meta,
            size,
            hints,
        } = item;
        let books = &mut *self.books;
        let address = match replaced {
            Some(address) => {
                books.garbage.add(books.ledger.size(address.slot));
                address
            }
            None => {
                books.garbage.note_new_entry();
                books.ledger.open(self.table.hash(key.as_ref()))
            }
        };
        let slot = address.slot;
        books
            .ledger
            .record(slot, size, meta.dirty, hints.discard_at);
        books.last_write = self.recency.record_write(slot, books.last_write);
        books.order.set_rank(slot, hints.rank);
        if meta.dirty {
            books.order.withdraw(slot);
        } else {
            books.order.enter(slot, self.recency);
        }
        let node = Node::new(value, &meta, hints.discard_at, &mut books.terms);
        let key = key.clone();
        self.table.insert(Label { key, address }, node, self.guard);
        slot
    }

    pub(super) fn address_of(&self, key: &Packed) -> Option<Address> {
        let (label, _) = self.table.get(key.as_ref(), self.guard)?;
        Some(label.address)
    }

    pub(super) fn remove(&mut self, key: &Packed) {
        if let Some(address) = self.address_of(key) {
            self.discard(address.slot);
            self.books.garbage.hurry();
        }
    }

    /// Removes the unpinned entries that `is_doomed` picks, and returns how many.
    pub(super) fn remove_where(&mut self, is_doomed: impl Fn(&Packed, &Node<V>) -> bool) -> u64 {
        let mut removed = 0;
        for (label, node) in self.table.entries(self.guard) {
            if !node.is_pinned() && is_doomed(&label.key, node) {
                self.discard(label.address.slot);
                removed += 1;
            }
        }
        if self.books.ledger.usage().entries == 0 {
            self.books.ledger = Ledger::default();
            self.books.order = Order::default();
        }
        self.books.garbage.hurry();
        removed
    }

    pub(super) fn discard_to(&mut self, target: Usage, spare: Option<Slot>) -> Evicted {
        let spare = spare.filter(|&slot| self.books.order.withdraw(slot));
        let mut evicted = Evicted::new();
        while !self.books.ledger.usage().is_within(target)
            && let Some(slot) = self.books.order.first(self.recency)
        {
            let size = self.books.ledger.size(slot);
            evicted.extend(self.discard(slot).map(|key| (key.clone(), size)));
        }
        if let Some(slot) = spare {
            self.books.order.enter(slot, self.recency);
        }
        evicted
    }

    /// Looks at a few slots, and removes the entries whose discard time has come.
    pub(super) fn sweep(&mut self, now: Timestamp) {
        for _ in 0..Self::SWEEP_STEPS {
            let ledger = &mut self.books.ledger;
            if let Some(slot) = ledger.step_sweep(now)
                && let Some((_, node)) = self.table.at(ledger.address(slot), self.guard)
            {
                let discard_at = node.discard_at();
                if discard_at <= now {
                    self.discard(slot);
                } else {
                    ledger.set_due(slot, discard_at);
                }
            }
        }
    }

    fn fit(&self, size: u64, replaced: Option<Slot>) -> Fit {
        let Books { limits, ledger, .. } = &*self.books;
        if !limits.admits(size) {
            return Fit::TooLarge;
        }
        if ledger
            .least_usage_with(size, replaced)
            .is_within(limits.max)
        {
            return Fit::Done;
        }
        let others = ledger.pinned().filter(|&slot| Some(slot) != replaced);
        let entries = others.filter_map(|slot| self.table.at(ledger.address(slot), self.guard));
        Fit::Blocked(entries.map(|(label, _)| label.key.clone()).collect())
    }

    /// Removes the entry in `slot`, and returns its key.
    fn discard(&mut self, slot: Slot) -> Option<&Packed> {
        let Books {
            ledger,
            order,
            garbage,
            ..
        } = &mut *self.books;
        let address = ledger.address(slot);
        garbage.add(ledger.size(slot));
        ledger.close(slot);
        order.withdraw(slot);
        self.table
            .remove(address, self.guard)
            .map(|label| &label.key)
    }
}

/// Decides when to free the values that have left the table.
///
/// Freeing must first synchronize with every reader, which costs a system call, so the table
/// waits for a few dozen values. That is too long for values that are large or that come slowly.
#[derive(Default)]
pub(super) struct Garbage {
    bytes: u64,
    new_entries: u32,
    has_grown: bool,
    is_urgent: bool,
    freed_at: Option<Instant>,
}

impl Garbage {
    const MAX_BYTES: u64 = 64 * 1024;
    const MAX_NEW_ENTRIES: u32 = 4096;
    /// Sizes are not always known, but no large value is made in less time than this.
    const BURST: Duration = Duration::from_micros(100);

    fn add(&mut self, size: u64) {
        self.bytes = self.bytes.saturating_add(size);
        self.has_grown = true;
    }

    /// A table that grows leaves its old buckets behind, even if no value is ever removed.
    fn note_new_entry(&mut self) {
        self.new_entries += 1;
        self.is_urgent |= self.new_entries >= Self::MAX_NEW_ENTRIES;
    }

    /// The user asked for the removal, and may be waiting for what the values hold.
    pub(super) fn hurry(&mut self) {
        self.is_urgent = true;
    }

    /// Whether to free now. Asked once after each change.
    pub(super) fn take_turn(&mut self) -> bool {
        if !std::mem::take(&mut self.has_grown) && !self.is_urgent {
            return false;
        }
        let now = Instant::now();
        let is_due = self.is_urgent
            || self.bytes >= Self::MAX_BYTES
            || self.freed_at.is_none_or(|then| now - then >= Self::BURST);
        if is_due {
            *self = Self {
                freed_at: Some(now),
                ..Self::default()
            };
        }
        is_due
    }
}
