//! The in-process store. Readers take no lock; writers take turns.

mod barrier;
mod buckets;
mod bytes;
mod garbage;
mod ledger;
mod node;
mod order;
mod recency;
mod reclaim;
mod table;
#[cfg(test)]
mod tests;
mod view;
mod writer;

use std::cell::RefCell;

use parking_lot::ReentrantMutex;
use smallvec::SmallVec;

use super::{Hints, Limits, Usage};
use crate::base::packed::{Packed, PackedRef};
use crate::base::{Meta, Timestamp};
pub(crate) use bytes::open;
use node::Node;
use recency::Recency;
use reclaim::Retired;
use table::Table;
pub(crate) use view::View;
use writer::{Books, Writer};

/// A map from keys to values of any one type, with size limits and a discard order.
///
/// An entry whose [`Meta::dirty`] is set is pinned: only a write or a removal of its own key
/// takes it away.
pub(crate) struct Memory<V> {
    table: Table<V>,
    recency: Recency,
    /// The writer lock. It is reentrant because [`update`](Self::update) runs the caller's code,
    /// which may use the store. The cell is never borrowed while such code runs.
    books: ReentrantMutex<RefCell<Books<V>>>,
}

/// An entry to store.
pub(crate) struct Item<V> {
    pub(crate) value: V,
    pub(crate) meta: Meta,
    pub(crate) size: u64,
    /// Gives the time of the write, the discard time and the rank.
    pub(crate) hints: Hints,
}

/// The answer that [`Memory::update`] applies.
pub(crate) enum Edit<V> {
    Keep,
    Put(Item<V>),
    /// Keeps the value and its size, if there is one. Counts as a use.
    Retime(Meta, Hints),
    Remove,
}

/// Whether a value was stored. If not, any older value is gone, unless it is pinned.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    Done,
    /// The value can never fit.
    TooLarge,
    /// Only the pinned entries under these keys stand in the way.
    Blocked(Vec<Packed>),
}

/// The keys and sizes of the entries that made room, in the order they went.
pub(crate) type Evicted = SmallVec<[(Packed, u64); 1]>;

/// What became of a write.
#[derive(Debug)]
pub(crate) struct Written {
    pub(crate) fit: Fit,
    pub(crate) evicted: Evicted,
}

impl Written {
    fn done() -> Self {
        Self {
            fit: Fit::Done,
            evicted: Evicted::new(),
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Memory<V> {
    pub(crate) fn new() -> Self {
        let (table, draft) = Table::new();
        Self {
            table,
            recency: Recency::new(),
            books: ReentrantMutex::new(RefCell::new(Books::new(draft))),
        }
    }

    /// Sets the limits for later writes. Without `track_recency`, only writes count as uses.
    pub(crate) fn set_limits(&self, limits: Limits, track_recency: bool) {
        let books = self.books.lock();
        books.borrow_mut().limits = limits;
        self.recency.track_hits(track_recency);
    }

    pub(crate) fn usage(&self) -> Usage {
        self.books.lock().borrow().ledger.usage()
    }

    /// Shows `look` the entry under `key`, expired or not.
    #[inline(always)]
    pub(crate) fn read<R>(
        &self,
        key: PackedRef<'_>,
        look: impl FnOnce(View<'_, V>) -> R,
    ) -> Option<R> {
        self.table.guarded(
            #[inline(always)]
            |table| {
                let node = table.get(key)?;
                Some(look(View { memory: self, node }))
            },
        )
    }

    /// Stores `item` and discards other entries to keep within the limits. If the item has a
    /// discard time, a few entries whose time has come go too.
    pub(crate) fn insert(&self, key: &Packed, item: Item<V>) -> Written {
        self.write(|writer| writer.put(key, item)).0
    }

    /// Shows `decide` the entry's meta, value and size, and applies its answer, as one step.
    pub(crate) fn update(
        &self,
        key: &Packed,
        decide: impl FnOnce(Option<(Meta, &V, u64)>) -> Edit<V>,
    ) -> Written {
        // The guard keeps the entry alive if `decide` removes it, and outlasts the lock, so that
        // no value is dropped under the lock.
        let (written, _refused, _garbage) = self.table.guarded(|table| {
            let books = self.books.lock();
            let node = table.get(key.as_ref());
            let _frozen = node.and_then(Node::freeze);
            let seen = node.map(|node| {
                let size = books.borrow().ledger.size(node.address.slot);
                (node.meta(), &node.value, size)
            });
            let edit = decide(seen);
            let ((written, refused), garbage) = match (edit, seen) {
                (Edit::Keep, _) | (Edit::Retime(..), None) => return (Written::done(), None, None),
                (Edit::Put(item), _) => self.change(|writer| writer.put(key, item)),
                (Edit::Retime(meta, hints), Some((_, value, size))) => {
                    let item = Item {
                        value: value.clone(),
                        meta,
                        size,
                        hints,
                    };
                    self.change(|writer| {
                        writer.place(key, writer.slot_of(key), item);
                        (Written::done(), None)
                    })
                }
                (Edit::Remove, _) => self.change(|writer| {
                    writer.remove(key);
                    (Written::done(), None)
                }),
            };
            (written, refused, garbage)
        });
        written
    }

    /// Removes `key`, pinned or not.
    pub(crate) fn remove(&self, key: &Packed) {
        self.write(|writer| writer.remove(key));
    }

    /// Removes the unpinned entries whose keys start with `prefix`.
    pub(crate) fn clear(&self, prefix: &[u8]) {
        self.write(|writer| writer.remove_where(|node| node.key.starts_with(prefix)));
    }

    /// Removes the unpinned entries that expire at or before `now`, and returns how many.
    pub(crate) fn purge(&self, now: Timestamp) -> u64 {
        let has_expired = |at: Timestamp| at <= now && !at.is_never();
        self.write(|writer| writer.remove_where(|node| has_expired(node.expires_at())))
    }

    pub(crate) fn keys(&self) -> Vec<Packed> {
        self.write(|writer| writer.nodes().map(|node| node.key.clone()).collect())
    }

    /// Discards unpinned entries other than `spare` until the usage is within `target`.
    pub(crate) fn discard_to(&self, target: Usage, spare: Option<&Packed>) -> Vec<(Packed, u64)> {
        self.write(|writer| {
            let spare = spare.and_then(|key| writer.slot_of(key));
            let evicted = writer.discard_to(target, spare);
            if !evicted.is_empty() {
                writer.books.garbage.hurry();
            }
            evicted.into_vec()
        })
    }

    /// Runs `change` under the writer lock, and drops the values that it removed afterwards.
    fn write<R>(&self, change: impl FnOnce(&mut Writer<'_, V>) -> R) -> R {
        self.change(change).0
    }

    /// Like [`write`](Self::write), but leaves the dropping to the caller.
    fn change<R>(&self, change: impl FnOnce(&mut Writer<'_, V>) -> R) -> (R, Option<Retired>) {
        let lock = self.books.lock();
        let books = &mut *lock.borrow_mut();
        let result = change(&mut Writer {
            table: &self.table,
            recency: &self.recency,
            books,
        });
        (result, books.garbage.take_due(&mut books.draft.retired))
    }
}
