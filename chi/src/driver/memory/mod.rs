//! The in-process store: a table for each function, under one set of limits.
//!
//! `marks` is a function's own way into its table. The methods here serve every other caller.

mod bytes;
mod column;
mod hash;
mod inline;
mod lock;
mod marks;
mod recency;
mod shard;
mod slots;
mod table;
#[cfg(test)]
mod tests;
mod transaction;
mod usage;
mod victims;

use std::any::Any;
use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Once, OnceLock};

use parking_lot::{Mutex, MutexGuard};

use super::{Limits, Stored, Usage};
use crate::base::fork::{PerProcess, Process};
use crate::base::packed::{Packed, Scope, Segmented};
use crate::base::{Timestamp, callbacks};
pub(crate) use bytes::open;
pub(crate) use inline::{CellRef, InlineType};
use lock::LockGuard;
pub(crate) use marks::{Mark, TableHandle};
use recency::Recency;
use shard::Shard;
pub(crate) use shard::{Incoming, Specialty, ValueRef};
use slots::flag;
pub(crate) use table::EntryRef;
use table::{ShardId, Table};
use transaction::{Ledger, Put, Transaction};
use usage::Account;
pub(crate) use usage::Size;
use victims::Position;

/// An entry's number within its shard.
type Slot = u32;

/// A boxed value. Cloning it runs none of the user's code.
pub(crate) trait BoxedValue: Clone + Send + Sync + 'static {
    /// What the floors above keep with each entry.
    type Terms: Copy + PartialEq + Send + Sync;

    /// What is in the box, if a table could keep that inline.
    fn as_native(&self) -> Option<&dyn Any>;

    /// Whether one is a clone of the other.
    fn is_same_as(&self, other: &Self) -> bool;
}

/// All that is known of an entry besides its key and value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Row<T> {
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    /// When a sweep may drop it. That is never before it expires.
    pub(crate) discard_at: Timestamp,
    pub(crate) rank: u64,
    /// Only a write or a removal of its own key takes it away.
    pub(crate) is_pinned: bool,
    pub(crate) size: Size,
    pub(crate) terms: T,
}

/// The answer that [`Memory::update`] applies.
pub(crate) enum RowEdit<V: BoxedValue> {
    Keep,
    Put(Row<V::Terms>, V),
    /// Keeps the value, if there is one. Counts as a use.
    Retime(Row<V::Terms>),
    Remove,
}

/// What became of a write.
#[derive(Debug)]
pub(crate) struct Written {
    pub(crate) stored: Stored,
    /// What the entry counts for, if it was stored.
    pub(crate) bytes: u64,
    pub(crate) evictions: u64,
    /// The keys and sizes of the entries that made room, in the order they went, if wanted.
    pub(crate) evicted: Option<Vec<(Packed, u64)>>,
}

impl Written {
    #[inline]
    pub(crate) fn new(names_evicted: bool) -> Self {
        Self {
            stored: Stored::Done,
            bytes: 0,
            evictions: 0,
            evicted: names_evicted.then(Vec::new),
        }
    }
}

/// A map from keys to values, with size limits and a discard order.
pub(crate) struct Memory<V: BoxedValue> {
    /// Filled from the start, and never emptied.
    tables: Segmented<OnceLock<Arc<Table<V>>>>,
    recency: Recency,
    is_limited: AtomicBool,
    ledger: LedgerLock,
    /// The process whose threads the locks belong to.
    process: AtomicU32,
    recovery: PerProcess<Once>,
}

/// The cell is for [`Memory::recover_from_fork`].
struct LedgerLock(UnsafeCell<Mutex<Ledger>>);

// SAFETY: it is a mutex, which is replaced only while no thread uses it.
#[allow(unsafe_code)]
unsafe impl Sync for LedgerLock {}

impl<V: BoxedValue> Memory<V> {
    pub(crate) fn new() -> Self {
        Process::current();
        Self {
            tables: Segmented::new(),
            recency: Recency::new(),
            is_limited: AtomicBool::new(false),
            ledger: LedgerLock(UnsafeCell::new(Mutex::new(Ledger::new(Limits::NONE)))),
            process: AtomicU32::new(Process::number()),
            recovery: PerProcess::new(),
        }
    }

    /// Keeps the order of writes from now on, and with `hits` that of all uses.
    pub(crate) fn keep_order(&self, hits: bool) {
        if self.recency.track(hits) {
            self.shards()
                .for_each(|(table, id)| table.lock(id).write().add_stamps());
        }
    }

    /// Sets the limits for later writes.
    pub(crate) fn set_limits(&self, limits: Limits) {
        self.keep_order(true);
        let mut ledger = self.lock_ledger();
        ledger.limits = limits;
        self.is_limited.store(true, Ordering::SeqCst);
        Transaction::new(self, Some(ledger)).recount();
    }

    pub(crate) fn usage(&self) -> Usage {
        let _no_write_is_over_the_limit = self.begin();
        let mut total = Account::default();
        for (table, id) in self.shards() {
            total.follow(&Account::default(), &table.lock(id).account);
        }
        total.usage()
    }

    /// The entry under `key`, expired or not.
    pub(crate) fn get(&self, key: &Packed, is_use: bool) -> Option<(Row<V::Terms>, V)> {
        let read = |entry: EntryRef<'_, V>| {
            if is_use {
                entry.touch();
            }
            Some((entry.row(), entry.shard.boxed_value(entry.slot)?))
        };
        let table = self.find_table(key)?;
        table
            .try_read(key.as_ref(), &self.recency, read)
            .or_else(|| {
                let (mut guard, place) = self.lock_key(key)?;
                guard.count_hit();
                read(EntryRef::at(&guard, place.slot, &self.recency)?)
            })
    }

    /// Stores an entry and discards others to keep within the limits. If it has a discard time,
    /// a few entries whose time has come by `now` go too.
    pub(crate) fn insert(
        &self,
        key: &Packed,
        row: &Row<V::Terms>,
        value: &V,
        now: Timestamp,
    ) -> Written {
        let (table, mut transaction) = (self.table(key.as_ref().scope()), self.begin());
        let (guard, place) = self.lock_or_insert(table, key);
        let (value, mut written) = (Some(Incoming::Boxed(value.clone())), Written::new(true));
        transaction.put(
            guard,
            place,
            Put {
                row,
                value,
                now,
                is_common: false,
                ends_mark: false,
            },
            &mut written,
        );
        written
    }

    /// Shows `decide` the entry, with no lock held, and applies its answer if the entry is still
    /// the same. If not, it asks again.
    pub(crate) fn update(
        &self,
        key: &Packed,
        now: Timestamp,
        mut decide: impl FnMut(Option<&(Row<V::Terms>, V)>) -> RowEdit<V>,
    ) -> Written {
        let mut written = Written::new(true);
        loop {
            let values_put = self.lock_key(key).map(|(guard, _)| guard.values_put);
            let seen = self.get(key, false);
            let edit = decide(seen.as_ref());
            let put = match (&edit, &seen) {
                (RowEdit::Keep, _) | (RowEdit::Retime(_) | RowEdit::Remove, None) => {
                    return written;
                }
                (RowEdit::Put(row, value), _) => Some((row, Some(Incoming::Boxed(value.clone())))),
                (RowEdit::Retime(row), _) => Some((row, None)),
                (RowEdit::Remove, _) => None,
            };
            let (table, mut transaction) = (self.table(key.as_ref().scope()), self.begin());
            let (guard, place) = self.lock_or_insert(table, key);
            let is_full = guard.slots.flags(place.slot) & flag::FULL != 0;
            let is_inline = guard.slots.flags(place.slot) & flag::INLINE != 0;
            let is_unchanged = match &seen {
                Some(_) if is_inline && values_put != Some(guard.values_put) => false,
                Some((row, value)) => is_full && guard.holds(place.slot, row, value),
                None => !is_full,
            };
            match put.filter(|_| is_unchanged) {
                Some((row, value)) => transaction.put(
                    guard,
                    place,
                    Put {
                        row,
                        value,
                        now,
                        is_common: false,
                        ends_mark: false,
                    },
                    &mut written,
                ),
                None if is_full && !is_unchanged => continue,
                // This also frees a slot that was made just now.
                None => transaction.remove(guard, place.slot),
            }
            drop(transaction);
            if is_unchanged {
                callbacks::dispose(seen);
                return written;
            }
        }
    }

    /// Removes `key`, pinned or not.
    pub(crate) fn remove(&self, key: &Packed) {
        let mut transaction = self.begin();
        if let Some((guard, place)) = self.lock_key(key) {
            transaction.remove(guard, place.slot);
        }
    }

    /// Removes the unpinned entries whose keys start with `prefix`.
    pub(crate) fn clear(&self, prefix: &[u8]) {
        let mut transaction = self.begin();
        for table in self.tables().filter(|table| table.may_have(prefix)) {
            transaction.remove_where(table, |shard, slot| {
                shard.slots.key(slot).starts_with(prefix)
            });
        }
    }

    /// Removes the unpinned entries that expire at or before `now`, and returns how many.
    pub(crate) fn purge(&self, now: Timestamp) -> u64 {
        let has_expired =
            |shard: &Shard<V>, slot| shard.expires_at(slot) <= now.min(Timestamp::LATEST);
        let mut transaction = self.begin();
        self.tables()
            .map(|table| transaction.remove_where(table, has_expired))
            .sum()
    }

    /// Looks at a few entries of each shard, and removes those whose discard time has come.
    fn sweep(&self, now: Timestamp) {
        let mut transaction = self.begin();
        for (table, id) in self.shards() {
            let mut guard = table.lock(id);
            guard.write().sweep(now, None, &mut transaction.garbage);
            transaction.count(guard.write());
        }
    }

    pub(crate) fn keys(&self) -> Vec<Packed> {
        self.keys_with(flag::FULL)
    }

    /// Has `measure` say, with no lock held, what the entries of a [`Size::Shallow`] count for.
    pub(crate) fn measure(&self, measure: impl Fn(&V) -> u64) {
        for (table, id) in self.shards() {
            let shard = table.lock(id);
            let shallow = shard.entries().map(|(slot, _)| (slot, shard.row(slot)));
            let shallow: Vec<_> = (shallow.filter(|(_, row)| matches!(row.size, Size::Shallow(_))))
                .filter_map(|(slot, row)| Some((slot, row, shard.boxed_value(slot)?)))
                .collect();
            drop(shard);
            for (slot, row, value) in shallow {
                let size = Size::Measured(measure(&value));
                let (mut transaction, mut guard) = (self.begin(), table.lock(id));
                if guard.slots.flags(slot) & flag::FULL != 0 && guard.holds(slot, &row, &value) {
                    guard
                        .write()
                        .put(slot, &Row { size, ..row }, None, &mut transaction.garbage);
                    transaction.count(guard.write());
                }
                drop(guard);
            }
        }
    }

    /// Discards unpinned entries other than `spare` until the usage is within `target`.
    pub(crate) fn discard_to(&self, target: Usage, spare: Option<&Packed>) -> Written {
        let mut transaction = Transaction::new(self, Some(self.lock_ledger()));
        if !self.is_limited.load(Ordering::SeqCst) {
            transaction.recount();
        }
        let spare = spare.and_then(|key| Some(self.lock_key(key)?.1));
        let mut written = Written::new(true);
        transaction.discard_to(target, spare, &mut written);
        if let Some(place) = spare {
            transaction.offer(place);
        }
        written
    }

    #[inline]
    fn begin(&self) -> Transaction<'_, V> {
        self.recover_from_fork();
        let is_limited = self.is_limited.load(Ordering::SeqCst);
        Transaction::new(self, is_limited.then(|| self.lock_ledger()))
    }

    #[inline]
    #[allow(unsafe_code)]
    fn lock_ledger(&self) -> MutexGuard<'_, Ledger> {
        self.recover_from_fork();
        // SAFETY: the mutex is replaced only before this process's first use of it.
        unsafe { &*self.ledger.0.get() }.lock()
    }

    fn keys_with(&self, wanted: u8) -> Vec<Packed> {
        let mut keys = Vec::new();
        for (table, id) in self.shards() {
            let shard = table.lock(id);
            let slots = shard.entries().filter(|(_, flags)| flags & wanted != 0);
            keys.extend(slots.map(|(slot, _)| Packed::from(shard.slots.key(slot))));
        }
        keys
    }

    fn lock_key(&self, key: &Packed) -> Option<(LockGuard<'_, Shard<V>>, Position)> {
        let table = self.find_table(key)?;
        let key = table.hashed(key.as_ref());
        let (shard, guard) = (ShardId::of(key), table.lock(ShardId::of(key)));
        let (table, (slot, _)) = (table.number, guard.slots.find(key)?);
        Some((guard, Position { table, shard, slot }))
    }

    /// The caller has to change the flags of a new slot, which keeps or frees it.
    fn lock_or_insert<'a>(
        &self,
        table: &'a Table<V>,
        key: &Packed,
    ) -> (LockGuard<'a, Shard<V>>, Position) {
        let key = table.hashed(key.as_ref());
        let (shard, mut guard) = (ShardId::of(key), table.lock(ShardId::of(key)));
        let slot = match guard.slots.find(key) {
            Some((slot, _)) => slot,
            None => guard.write().slots.insert(key),
        };
        let table = table.number;
        (guard, Position { table, shard, slot })
    }

    fn tables(&self) -> impl Iterator<Item = &Arc<Table<V>>> {
        self.recover_from_fork();
        (0..).map_while(|number| self.tables.get(number)?.get())
    }

    fn shards(&self) -> impl Iterator<Item = (&Arc<Table<V>>, ShardId)> {
        self.tables()
            .flat_map(|table| ShardId::all().map(move |id| (table, id)))
    }

    #[inline]
    fn table_at(&self, number: u32) -> &Table<V> {
        let table = self.tables.get(number).and_then(OnceLock::get);
        table.expect("tables are never taken away")
    }

    fn find_table(&self, key: &Packed) -> Option<&Arc<Table<V>>> {
        let scope = key.as_ref().scope();
        self.tables().find(|table| table.scope == scope)
    }

    fn table(&self, scope: Scope) -> &Arc<Table<V>> {
        self.recover_from_fork();
        let open = |number| {
            (self.tables.get_or_grow(number)).get_or_init(|| Arc::new(Table::new(scope, number)))
        };
        (0..)
            .map(open)
            .find(|table| table.scope == scope)
            .expect("the list has no end")
    }

    /// Every way to a lock passes here, so that a child frees those that it finds held.
    #[inline(always)]
    fn recover_from_fork(&self) {
        #[cold]
        fn recover<V: BoxedValue>(memory: &Memory<V>) {
            (memory.recovery.get_or_init(Once::new)).call_once(|| memory.reset_locks());
        }
        if self.process.load(Ordering::Acquire) != Process::number() {
            recover(self);
        }
    }

    #[cold]
    #[allow(unsafe_code)]
    fn reset_locks(&self) {
        let tables = (0..).map_while(|number| self.tables.get(number)?.get());
        // SAFETY: this process's other threads wait in `recover_from_fork` until the end.
        let ledger = unsafe { &mut *self.ledger.0.get() };
        let fresh = Mutex::new(Ledger::new(ledger.get_mut().limits));
        std::mem::forget(std::mem::replace(ledger, fresh));
        for (table, id) in tables.flat_map(|table| ShardId::all().map(move |id| (table, id))) {
            // SAFETY: as above.
            unsafe { table.shard(id).reset(|| table.empty_shard()) };
            ledger.get_mut().count_afresh(table.lock(id).write());
        }
        self.process.store(Process::number(), Ordering::Release);
    }
}
