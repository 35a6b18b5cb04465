//! The entries of one function, or those that were set by hand: shards, each under its own lock.

use std::sync::OnceLock;

use super::hash::{Hashed, KeyHasher};
use super::lock::{BiasedLock, LockGuard};
use super::recency::Recency;
use super::shard::{Shard, Specialty, ValueRef};
use super::slots::{Slots, flag};
use super::{BoxedValue, Row, Slot};
use crate::base::Timestamp;
use crate::base::packed::{PackedRef, Scope};

const SHARDS: usize = 16;

pub(crate) struct Table<V: BoxedValue> {
    shards: [BiasedLock<Shard<V>>; SHARDS],
    hasher: KeyHasher,
    pub(super) scope: Scope,
    /// Its place among the store's tables.
    pub(super) number: u32,
    specialty: OnceLock<Specialty<V>>,
}

/// One of a table's shards.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ShardId(u8);

impl ShardId {
    /// By the middle of the hash, which neighbours share. It is squared because, under some seeds,
    /// the hashes of keys that count upwards creep: one shard would get a long run of writes, and
    /// only a write sweeps a shard.
    #[inline(always)]
    pub(super) fn of(key: Hashed<'_>) -> Self {
        let middle = (key.hash >> 16) as u32;
        Self((middle.wrapping_mul(middle) >> (u32::BITS - SHARDS.ilog2())) as u8)
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..SHARDS as u8).map(Self)
    }

    #[inline(always)]
    fn index(self) -> usize {
        usize::from(self.0) % SHARDS
    }
}

impl<V: BoxedValue> Table<V> {
    pub(super) fn new(scope: Scope, number: u32) -> Self {
        let hasher = KeyHasher::default();
        let shard = |_| Shard::new(Slots::new(scope, hasher.clone()), scope.bytes().len(), None);
        Self {
            shards: std::array::from_fn(|at| BiasedLock::new(shard(at))),
            hasher,
            scope,
            number,
            specialty: OnceLock::new(),
        }
    }

    pub(super) fn empty_shard(&self) -> Shard<V> {
        let slots = Slots::new(self.scope, self.hasher.clone());
        Shard::new(slots, self.scope.bytes().len(), self.specialty.get())
    }

    #[inline(always)]
    pub(super) fn common_row(&self) -> Option<&Row<V::Terms>> {
        self.specialty.get()?.row.as_ref()
    }

    /// Whether any of its keys can start with `prefix`.
    pub(super) fn may_have(&self, prefix: &[u8]) -> bool {
        let own = self.scope.bytes();
        own.starts_with(prefix) || prefix.starts_with(own)
    }

    /// Returns whether values are kept inline from now on. Only the first call has a say.
    pub(super) fn specialize(&self, specialty: Specialty<V>) -> bool {
        let specialty = self.specialty.get_or_init(|| specialty);
        ShardId::all().for_each(|shard| self.lock(shard).write().specialize(specialty));
        specialty.inline.is_some()
    }

    #[inline(always)]
    pub(super) fn hashed<'a>(&self, key: PackedRef<'a>) -> Hashed<'a> {
        self.hasher.hash(key)
    }

    #[inline(always)]
    pub(super) fn shard(&self, shard: ShardId) -> &BiasedLock<Shard<V>> {
        &self.shards[shard.index()]
    }

    #[inline]
    pub(super) fn lock(&self, shard: ShardId) -> LockGuard<'_, Shard<V>> {
        self.shard(shard).lock()
    }

    /// Shows `look` the key's entry, if there is one and that takes no lock.
    #[inline(always)]
    pub(super) fn try_read<R>(
        &self,
        key: PackedRef<'_>,
        recency: &Recency,
        look: impl FnOnce(EntryRef<'_, V>) -> Option<R>,
    ) -> Option<R> {
        let key = self.hashed(key);
        let shard = self.shard(ShardId::of(key)).try_read()?;
        look(EntryRef::new(&shard, shard.slots.find(key)?, recency)?)
    }
}

/// An entry, while its shard cannot change.
pub(crate) struct EntryRef<'a, V: BoxedValue> {
    pub(super) shard: &'a Shard<V>,
    pub(super) slot: Slot,
    /// Always the slot's own.
    flags: u8,
    recency: &'a Recency,
}

impl<'a, V: BoxedValue> EntryRef<'a, V> {
    /// `found` is what `shard.slots` answered during this borrow.
    #[inline(always)]
    fn new(shard: &'a Shard<V>, (slot, flags): (Slot, u8), recency: &'a Recency) -> Option<Self> {
        if flags & flag::FULL == 0 {
            return None;
        }
        Some(Self {
            shard,
            slot,
            flags,
            recency,
        })
    }

    #[inline]
    pub(super) fn at(shard: &'a Shard<V>, slot: Slot, recency: &'a Recency) -> Option<Self> {
        Self::new(shard, (slot, shard.slots.flags(slot)), recency)
    }

    /// The expiry time, if the entry has the table's usual terms.
    #[inline(always)]
    pub(crate) fn usual_expiry(&self) -> Option<Timestamp> {
        match self.flags & (flag::EXPIRES | flag::UNUSUAL) {
            0 => Some(Timestamp::NEVER),
            flag::EXPIRES => Some(self.shard.expires_at(self.slot)),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn row(&self) -> Row<V::Terms> {
        self.shard.row(self.slot)
    }

    #[inline(always)]
    #[allow(unsafe_code)]
    pub(crate) fn value(&self) -> Option<ValueRef<'a, V>> {
        // SAFETY: the flags were read from this slot, and the shard has been borrowed since.
        unsafe { self.shard.value(self.slot, self.flags) }
    }

    /// Records a use, for the discard order.
    #[inline(always)]
    pub(crate) fn touch(&self) {
        if let Some(stamp) = self.shard.stamp(self.slot) {
            self.recency.record_hit(stamp);
        }
    }
}
