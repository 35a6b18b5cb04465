//! The entries of one function, or those that were set by hand: shards, each under its own lock.

use std::sync::{Arc, OnceLock};

use super::buckets::Bucket;
use super::budget::Put;
use super::inline::{Incoming, InlineRef, InlineType};
use super::keys::{Hashed, KeyHasher, Keys};
use super::lock::{BiasedLock, LockGuard};
use super::marks::Mark;
use super::row::{Fields, PackedRow, Row, Validity};
use super::shard::Shard;
use super::{BoxedValue, Memory, Written};
use crate::base::packed::{PackedRef, Scope};

const SHARDS: usize = 16;

pub(super) struct Table<V: BoxedValue> {
    pub(super) shards: [BiasedLock<Shard<V>>; SHARDS],
    pub(super) hasher: KeyHasher,
    pub(super) scope: Scope,
    /// Its place among the store's tables.
    pub(super) number: u32,
    inline: OnceLock<InlineType<V>>,
}

impl<V: BoxedValue> Table<V> {
    pub(super) fn new(scope: Scope, number: u32) -> Self {
        let hasher = KeyHasher::default();
        let shard = |_| BiasedLock::new(Shard::new(Keys::new(scope, hasher.clone()), None));
        Self {
            shards: std::array::from_fn(shard),
            hasher,
            scope,
            number,
            inline: OnceLock::new(),
        }
    }

    pub(super) fn empty_shard(&self) -> Shard<V> {
        let keys = Keys::new(self.scope, self.hasher.clone());
        Shard::new(keys, self.inline.get().cloned())
    }

    /// Whether any of its keys can start with `prefix`.
    pub(super) fn may_have(&self, prefix: &[u8]) -> bool {
        let own = self.scope.bytes();
        own.starts_with(prefix) || prefix.starts_with(own)
    }

    /// By the middle of the hash, which neighbours share. It is squared because, under some seeds,
    /// the hashes of keys that count upwards creep: one shard would get a long run of writes, and
    /// only a write sweeps a shard.
    #[inline]
    pub(super) fn shard(&self, hash: u64) -> &BiasedLock<Shard<V>> {
        let middle = (hash >> 16) as u32;
        &self.shards[(middle.wrapping_mul(middle) >> (u32::BITS - SHARDS.ilog2())) as usize]
    }

    /// Shows `look` the key's entry, with no lock if the shard is biased. If there is none, the
    /// error is the locked shard.
    #[inline(always)]
    pub(super) fn read<R>(
        &self,
        memory: &Memory<V>,
        key: Hashed<'_>,
        look: impl FnOnce(&Shard<V>, Bucket<'_, V>) -> R,
    ) -> Result<R, LockGuard<'_, Shard<V>>> {
        let lock = self.shard(key.hash);
        if let Some(shard) = lock.try_read() {
            if let Some(bucket) = shard.find(key) {
                return Ok(look(&shard, bucket));
            }
        }
        memory.recover_from_fork();
        let mut shard = lock.lock();
        let Some(bucket) = shard.find(key) else {
            return Err(shard);
        };
        let seen = look(&shard, bucket);
        shard.count_hit();
        Ok(seen)
    }
}

/// A function's hold on its table.
pub(crate) struct TableHandle<V: BoxedValue> {
    pub(super) memory: Arc<Memory<V>>,
    pub(super) table: Arc<Table<V>>,
}

/// What a function finds under a key.
pub(crate) enum Found<T> {
    Value(T, Validity),
    /// There was nothing, and now there is the caller's mark.
    Marked(Mark),
    /// An entry with no validity, another caller's mark, or nothing.
    Other,
}

impl<V: BoxedValue> TableHandle<V> {
    pub(crate) fn new(
        memory: &Arc<Memory<V>>,
        scope: Scope,
        inline: Option<InlineType<V>>,
    ) -> Self {
        let table = Arc::clone(memory.table(scope));
        if let Some(inline) = inline.map(|inline| table.inline.get_or_init(|| inline)) {
            for shard in &table.shards {
                shard.lock().write().entries.set_inline_type(inline);
            }
        }
        let memory = Arc::clone(memory);
        Self { memory, table }
    }

    /// Has `read` copy the key's value if that has a validity. If the key has neither entry nor
    /// mark, marks it for the computation that `new_id` names, if any.
    #[inline(always)]
    pub(crate) fn find<T>(
        &self,
        key: PackedRef<'_>,
        read: impl FnOnce(InlineRef<'_, V>) -> Option<T>,
        new_id: impl FnOnce() -> Option<u64>,
    ) -> Found<T> {
        let key = self.table.hasher.hash(key);
        let found = self.table.read(
            &self.memory,
            key,
            #[inline(always)]
            |_, bucket| {
                let (validity, value) = (bucket.validity()?, read(bucket.inline()?)?);
                self.memory.record_hit(&bucket);
                Some(Found::Value(value, validity))
            },
        );
        let found = match found {
            Ok(found) => found,
            Err(mut shard) => {
                new_id().and_then(|id| shard.write().mark(key, id).map(Found::Marked))
            }
        };
        found.unwrap_or(Found::Other)
    }

    /// Ends a mark by storing its computation's value. Returns false, and changes nothing, if the
    /// mark has been revoked or has a flight.
    #[inline]
    pub(crate) fn fill(
        &self,
        mark: Mark,
        row: &PackedRow,
        value: Incoming<'_, V>,
        written: &mut Written,
    ) -> bool {
        let mut transaction = self.memory.begin();
        let mut shard = self.table.shard(mark.hash).lock();
        let Some(key) = shard.write().end_mark(mark) else {
            drop((shard, transaction));
            return false;
        };
        let put = Put {
            table: self.table.number,
            key: (key, mark.hash),
            row,
            value,
            now: row.creation(),
        };
        transaction.put(shard, put, written);
        true
    }

    /// Remembers the `validity` of the key's entry, if it still `is_judged` by its row and box.
    pub(crate) fn remember(
        &self,
        key: PackedRef<'_>,
        validity: Validity,
        is_judged: impl FnOnce(&Row, Option<&V>) -> bool,
    ) {
        let Self { memory, table } = self;
        let key = table.hasher.hash(key);
        let is_news = |_: &_, bucket: Bucket<'_, V>| {
            bucket.inline().is_some() && bucket.validity() != Some(validity)
        };
        if !matches!(table.read(memory, key, is_news), Ok(true)) {
            return;
        }
        memory.recover_from_fork();
        let mut shard = table.shard(key.hash).lock();
        let judged = shard
            .find(key)
            .filter(|it| is_judged(&it.row(), it.boxed()));
        if let Some(row) = judged.map(|bucket| PackedRow::new(&bucket.row(), Some(validity))) {
            shard.write().revise(key, &row, None);
        }
    }
}
