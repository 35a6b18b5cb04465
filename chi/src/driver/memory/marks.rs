//! Pending marks: who is computing a key.
//!
//! A mark is all that a computation needs while no other caller wants its key. When one does, the
//! floors above give the mark a *flight*, which the table only holds for them. A mark with no flight
//! always has a key with no entry.

use super::keys::{Hashed, Keys, StoredKey};
use super::shard::Shard;
use super::{BoxedValue, Memory, TableHandle};
use crate::base::packed::Packed;

/// A mark as its computation holds it. No other mark ever has its `id`, so once it has been
/// revoked it matches nothing, whoever computes the key next.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    pub(crate) id: u64,
    pub(super) hash: u64,
}

/// A mark as its shard holds it.
pub(super) struct Marked<V: BoxedValue> {
    pub(super) key: StoredKey,
    id: u64,
    flight: Option<V::Flight>,
}

/// The marks of one shard, in a power of two of short lists by their hash. Each miss adds one and
/// soon takes it away, and a list does that in a third of the time that hashbrown takes.
pub(super) struct Marks<V: BoxedValue> {
    pub(super) lists: Vec<Vec<Marked<V>>>,
    pub(super) len: usize,
}

impl<V: BoxedValue> Marks<V> {
    /// This many lists are not worth shrinking.
    const FEW: usize = 256;

    pub(super) fn new() -> Self {
        let lists = vec![Vec::new()];
        Self { lists, len: 0 }
    }

    fn list(&self, hash: u64) -> usize {
        hash as usize & (self.lists.len() - 1)
    }

    #[inline(always)]
    fn find(&self, key: &Hashed<'_>, keys: &Keys) -> Option<&Marked<V>> {
        let mut list = self.lists[self.list(key.hash)].iter();
        list.find(|mark| keys.is(key, mark.key.head, || mark.key.tail))
    }

    fn get(&mut self, Mark { id, hash }: Mark) -> Option<&mut Marked<V>> {
        let list = self.list(hash);
        self.lists[list].iter_mut().find(|mark| mark.id == id)
    }

    /// Removes the mark, and gives its key to be stored or released. With `if_bare`, only one with
    /// no flight.
    #[inline(always)]
    pub(super) fn take(&mut self, mark: Mark, if_bare: bool) -> Option<StoredKey> {
        let list = self.list(mark.hash);
        let list = &mut self.lists[list];
        let is_it = |it: &Marked<V>| it.id == mark.id && !(if_bare && it.flight.is_some());
        // In a recursion, the newest ends first.
        let taken = match list.last().is_some_and(is_it) {
            true => list.pop()?,
            false => list.swap_remove(list.iter().position(is_it)?),
        };
        self.len -= 1;
        if self.len == 0 && self.lists.len() > Self::FEW {
            self.reset();
        }
        Some(taken.key)
    }

    #[cold]
    fn reset(&mut self) {
        *self = Self::new();
    }

    #[cold]
    fn resize(&mut self, keys: &Keys) {
        let lists = (0..self.len.next_power_of_two() * 2).map(|_| Vec::new());
        let old = std::mem::replace(&mut self.lists, lists.collect());
        for mark in old.into_iter().flatten() {
            let list = self.list(keys.hash(mark.key));
            self.lists[list].push(mark);
        }
    }
}

impl<V: BoxedValue> Shard<V> {
    /// Marks `key`. The error is the mark that it has already.
    #[inline(always)]
    pub(super) fn mark(&mut self, key: &Hashed<'_>, id: u64) -> Result<Mark, Mark> {
        let (Self { marks, keys, .. }, hash) = (self, key.hash);
        if let Some(&Marked { id, .. }) = marks.find(key, keys) {
            return Err(Mark { id, hash });
        }
        if marks.len >= marks.lists.len() {
            marks.resize(keys);
        }
        let (key, flight, list) = (keys.store(key), None, marks.list(hash));
        marks.lists[list].push(Marked { key, id, flight });
        marks.len += 1;
        Ok(Mark { id, hash })
    }

    /// `Some` if the key has a mark, with any flight. The mark is removed if it `is_over` by that.
    pub(super) fn unmark_if(
        &mut self,
        key: &Hashed<'_>,
        is_over: impl FnOnce(Option<&V::Flight>) -> bool,
    ) -> Option<Option<V::Flight>> {
        let &Marked { id, ref flight, .. } = self.marks.find(key, &self.keys)?;
        let flight = flight.clone();
        if is_over(flight.as_ref()) {
            self.drop_mark(Mark { id, hash: key.hash });
        }
        Some(flight)
    }

    fn drop_mark(&mut self, mark: Mark) {
        if let Some(key) = self.marks.take(mark, false) {
            self.keys.release(key);
            self.tidy();
        }
    }
}

impl<V: BoxedValue> TableHandle<V> {
    /// The key and any flight of a mark, unless that has been revoked. One with no flight is removed.
    pub(crate) fn unmark(&self, mark: Mark) -> Option<(Packed, Option<V::Flight>)> {
        self.memory.recover_from_fork();
        let mut guard = self.table.shard(mark.hash).lock();
        let shard = guard.write();
        let Marked { key, flight, .. } = shard.marks.get(mark)?;
        let (key, flight) = (shard.keys.packed(*key).into(), flight.clone());
        if flight.is_none() {
            shard.drop_mark(mark);
        }
        Some((key, flight))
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
        let mut guard = table.shard(key.hash).lock();
        let marked = guard.write().mark(&key, new_id);
        let (Ok(mark) | Err(mark)) = marked;
        let flight = &mut guard.write().marks.get(mark).expect("it is marked").flight;
        work(flight.get_or_insert_with(|| make(marked.err().map(|it| it.id))))
    }

    /// See [`Shard::unmark_if`].
    pub(crate) fn unmark_if(
        &self,
        key: &Packed,
        is_over: impl FnOnce(Option<&V::Flight>) -> bool,
    ) -> Option<Option<V::Flight>> {
        let (_, key, mut shard) = self.lock_key(key)?;
        shard.marks.find(&key, &shard.keys)?;
        shard.write().unmark_if(&key, is_over)
    }

    /// Of the marks whose keys start with `prefix`, removes those that have no flight, and returns
    /// the others' flights.
    pub(crate) fn unmark_all(&self, prefix: &[u8]) -> Vec<V::Flight> {
        let mut flights = Vec::new();
        let tables = self.tables().filter(|table| table.may_have(prefix));
        for mut shard in tables.flat_map(|table| &table.shards).map(|it| it.lock()) {
            if shard.marks.len == 0 {
                continue;
            }
            let marks = shard.marks.lists.iter().flatten();
            let mut doomed = Vec::new();
            for mark in marks.filter(|it| shard.keys.packed(it.key).starts_with(prefix)) {
                match &mark.flight {
                    Some(flight) => flights.push(flight.clone()),
                    None => doomed.push((mark.id, shard.keys.hash(mark.key))),
                }
            }
            (doomed.into_iter()).for_each(|(id, hash)| shard.write().drop_mark(Mark { id, hash }));
        }
        flights
    }
}
