//! A change to a store: keeping within its limits, and dropping what leaves with no lock held.

use parking_lot::MutexGuard;

use super::lock::LockGuard;
use super::shard::{Garbage, Incoming, Shard};
use super::slots::flag;
use super::table::{ShardId, Table};
use super::usage::Account;
use super::victims::{Position, Victim, Victims};
use super::{BoxedValue, Memory, Row, Slot, Written};
use crate::base::{Timestamp, callbacks};
use crate::driver::{Limits, Stored, Usage};

/// What only a store with limits needs. Its lock is taken before any shard's.
pub(super) struct Ledger {
    pub(super) limits: Limits,
    /// The sum of the shards' `counted`. A change made without this lock is taken in with the next.
    pub(super) total: Account,
    victims: Victims,
}

impl Ledger {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            total: Account::default(),
            victims: Victims::default(),
        }
    }

    #[inline]
    fn count<V: BoxedValue>(&mut self, shard: &mut Shard<V>) {
        self.total.follow(&shard.counted, &shard.account);
        shard.counted = shard.account;
    }

    /// Adds a shard to a new ledger.
    pub(super) fn count_afresh<V: BoxedValue>(&mut self, shard: &mut Shard<V>) {
        shard.counted = Account::default();
        self.count(shard);
    }
}

pub(super) struct Transaction<'a, V: BoxedValue> {
    memory: &'a Memory<V>,
    pub(super) ledger: Option<MutexGuard<'a, Ledger>>,
    pub(super) garbage: Garbage<V>,
}

/// An entry to store, and the time of the write.
pub(super) struct Put<'a, V: BoxedValue> {
    pub(super) row: &'a Row<V::Terms>,
    /// With `None`, the slot keeps its value, whatever the limits.
    pub(super) value: Option<Incoming<'a, V>>,
    pub(super) now: Timestamp,
    /// The row is the [`Specialty`](super::Specialty)'s.
    pub(super) is_common: bool,
    /// The value is the marker's, and ends the mark.
    pub(super) ends_mark: bool,
}

impl<'a, V: BoxedValue> Transaction<'a, V> {
    #[inline]
    pub(super) fn new(memory: &'a Memory<V>, ledger: Option<MutexGuard<'a, Ledger>>) -> Self {
        Self {
            memory,
            ledger,
            garbage: Garbage::new(),
        }
    }

    /// Stores an entry in `place`, whose shard `guard` locks, and then makes room for it.
    #[inline]
    pub(super) fn put(
        &mut self,
        mut guard: LockGuard<'_, Shard<V>>,
        place: Position,
        put: Put<'_, V>,
        written: &mut Written,
    ) {
        let (shard, slot, is_new) = (guard.write(), place.slot, put.value.is_some());
        if let Some(ledger) = self.ledger.as_deref().filter(|_| is_new) {
            let is_pinned = shard.slots.flags(slot) & flag::PINNED != 0;
            let bytes = shard.bytes(slot, put.row.size);
            let replaced = is_pinned.then(|| shard.bytes_held(slot));
            if !(ledger.total.least_usage_with(bytes, replaced)).is_within(ledger.limits.max) {
                let could_fit = ledger.limits.admits(bytes);
                if let Some(Incoming::Boxed(value)) = put.value {
                    self.garbage.push(value);
                }
                if put.ends_mark {
                    // Some flag has to keep the slot until the removal, which clears this one.
                    shard.slots.change_flags(slot, flag::MARKED, flag::UNUSUAL);
                }
                return self.refuse(guard, place, could_fit, written);
            }
        }
        written.bytes = match put.value {
            Some(value) if put.is_common && shard.takes_common(slot) => {
                shard.put_common(slot, value)
            }
            value => shard.put(slot, put.row, value, &mut self.garbage),
        };
        if put.ends_mark {
            shard.slots.change_flags(slot, flag::MARKED, 0);
        }
        if self.memory.recency.is_on() {
            shard.set_stamp(slot, self.memory.recency.record_write());
        }
        if !put.row.discard_at.is_never() {
            shard.sweep(put.now, Some(slot), &mut self.garbage);
        }
        let Some(ledger) = &mut self.ledger else {
            return;
        };
        ledger.count(shard);
        let priority = shard.priority(slot);
        drop(guard);
        if let Some(target) = ledger
            .limits
            .target(ledger.total.usage())
            .filter(|_| is_new)
        {
            self.discard_to(target, Some(place), written);
        }
        if let Some(ledger) = &mut self.ledger {
            ledger.victims.offer(Victim { priority, place });
        }
    }

    /// A value that is turned away still outdates the one before it, unless that is pinned.
    #[cold]
    fn refuse(
        &mut self,
        guard: LockGuard<'_, Shard<V>>,
        place: Position,
        could_fit: bool,
        written: &mut Written,
    ) {
        let own_key = guard.slots.key(place.slot).to_bytes();
        if guard.slots.flags(place.slot) & flag::PINNED == 0 {
            self.remove(guard, place.slot);
        } else {
            drop(guard);
        }
        written.stored = Stored::TooLarge;
        if could_fit {
            let pinned = self.memory.keys_with(flag::PINNED).into_iter();
            let others = pinned
                .map(|key| key.to_bytes())
                .filter(|key| *key != own_key);
            written.stored = Stored::Blocked(others.collect());
        }
    }

    pub(super) fn remove(&mut self, mut guard: LockGuard<'_, Shard<V>>, slot: Slot) {
        guard.write().remove(slot, &mut self.garbage);
        self.count(guard.write());
    }

    /// Takes a shard's changes into the total.
    pub(super) fn count(&mut self, shard: &mut Shard<V>) {
        if let Some(ledger) = &mut self.ledger {
            ledger.count(shard);
        }
    }

    /// Removes the unpinned entries that `is_doomed` picks, and returns how many.
    pub(super) fn remove_where(
        &mut self,
        table: &Table<V>,
        is_doomed: impl Fn(&Shard<V>, Slot) -> bool,
    ) -> u64 {
        let mut removed = 0;
        for id in ShardId::all() {
            let mut guard = table.lock(id);
            for slot in 0..guard.slots.end() {
                let flags = guard.slots.flags(slot);
                if flags & flag::FULL != 0 && flags & flag::PINNED == 0 && is_doomed(&guard, slot) {
                    guard.write().remove(slot, &mut self.garbage);
                    removed += 1;
                }
            }
            if guard.counted != guard.account && self.ledger.is_some() {
                self.count(guard.write());
            }
            if guard.slots.is_empty() && guard.slots.end() > 0 {
                *guard.write() = table.empty_shard();
            }
        }
        removed
    }

    /// Gives an entry that was spared its place in the discard order again.
    pub(super) fn offer(&mut self, place: Position) {
        let shard = self.memory.table_at(place.table).lock(place.shard);
        if let Some(ledger) = &mut self.ledger {
            if shard.slots.flags(place.slot) & flag::FULL != 0 {
                let priority = shard.priority(place.slot);
                ledger.victims.offer(Victim { priority, place });
            }
        }
    }

    /// Starts the total and the discard order afresh.
    pub(super) fn recount(&mut self) {
        let Some(ledger) = &mut self.ledger else {
            return;
        };
        **ledger = Ledger::new(ledger.limits);
        for (table, id) in self.memory.shards() {
            ledger.count_afresh(table.lock(id).write());
        }
    }

    /// Discards unpinned entries other than `spare` until the usage is within `target`.
    pub(super) fn discard_to(
        &mut self,
        target: Usage,
        spare: Option<Position>,
        written: &mut Written,
    ) {
        let Some(ledger) = self.ledger.as_deref_mut() else {
            return;
        };
        let is_spared = |place: Position| spare == Some(place);
        // Hits could otherwise keep the search going.
        let mut may_pass_over = 4 * ledger.total.usage().entries + 64;
        while !ledger.total.usage().is_within(target) {
            let Some(Victim { priority, place }) = ledger.victims.pop() else {
                if Self::scan(self.memory, ledger, is_spared) {
                    continue;
                }
                return;
            };
            let mut guard = self.memory.table_at(place.table).lock(place.shard);
            let flags = guard.slots.flags(place.slot);
            if flags & flag::FULL == 0 || flags & flag::PINNED != 0 || is_spared(place) {
                continue;
            }
            let current = guard.priority(place.slot);
            if current != priority && may_pass_over > 0 {
                may_pass_over -= 1;
                ledger.victims.offer(Victim {
                    priority: current,
                    place,
                });
                continue;
            }
            let shard = guard.write();
            written.evictions += 1;
            if let Some(evicted) = &mut written.evicted {
                evicted.push((
                    shard.slots.key(place.slot).into(),
                    shard.bytes_held(place.slot),
                ));
            }
            shard.remove(place.slot, &mut self.garbage);
            ledger.count(shard);
        }
    }

    /// Picks the next batch of victims, and returns whether there are any.
    #[cold]
    fn scan(memory: &Memory<V>, ledger: &mut Ledger, is_spared: impl Fn(Position) -> bool) -> bool {
        ledger
            .victims
            .refill(ledger.total.usage().entries, |victims| {
                for (table, id) in memory.shards() {
                    let shard = table.lock(id);
                    shard.each_below(victims.bound(), |slot, priority| {
                        let place = Position {
                            table: table.number,
                            shard: id,
                            slot,
                        };
                        if !is_spared(place) {
                            victims.consider(Victim { priority, place });
                        }
                    });
                }
            })
    }
}

impl<V: BoxedValue> Drop for Transaction<'_, V> {
    #[inline]
    fn drop(&mut self) {
        self.ledger = None;
        if !self.garbage.is_empty() {
            callbacks::dispose(std::mem::take(&mut self.garbage));
        }
    }
}
