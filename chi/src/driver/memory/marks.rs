//! Pending marks: who is computing a key.
//!
//! A mark is all that a computation needs while no other caller wants its key. When one does, the
//! floors above give the mark a *flight*, which the table only holds for them.

use hashbrown::hash_table::Entry;

use super::keys::{Hashed, StoredKey};
use super::shard::Shard;
use super::{BoxedValue, Memory, TableHandle};
use crate::base::packed::Packed;

/// A mark as its shard holds it.
pub(super) struct Pending<V: BoxedValue> {
    pub(super) key: StoredKey,
    id: u64,
    flight: Option<V::Flight>,
}

/// A mark as its computation holds it. No other mark ever has its `id`, so once it has been
/// revoked it matches nothing, whoever computes the key next.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    pub(crate) id: u64,
    pub(super) hash: u64,
}

impl<V: BoxedValue> Shard<V> {
    /// The marks' table is not worth shrinking below this.
    const FEW_MARKS: usize = 512;

    /// Marks `key`, unless it has a mark.
    #[inline]
    pub(super) fn mark(&mut self, key: Hashed<'_>, id: u64) -> Option<Mark> {
        self.entries.prefetch(key.hash);
        let (hash, (_, is_new)) = (key.hash, self.mark_of(key, id));
        is_new.then_some(Mark { id, hash })
    }

    /// The key's mark, and whether it has been made just now.
    #[inline(always)]
    fn mark_of(&mut self, key: Hashed<'_>, id: u64) -> (&mut Pending<V>, bool) {
        let keys = &self.keys;
        let is_it = |mark: &Pending<V>| keys.is(key, mark.key.head, || mark.key.tail);
        match self
            .marks
            .entry(key.hash, is_it, |mark| keys.hash(mark.key))
        {
            Entry::Occupied(found) => (found.into_mut(), false),
            Entry::Vacant(place) => {
                let (key, flight) = (self.keys.store(key), None);
                (place.insert(Pending { key, id, flight }).into_mut(), true)
            }
        }
    }

    fn find_mark(&self, key: Hashed<'_>) -> Option<&Pending<V>> {
        let is_it = |mark: &Pending<V>| self.keys.is(key, mark.key.head, || mark.key.tail);
        self.marks.find(key.hash, is_it)
    }

    /// Removes a mark that has no flight. The caller has to store or release its key.
    #[inline]
    pub(super) fn end_mark(&mut self, Mark { id, hash }: Mark) -> Option<StoredKey> {
        let is_it = |mark: &Pending<V>| mark.id == id && mark.flight.is_none();
        Some(self.take_mark(hash, is_it)?.key)
    }

    #[inline]
    fn take_mark(&mut self, hash: u64, is_it: impl Fn(&Pending<V>) -> bool) -> Option<Pending<V>> {
        let (mark, _) = self.marks.find_entry(hash, is_it).ok()?.remove();
        if self.marks.num_buckets() > Self::FEW_MARKS {
            self.shrink_marks();
        }
        Some(mark)
    }

    #[cold]
    fn shrink_marks(&mut self) {
        if self.marks.num_buckets() > Self::FEW_MARKS.max(self.marks.len() * 8) {
            (self.marks).shrink_to(self.marks.len() * 2, |mark| self.keys.hash(mark.key));
        }
    }

    fn drop_mark(&mut self, Mark { id, hash }: Mark) -> Option<V::Flight> {
        let Pending { key, flight, .. } = self.take_mark(hash, |mark| mark.id == id)?;
        self.keys.release(key);
        self.tidy();
        flight
    }
}

impl<V: BoxedValue> TableHandle<V> {
    /// Takes a mark away, unless it has a flight. Then it gives that, with the key.
    pub(crate) fn unmark(&self, mark: Mark) -> Option<(Packed, V::Flight)> {
        self.memory.recover_from_fork();
        let mut shard = self.table.shard(mark.hash).lock();
        let found = shard.marks.find(mark.hash, |found| found.id == mark.id)?;
        let Some(flight) = found.flight.clone() else {
            shard.write().drop_mark(mark);
            return None;
        };
        Some((shard.keys.packed(found.key).into(), flight))
    }

    pub(crate) fn key_of(&self, mark: Mark) -> Option<Packed> {
        self.memory.recover_from_fork();
        let shard = self.table.shard(mark.hash).lock();
        let found = shard.marks.find(mark.hash, |found| found.id == mark.id)?;
        Some(shard.keys.packed(found.key).into())
    }
}

impl<V: BoxedValue> Memory<V> {
    /// Shows `work` the key's flight, while nobody can unmark the key. If it has no mark, it gets
    /// one with `new_id`. If that has no flight, `make` is told the id of any computation under way.
    pub(crate) fn with_flight<R>(
        &self,
        key: &Packed,
        new_id: u64,
        make: impl FnOnce(Option<u64>) -> V::Flight,
        work: impl FnOnce(&V::Flight) -> R,
    ) -> R {
        let table = self.table(key.as_ref().scope());
        let key = table.hasher.hash(key.as_ref());
        let mut shard = table.shard(key.hash).lock();
        let (mark, is_new) = shard.write().mark_of(key, new_id);
        let under_way = (!is_new).then_some(mark.id);
        work(mark.flight.get_or_insert_with(|| make(under_way)))
    }

    /// `Some` if the key has a mark, with any flight. The mark is removed if it `is_over` by that.
    pub(crate) fn unmark_if(
        &self,
        key: &Packed,
        is_over: impl FnOnce(Option<&V::Flight>) -> bool,
    ) -> Option<Option<V::Flight>> {
        let (_, key, mut shard) = self.lock_key(key)?;
        let Pending { id, flight, .. } = shard.find_mark(key)?;
        let (id, hash) = (*id, key.hash);
        Some(match is_over(flight.as_ref()) {
            true => shard.write().drop_mark(Mark { id, hash }),
            false => flight.clone(),
        })
    }

    /// Of the marks whose keys start with `prefix`, removes those that have no flight, and returns
    /// the others' flights.
    pub(crate) fn unmark_all(&self, prefix: &[u8]) -> Vec<V::Flight> {
        let mut flights = Vec::new();
        let tables = self.tables().filter(|table| table.may_have(prefix));
        for mut shard in tables.flat_map(|table| &table.shards).map(|it| it.lock()) {
            if shard.marks.is_empty() {
                continue;
            }
            let Shard { marks, keys, .. } = shard.write();
            marks.retain(|mark| {
                let is_doomed = keys.packed(mark.key).starts_with(prefix);
                match &mark.flight {
                    Some(flight) if is_doomed => flights.push(flight.clone()),
                    None if is_doomed => keys.release(mark.key),
                    _ => {}
                }
                !is_doomed || mark.flight.is_some()
            });
            shard.write().shrink_marks();
        }
        flights
    }
}
