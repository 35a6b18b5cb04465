//! The map from keys to nodes. Reading it takes no lock.

use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher};

use papaya::{Equivalent, LocalGuard, ResizeMode};

use super::node::Node;
use crate::base::packed::{Packed, PackedRef};

/// An entry's index in the arrays that hold its size and its place in the discard order.
pub(super) type Slot = u32;

/// Keeps alive whatever was read under it. Values are dropped when a guard is.
pub(super) type Guard<'a> = LocalGuard<'a>;

pub(super) type Entry<'a, V> = (&'a Label, &'a Node<V>);

pub(super) struct Table<V> {
    map: papaya::HashMap<Label, Node<V>, BuildHasherDefault<Prehashed>>,
    hasher: foldhash::fast::RandomState,
}

/// The two ways to find an entry: by its key, or by its [`Address`].
pub(super) struct Label {
    pub(super) key: Packed,
    pub(super) address: Address,
}

/// Finds an entry in eight bytes, so that the ledger needs no copy of its key.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Address {
    pub(super) hash: u32,
    pub(super) slot: Slot,
}

impl<V: 'static> Table<V> {
    /// How many buckets each write moves while the table grows.
    const RESIZE_STEP: usize = 1024;

    pub(super) fn new() -> Self {
        let map = papaya::HashMap::builder()
            .hasher(BuildHasherDefault::new())
            .resize_mode(ResizeMode::Incremental(Self::RESIZE_STEP));
        Self {
            map: map.build(),
            hasher: foldhash::fast::RandomState::default(),
        }
    }

    #[inline(always)]
    pub(super) fn guard(&self) -> Guard<'_> {
        self.map.guard()
    }

    #[inline(always)]
    #[allow(clippy::manual_hash_one, reason = "`hash_one` is not reliably inlined")]
    pub(super) fn hash(&self, key: PackedRef<'_>) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        let hash = hasher.finish();
        (hash ^ hash >> 32) as u32
    }

    #[inline(always)]
    pub(super) fn get<'g>(&self, key: PackedRef<'_>, guard: &'g Guard<'_>) -> Option<Entry<'g, V>> {
        let hash = self.hash(key);
        self.map.get_key_value(&Lookup { key, hash }, guard)
    }

    pub(super) fn at<'g>(&self, address: Address, guard: &'g Guard<'_>) -> Option<Entry<'g, V>> {
        self.map.get_key_value(&address, guard)
    }

    pub(super) fn insert(&self, label: Label, node: Node<V>, guard: &Guard<'_>) {
        if let Some(replaced) = self.map.insert(label, node, guard) {
            replaced.retire();
        }
    }

    pub(super) fn remove<'g>(&self, address: Address, guard: &'g Guard<'_>) -> Option<&'g Label> {
        let (label, node) = self.map.remove_entry(&address, guard)?;
        node.retire();
        Some(label)
    }

    /// Every entry. This also completes a resize, which holds on to removed entries.
    pub(super) fn entries<'g>(
        &self,
        guard: &'g Guard<'g>,
    ) -> papaya::Iter<'g, Label, Node<V>, Guard<'g>> {
        self.map.iter(guard)
    }
}

struct Lookup<'a> {
    key: PackedRef<'a>,
    hash: u32,
}

impl Equivalent<Label> for Lookup<'_> {
    #[inline(always)]
    fn equivalent(&self, label: &Label) -> bool {
        self.key == label.key
    }
}

impl Equivalent<Label> for Address {
    #[inline]
    fn equivalent(&self, label: &Label) -> bool {
        *self == label.address
    }
}

impl PartialEq for Label {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.key.as_ref() == other.key
    }
}

impl Eq for Label {}

impl Hash for Lookup<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.hash);
    }
}

impl Hash for Address {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.hash);
    }
}

impl Hash for Label {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.address.hash(state);
    }
}

/// Passes on a hash that is already made.
#[derive(Default)]
struct Prehashed(u32);

impl Hasher for Prehashed {
    #[inline]
    fn write_u32(&mut self, hash: u32) {
        self.0 = hash;
    }

    fn write(&mut self, _: &[u8]) {
        unreachable!("the table hashes nothing but `u32`");
    }

    /// The map picks a bucket by the low bits and tells neighbours apart by the high ones.
    #[inline]
    fn finish(&self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.0)
    }
}
