//! The map from keys to nodes. Reading it takes no lock and writes nothing shared.
//!
//! The table grows a few buckets at each write, into a second array. Readers keep to the first,
//! which stays complete, until the second is complete too.

use std::hash::{BuildHasher, Hash, Hasher};
use std::marker::PhantomData;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::buckets::{Buckets, Position};
use super::node::Node;
use super::reclaim::{Domain, Guard, Retired};
use crate::base::packed::PackedRef;

/// An entry's index in the arrays that hold its size and its place in the discard order.
pub(super) type Slot = u32;

/// Finds an entry in eight bytes, so that the ledger needs no copy of its key.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Address {
    pub(super) hash: u32,
    pub(super) slot: Slot,
}

/// It owns the array and the nodes in it, all from `Box::into_raw`. Whatever leaves goes to
/// [`Draft::retired`], so a pointer found here is good for as long as a [`Guard`] that began
/// before, or a borrow of the draft.
pub(super) struct Table<V> {
    buckets: AtomicPtr<Buckets<Node<V>>>,
    hasher: foldhash::fast::RandomState,
    domain: Domain,
    owns: PhantomData<Node<V>>,
}

/// A table with a guard of its own domain: the only way to read it without being its writer.
pub(super) struct Guarded<'a, V>(&'a Table<V>, &'a Guard);

/// The writer's side of one table, and the proof of being its only writer.
pub(super) struct Draft<V> {
    len: usize,
    growth: Option<Growth<V>>,
    pub(super) retired: Retired,
}

/// `next` holds the same pointers as the first `copied` buckets of the table.
struct Growth<V> {
    next: Buckets<Node<V>>,
    copied: usize,
}

const MIN_BUCKETS: usize = 4;
/// Entries for each bucket of seven. Beyond this, lookups too often need a second bucket.
const MAX_LOAD: usize = 4;
/// The buckets that each new entry copies while the table grows.
const GROWTH_STEP: usize = 16;

#[allow(unsafe_code)]
impl<V: Send + Sync + 'static> Table<V> {
    /// A table, and the only draft that may be used with it.
    pub(super) fn new() -> (Self, Draft<V>) {
        let domain = Domain::new();
        let table = Self {
            buckets: AtomicPtr::new(Box::into_raw(Box::new(Buckets::new(MIN_BUCKETS)))),
            hasher: foldhash::fast::RandomState::default(),
            domain,
            owns: PhantomData,
        };
        (
            table,
            Draft {
                len: 0,
                growth: None,
                retired: Retired::new(domain),
            },
        )
    }

    #[inline(always)]
    #[allow(clippy::manual_hash_one, reason = "`hash_one` is not reliably inlined")]
    pub(super) fn hash(&self, key: PackedRef<'_>) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        let hash = hasher.finish();
        (hash ^ hash >> 32) as u32
    }

    /// Runs `read` under a guard.
    #[inline(always)]
    pub(super) fn guarded<R>(&self, read: impl FnOnce(Guarded<'_, V>) -> R) -> R {
        Guard::with(
            self.domain,
            #[inline(always)]
            |guard| read(Guarded(self, guard)),
        )
    }

    /// Like [`Guarded::get`], for the writer.
    pub(super) fn lookup<'a>(
        &'a self,
        key: PackedRef<'_>,
        draft: &'a Draft<V>,
    ) -> Option<&'a Node<V>> {
        self.check(draft);
        // SAFETY: the draft is borrowed for as long as the result.
        unsafe { self.find(self.hash(key), |node| key == node.key) }
    }

    pub(super) fn at<'a>(&'a self, address: Address, draft: &'a Draft<V>) -> Option<&'a Node<V>> {
        self.check(draft);
        // SAFETY: the draft is borrowed for as long as the result.
        unsafe { self.find(address.hash, |node| node.address == address) }
    }

    pub(super) fn nodes<'a>(&'a self, draft: &'a Draft<V>) -> impl Iterator<Item = &'a Node<V>> {
        self.check(draft);
        // SAFETY: the draft is borrowed for as long as the result.
        let buckets = unsafe { self.buckets() };
        let pointers = (0..buckets.count()).flat_map(|bucket| buckets.pointers_in(bucket));
        // SAFETY: likewise.
        pointers.map(|node| unsafe { &*node })
    }

    /// Stores `node` in place of any other at its address.
    pub(super) fn insert(&self, node: Node<V>, draft: &mut Draft<V>) {
        let address = node.address;
        let node = Box::into_raw(Box::new(node));
        if self
            .unlink(address, draft, |buckets, at| buckets.replace(at, node))
            .is_some()
        {
            return;
        }
        // SAFETY: the array is last used before `grow` can retire it.
        let at = unsafe { self.buckets() }.insert(address.hash, node);
        if let Some(copy) = draft.copy_of(at) {
            copy.insert(address.hash, node);
        }
        draft.len += 1;
        self.grow(draft);
    }

    pub(super) fn remove<'a>(
        &'a self,
        address: Address,
        draft: &'a mut Draft<V>,
    ) -> Option<&'a Node<V>> {
        let node = self.unlink(address, draft, |buckets, at| {
            buckets.remove(address.hash, at)
        })?;
        draft.len -= 1;
        // SAFETY: the draft holds the node, and is borrowed for as long as the result.
        Some(unsafe { &*node })
    }

    /// Gives back the buckets of a table that has emptied.
    pub(super) fn shrink_if_empty(&self, draft: &mut Draft<V>) {
        self.check(draft);
        // SAFETY: the draft is borrowed, and the array is not kept.
        if draft.len == 0 && unsafe { self.buckets() }.count() > MIN_BUCKETS {
            draft.growth = None;
            self.publish(Buckets::new(MIN_BUCKETS), draft);
        }
    }

    /// Another table's draft would prove nothing.
    fn check(&self, draft: &Draft<V>) {
        assert!(draft.retired.domain() == self.domain);
    }

    /// Has `evict` take the node at `address` out of each array, and retires it.
    fn unlink(
        &self,
        address: Address,
        draft: &mut Draft<V>,
        evict: impl Fn(&Buckets<Node<V>>, Position),
    ) -> Option<*mut Node<V>> {
        self.check(draft);
        // SAFETY: the draft is borrowed throughout.
        let buckets = unsafe { self.buckets() };
        // SAFETY: likewise.
        let (at, node) =
            buckets.find(address.hash, |node| unsafe { (*node).address } == address)?;
        // SAFETY: likewise.
        unsafe { &*node }.retire();
        evict(buckets, at);
        if let Some(copy) = draft.copy_of(at)
            && let Some((at, _)) = copy.find(address.hash, |other| other == node)
        {
            evict(copy, at);
        }
        // SAFETY: the table owned the node, and neither array holds it now.
        unsafe { draft.retired.push(node) };
        Some(node)
    }

    fn grow(&self, draft: &mut Draft<V>) {
        // SAFETY: the draft is borrowed, and the array is last used before it is retired.
        let buckets = unsafe { self.buckets() };
        let count = buckets.count();
        if draft.growth.is_none() && draft.len <= count * MAX_LOAD {
            return;
        }
        let begin = || Growth {
            next: Buckets::new(count * 2),
            copied: 0,
        };
        let mut growth = draft.growth.take().unwrap_or_else(begin);
        let end = count.min(growth.copied + GROWTH_STEP);
        for node in (growth.copied..end).flat_map(|bucket| buckets.pointers_in(bucket)) {
            // SAFETY: the node is in the table, and the draft is borrowed.
            growth.next.insert(unsafe { (*node).address.hash }, node);
        }
        growth.copied = end;
        if end == count {
            self.publish(growth.next, draft);
        } else {
            draft.growth = Some(growth);
        }
    }

    fn publish(&self, buckets: Buckets<Node<V>>, draft: &mut Draft<V>) {
        let old = self.buckets.swap(Box::into_raw(Box::new(buckets)), Release);
        // SAFETY: the table owned the array, and no longer points to it.
        unsafe { draft.retired.push(old) };
    }

    /// # Safety
    ///
    /// The result may be used only while a guard lasts or the draft is borrowed.
    #[inline(always)]
    unsafe fn find(&self, hash: u32, is_match: impl Fn(&Node<V>) -> bool) -> Option<&Node<V>> {
        // SAFETY: by the caller's promise, nothing that is found here has been freed.
        unsafe {
            let (_, node) = self.buckets().find(
                hash,
                #[inline(always)]
                |node| is_match(&*node),
            )?;
            Some(&*node)
        }
    }

    /// # Safety
    ///
    /// As for [`find`](Self::find).
    #[inline(always)]
    unsafe fn buckets(&self) -> &Buckets<Node<V>> {
        // SAFETY: the pointer is never null, and by the caller's promise not freed.
        unsafe { &*self.buckets.load(Acquire) }
    }
}

impl<'a, V: Send + Sync + 'static> Guarded<'a, V> {
    #[inline(always)]
    #[allow(unsafe_code)]
    pub(super) fn get(&self, key: PackedRef<'_>) -> Option<&'a Node<V>> {
        let Self(table, _guard) = *self;
        // SAFETY: the guard outlives the result.
        unsafe {
            table.find(
                table.hash(key),
                #[inline(always)]
                |node| key == node.key,
            )
        }
    }
}

impl<V> Draft<V> {
    /// The next array, if the bucket of `at` has been copied to it.
    fn copy_of(&self, at: Position) -> Option<&Buckets<Node<V>>> {
        let growth = self.growth.as_ref()?;
        (at.bucket < growth.copied).then_some(&growth.next)
    }
}

impl<V> Drop for Table<V> {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // SAFETY: the table owns the array, and every reader borrows the table.
        let buckets = unsafe { Box::from_raw(*self.buckets.get_mut()) };
        for node in (0..buckets.count()).flat_map(|bucket| buckets.pointers_in(bucket)) {
            // SAFETY: likewise, and a node is in the array once.
            drop(unsafe { Box::from_raw(node) });
        }
    }
}
