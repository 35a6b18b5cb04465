//! Every change to a store. It happens under the writer lock, and runs none of the user's code.

use super::garbage::Garbage;
use super::ledger::Ledger;
use super::node::{Node, RecentTerms};
use super::order::Order;
use super::recency::Recency;
use super::table::{Draft, Slot, Table};
use super::{Evicted, Fit, Item, Written};
use crate::base::Timestamp;
use crate::base::packed::Packed;
use crate::driver::{Limits, Usage};

/// What the writer lock guards. It changes often, so it shares no cache line with what hits read.
#[repr(align(64))]
pub(super) struct Books<V> {
    pub(super) draft: Draft<V>,
    pub(super) limits: Limits,
    pub(super) ledger: Ledger,
    pub(super) order: Order,
    pub(super) garbage: Garbage,
    terms: RecentTerms,
    last_write: u64,
}

impl<V> Books<V> {
    pub(super) fn new(draft: Draft<V>) -> Self {
        Self {
            draft,
            limits: Limits::NONE,
            ledger: Ledger::default(),
            order: Order::default(),
            garbage: Garbage::default(),
            terms: RecentTerms::default(),
            last_write: 0,
        }
    }
}

pub(super) struct Writer<'a, V> {
    pub(super) table: &'a Table<V>,
    pub(super) recency: &'a Recency,
    pub(super) books: &'a mut Books<V>,
}

impl<V: Send + Sync + 'static> Writer<'_, V> {
    /// The slots that one write sweeps. With keys that never return, dead entries settle at
    /// about one in this many.
    const SWEEP_STEPS: usize = 8;

    /// Stores `item` and makes room for it. A value that is turned away is handed back, to be
    /// dropped outside the lock.
    pub(super) fn put(&mut self, key: &Packed, item: Item<V>) -> (Written, Option<V>) {
        if !item.hints.discard_at.is_never() {
            self.sweep(item.hints.now);
        }
        let old = self
            .find(key)
            .map(|node| (node.address.slot, node.is_pinned()));
        let replaced = old.map(|(slot, _)| slot);
        let fit = self.fit(item.size, replaced);
        if fit != Fit::Done {
            if let Some((slot, false)) = old {
                self.discard(slot);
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

    /// Stores `item`, whatever the limits. `replaced` is the slot that `key` has, if any.
    pub(super) fn place(&mut self, key: &Packed, replaced: Option<Slot>, item: Item<V>) -> Slot {
        let books = &mut *self.books;
        let slot = replaced.unwrap_or_else(|| books.ledger.open(self.table.hash(key.as_ref())));
        books.garbage.add(books.ledger.size(slot));
        books
            .ledger
            .record(slot, item.size, item.meta.dirty, item.hints.discard_at);
        books.last_write = self.recency.record_write(slot, books.last_write);
        books.order.set_rank(slot, item.hints.rank);
        if item.meta.dirty {
            books.order.withdraw(slot);
        } else {
            books.order.enter(slot, self.recency);
        }
        let node = Node::new(
            key.clone(),
            books.ledger.address(slot),
            item,
            &mut books.terms,
        );
        self.table.insert(node, &mut books.draft);
        slot
    }

    pub(super) fn slot_of(&self, key: &Packed) -> Option<Slot> {
        self.find(key).map(|node| node.address.slot)
    }

    pub(super) fn node_in(&self, slot: Slot) -> Option<&Node<V>> {
        self.table
            .at(self.books.ledger.address(slot), &self.books.draft)
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &Node<V>> {
        self.table.nodes(&self.books.draft)
    }

    pub(super) fn remove(&mut self, key: &Packed) {
        if let Some(slot) = self.slot_of(key) {
            self.discard(slot);
            self.books.garbage.hurry();
        }
    }

    /// Removes the unpinned entries that `is_doomed` picks, and returns how many.
    pub(super) fn remove_where(&mut self, is_doomed: impl Fn(&Node<V>) -> bool) -> u64 {
        let doomed = self
            .nodes()
            .filter(|node| !node.is_pinned() && is_doomed(node));
        let slots: Vec<_> = doomed.map(|node| node.address.slot).collect();
        for &slot in &slots {
            self.discard(slot);
        }
        self.table.shrink_if_empty(&mut self.books.draft);
        if self.books.ledger.usage().entries == 0 {
            self.books.ledger = Ledger::default();
            self.books.order = Order::default();
        }
        self.books.garbage.hurry();
        slots.len() as u64
    }

    pub(super) fn discard_to(&mut self, target: Usage, spare: Option<Slot>) -> Evicted {
        let spare = spare.filter(|&slot| self.books.order.withdraw(slot));
        let mut evicted = Evicted::new();
        while !self.books.ledger.usage().is_within(target)
            && let Some(slot) = self.books.order.first(self.recency)
        {
            let size = self.books.ledger.size(slot);
            if let Some(node) = self.discard(slot) {
                evicted.push((node.key.clone(), size));
            }
        }
        if let Some(slot) = spare {
            self.books.order.enter(slot, self.recency);
        }
        evicted
    }

    /// Looks at a few slots, and removes the entries whose discard time has come.
    pub(super) fn sweep(&mut self, now: Timestamp) {
        for _ in 0..Self::SWEEP_STEPS {
            if let Some(slot) = self.books.ledger.step_sweep(now)
                && let Some(discard_at) = self.node_in(slot).map(Node::discard_at)
            {
                if discard_at <= now {
                    self.discard(slot);
                } else {
                    self.books.ledger.set_due(slot, discard_at);
                }
            }
        }
    }

    fn find(&self, key: &Packed) -> Option<&Node<V>> {
        self.table.lookup(key.as_ref(), &self.books.draft)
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
        let nodes = others.filter_map(|slot| self.node_in(slot));
        Fit::Blocked(nodes.map(|node| node.key.clone()).collect())
    }

    fn discard(&mut self, slot: Slot) -> Option<&Node<V>> {
        let books = &mut *self.books;
        let address = books.ledger.address(slot);
        books.garbage.add(books.ledger.size(slot));
        books.ledger.close(slot);
        books.order.withdraw(slot);
        self.table.remove(address, &mut books.draft)
    }
}
