//! A function's own way into its table: look, mark the slot, and fill it after the body has run.
//!
//! A mark is all that a computation needs while no other caller wants its key. The floors above
//! *share* a key when one does, and then manage its computations themselves.

use std::sync::Arc;

use super::hash::Hashed;
use super::lock::LockGuard;
use super::shard::{Garbage, Incoming, Shard, Specialty};
use super::slots::flag;
use super::table::{EntryRef, ShardId, Table};
use super::transaction::Put;
use super::victims::Position;
use super::{BoxedValue, Memory, Row, Slot, Written};
use crate::base::packed::{Packed, PackedRef, Scope};

/// One function's table.
pub(crate) struct TableHandle<V: BoxedValue> {
    memory: Arc<Memory<V>>,
    table: Arc<Table<V>>,
    is_inline: bool,
}

/// A marked slot. It stays its marker's until [`fill`](TableHandle::fill) or
/// [`unmark`](TableHandle::unmark) succeeds.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub(crate) struct Mark {
    slot: Slot,
    shard: ShardId,
}

impl<V: BoxedValue> TableHandle<V> {
    pub(crate) fn new(memory: &Arc<Memory<V>>, scope: Scope, specialty: Specialty<V>) -> Self {
        let table = Arc::clone(memory.table(scope));
        Self {
            is_inline: table.specialize(specialty),
            memory: Arc::clone(memory),
            table,
        }
    }

    /// The [`Specialty`]'s row. [`fill`](Self::fill) knows it by its address.
    #[inline(always)]
    pub(crate) fn common_row(&self) -> Option<&Row<V::Terms>> {
        self.table.common_row()
    }

    #[inline(always)]
    pub(crate) fn is_inline(&self) -> bool {
        self.is_inline
    }

    /// Shows `look` the key's entry, if there is one and that takes no lock.
    #[inline(always)]
    pub(crate) fn try_read<R>(
        &self,
        key: PackedRef<'_>,
        look: impl FnOnce(EntryRef<'_, V>) -> Option<R>,
    ) -> Option<R> {
        self.table.try_read(key, &self.memory.recency, look)
    }

    #[inline(always)]
    pub(crate) fn lock<'a>(&'a self, key: PackedRef<'a>) -> LockedKey<'a, V> {
        self.memory.recover_from_fork();
        let key = self.table.hashed(key);
        let shard = self.table.lock(ShardId::of(key));
        shard.slots.prefetch(key);
        LockedKey {
            found: shard.slots.find(key),
            memory: &self.memory,
            shard,
            key,
        }
    }

    /// As [`fill`](Self::fill) with the [`Specialty`]'s row, for a store that keeps no order and
    /// so has no limits. Returns the entry's bytes, or else the value.
    #[inline(always)]
    pub(crate) fn fill_common<'a>(
        &self,
        Mark { slot, shard }: Mark,
        value: Incoming<'a, V>,
    ) -> Result<u64, Incoming<'a, V>> {
        self.memory.recover_from_fork();
        if self.memory.recency.is_on() {
            return Err(value);
        }
        let mut guard = self.table.lock(shard);
        if self.memory.recency.is_on() || !guard.takes_common(slot) {
            return Err(value);
        }
        Ok(guard.write().put_common(slot, value))
    }

    /// Stores the marker's value, unless the key has been revoked or shared since. `on_filled` runs
    /// with no lock held, before the values that made room are dropped.
    #[inline]
    pub(crate) fn fill(
        &self,
        Mark { slot, shard }: Mark,
        row: &Row<V::Terms>,
        value: Incoming<'_, V>,
        written: &mut Written,
        on_filled: impl FnOnce(),
    ) -> bool {
        let mut transaction = self.memory.begin();
        let guard = self.table.lock(shard);
        if guard.slots.flags(slot) & (flag::MARKED | flag::REVOKED | flag::SHARED) != flag::MARKED {
            return false;
        }
        let is_common = self
            .table
            .common_row()
            .is_some_and(|common| std::ptr::eq(common, row));
        let (table, value, now) = (self.table.number, Some(value), row.created_at);
        transaction.put(
            guard,
            Position { table, shard, slot },
            Put {
                row,
                value,
                now,
                is_common,
                ends_mark: true,
            },
            written,
        );
        transaction.ledger = None;
        on_filled();
        true
    }

    pub(crate) fn key(&self, Mark { slot, shard }: Mark) -> Option<Packed> {
        self.memory.recover_from_fork();
        let shard = self.table.lock(shard);
        (shard.slots.flags(slot) & flag::MARKED != 0).then(|| shard.slots.key(slot).into())
    }

    /// Gives up the mark. Returns the key if it has been shared.
    pub(crate) fn unmark(&self, Mark { slot, shard }: Mark) -> Option<Packed> {
        let mut transaction = self.memory.begin();
        let mut guard = self.table.lock(shard);
        let flags = guard.slots.flags(slot);
        // A forked child may have had to drop the shard.
        if flags & flag::MARKED == 0 {
            return None;
        }
        let key = (flags & flag::SHARED != 0).then(|| guard.slots.key(slot).into());
        guard
            .write()
            .slots
            .change_flags(slot, flag::MARKED | flag::REVOKED, 0);
        transaction.count(guard.write());
        key
    }
}

/// A key whose shard is locked.
pub(crate) struct LockedKey<'a, V: BoxedValue> {
    memory: &'a Memory<V>,
    shard: LockGuard<'a, Shard<V>>,
    key: Hashed<'a>,
    found: Option<(Slot, u8)>,
}

impl<V: BoxedValue> LockedKey<'_, V> {
    #[inline]
    pub(crate) fn entry(&self) -> Option<EntryRef<'_, V>> {
        EntryRef::at(&self.shard, self.found?.0, &self.memory.recency)
    }

    /// Counts a hit that changed nothing, towards reading without the lock.
    #[inline]
    pub(crate) fn count_hit(&mut self) {
        self.shard.count_hit();
    }

    /// Changes the entry's lifespan, but not its size, its pin, or its rank for the lower.
    pub(crate) fn retime(&mut self, row: &Row<V::Terms>) {
        if let Some(slot) = self.entry().map(|entry| entry.slot) {
            self.shard.write().put(slot, row, None, &mut Garbage::new());
        }
    }

    /// Marks the key as being computed by `marker`, unless someone is at it. After 255 marks in a
    /// row it refuses too, so that the floors above can time a sample. An entry in the slot stays.
    #[inline(always)]
    pub(crate) fn mark(mut self, marker: u64) -> Option<Mark> {
        let is_taken = |(_, flags)| flags & (flag::MARKED | flag::SHARED | flag::PINNED) != 0;
        if self.found.is_some_and(is_taken) {
            return None;
        }
        let shard = self.shard.write();
        shard.marks_made = shard.marks_made.checked_add(1)?;
        let slot = match self.found {
            Some((slot, _)) => slot,
            None => shard.slots.insert(self.key),
        };
        shard.slots.change_flags(slot, 0, flag::MARKED);
        shard.markers.set(slot, marker);
        Some(Mark {
            slot,
            shard: ShardId::of(self.key),
        })
    }
}

/// What the manager of shared keys does to marks.
impl<V: BoxedValue> Memory<V> {
    /// Refuses new marks for `key`, and returns who has one that has not been revoked.
    pub(crate) fn share(&self, key: &Packed) -> Option<u64> {
        // A key that was set by hand has no function to mark it.
        let scope = Some(key.as_ref().scope()).filter(|scope| *scope != Scope::NONE)?;
        let (mut guard, place) = self.lock_or_insert(self.table(scope), key);
        let (shard, slot) = (guard.write(), place.slot);
        shard.marks_made = 0;
        shard.slots.change_flags(slot, 0, flag::SHARED);
        let is_marked = shard.slots.flags(slot) & (flag::MARKED | flag::REVOKED) == flag::MARKED;
        is_marked.then(|| shard.markers.get(slot))
    }

    pub(crate) fn unshare(&self, key: &Packed) {
        if let Some((mut guard, place)) = self.lock_marks(key, flag::SHARED) {
            guard
                .write()
                .slots
                .change_flags(place.slot, flag::SHARED, 0);
        }
    }

    /// Keeps the key's marker from filling its slot.
    pub(crate) fn revoke(&self, key: &Packed) {
        if let Some((mut guard, place)) = self.lock_marks(key, flag::MARKED) {
            guard
                .write()
                .slots
                .change_flags(place.slot, 0, flag::REVOKED);
        }
    }

    /// Like [`revoke`](Self::revoke), for the keys that start with `prefix`.
    pub(crate) fn revoke_all(&self, prefix: &[u8]) {
        for (table, id) in self.shards().filter(|(table, _)| table.may_have(prefix)) {
            let mut guard = table.lock(id);
            for slot in 0..guard.slots.end() {
                if guard.slots.flags(slot) & flag::MARKED != 0
                    && guard.slots.key(slot).starts_with(prefix)
                {
                    guard.write().slots.change_flags(slot, 0, flag::REVOKED);
                }
            }
        }
    }

    fn lock_marks(&self, key: &Packed, wanted: u8) -> Option<(LockGuard<'_, Shard<V>>, Position)> {
        if key.as_ref().scope() == Scope::NONE {
            return None;
        }
        (self.lock_key(key)).filter(|(guard, place)| guard.slots.flags(place.slot) & wanted != 0)
    }
}
