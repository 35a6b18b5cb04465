//! How a batch's result is taken apart into its elements' values, and put together again.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, Hash};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::values::Slot;
use crate::key::Key;
use crate::memoize::probe::{Probe, probe};

/// What a batch function can return.
#[diagnostic::on_unimplemented(
    message = "a `batch` function returns a `Vec`, `HashMap` or `BTreeMap`, or a `Result` of one, and this has `{Self}`",
    label = "needs a value for each element",
    note = "as in `#[cached(batch(ids))] fn names(ids: &[u64]) -> Vec<String>`"
)]
#[allow(missing_docs)]
pub trait Collection: Sized {
    type Key;
    type Value;
    const LAYOUT: Layout<Self, Self::Key, Self::Value>;
}

/// A [`Collection`], in a form that code without that bound can carry.
pub struct Layout<C, N, V> {
    pub(super) split: Split<C, N, V>,
    pub(super) join: Join<C, N, V>,
    /// An element may have no value.
    pub(super) may_lack: bool,
    pub(super) clone: fn(&V) -> Option<V>,
}

/// Gives a slot for each name, and what nobody asked for. The error is the collection again, with its length.
type Split<C, N, V> = fn(C, Vec<Option<N>>) -> Result<(Vec<Slot<V>>, Option<C>), (C, usize)>;

/// Takes what `split` has left over, too.
type Join<C, N, V> = fn(Vec<Slot<V>>, Names<N>, Vec<C>) -> C;

/// Each element as a key of the collection, if it can be one.
type Names<'a, N> = &'a mut dyn Iterator<Item = Option<N>>;

/// The key of a collection that goes by order.
pub struct ByOrder;

impl<C, N, V> Clone for Layout<C, N, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C, N, V> Copy for Layout<C, N, V> {}

#[diagnostic::do_not_recommend]
impl<V> Collection for Vec<V> {
    type Key = ByOrder;
    type Value = V;
    const LAYOUT: Layout<Self, ByOrder, V> = Layout {
        split: |values, names| match values.len() {
            len if len == names.len() => Ok((values.into_iter().map(Slot::Value).collect(), None)),
            len => Err((values, len)),
        },
        join: |slots, _, _| slots.into_iter().filter_map(Slot::into_value).collect(),
        may_lack: false,
        clone: |_| None,
    };
}

macro_rules! map_layout {
    ($set:ident) => {
        Layout {
            split: |mut map, names| {
                let mut taken = $set::new();
                let mut take = |name| match map.remove_entry(&name) {
                    Some((name, value)) => (taken.insert(name), Slot::Value(value)).1,
                    // The map takes two elements for one, and the cache does not.
                    None if taken.contains(&name) => Slot::Empty,
                    None => Slot::Absent,
                };
                let slots = names
                    .into_iter()
                    .map(|it| it.map_or(Slot::Empty, &mut take));
                Ok((slots.collect(), (!map.is_empty()).then_some(map)))
            },
            join: |slots, names, unasked| {
                let pairs = names
                    .zip(slots)
                    .filter_map(|(name, it)| name.zip(it.into_value()));
                unasked.into_iter().flatten().chain(pairs).collect()
            },
            may_lack: true,
            clone: |_| None,
        }
    };
}

#[diagnostic::do_not_recommend]
impl<N: Hash + Eq, V, S: BuildHasher + Default> Collection for HashMap<N, V, S> {
    type Key = N;
    type Value = V;
    const LAYOUT: Layout<Self, N, V> = map_layout!(HashSet);
}

#[diagnostic::do_not_recommend]
impl<N: Ord, V> Collection for BTreeMap<N, V> {
    type Key = N;
    type Value = V;
    const LAYOUT: Layout<Self, N, V> = map_layout!(BTreeSet);
}

#[allow(missing_docs)]
pub trait IsCollection<C: Collection> {
    fn layout(&self) -> Layout<C, C::Key, C::Value> {
        C::LAYOUT
    }
}

impl<C: Collection> IsCollection<C> for Probe<C> {}

/// Its answer has types that the rest of the expansion accepts, so that the unmet bound is the only error.
#[allow(missing_docs)]
pub trait IsNoCollection<C> {
    fn layout(&self) -> Layout<C, ByOrder, ()>
    where
        C: Collection,
    {
        unreachable!("a collection is answered for by `IsCollection`")
    }
}

impl<C> IsNoCollection<C> for &Probe<C> {}

#[allow(missing_docs)]
impl<C, N, V> Layout<C, N, V> {
    pub fn values(&self) -> Probe<V> {
        probe()
    }

    pub fn keys_of<K>(&self, _list: &[K]) -> Probe<(K, N)> {
        probe()
    }

    #[must_use]
    pub fn cloning(self, clone: fn(&V) -> Option<V>) -> Self {
        Self { clone, ..self }
    }
}

/// Makes a collection's key of an element. As with a [`Probe`]'s other questions, the first answer that fits is taken.
pub(super) type Namer<K, N> = fn(&K) -> Option<N>;

#[allow(missing_docs)]
pub trait NeedsNoName<K> {
    fn namer(&self) -> Namer<K, ByOrder> {
        |_| None
    }
}

impl<K> NeedsNoName<K> for &&Probe<(K, ByOrder)> {}

#[allow(missing_docs)]
pub trait NamedByInto<K: Clone + Into<N>, N> {
    fn namer(&self) -> Namer<K, N> {
        |element| Some(element.clone().into())
    }
}

impl<K: Clone + Into<N>, N> NamedByInto<K, N> for &Probe<(K, N)> {}

#[allow(missing_docs)]
pub trait NamedByKey<K, N> {
    fn namer(&self) -> Namer<K, N>
    where
        N: KeyFor<K>,
    {
        N::of
    }
}

impl<K, N> NamedByKey<K, N> for Probe<(K, N)> {}

#[diagnostic::on_unimplemented(
    message = "the elements are `{K}`, which cannot be made into the map's keys, `{Self}`",
    label = "needs keys that the elements convert `Into`",
    note = "as in `#[cached(batch(ids))] fn names(ids: &[u64]) -> HashMap<u64, String>`"
)]
#[allow(missing_docs)]
pub trait KeyFor<K>: Sized {
    fn of(element: &K) -> Option<Self>;
}

#[diagnostic::do_not_recommend]
impl<K: Serialize, N: DeserializeOwned> KeyFor<K> for N {
    fn of(element: &K) -> Option<N> {
        Key::new(element).ok()?.decode().ok()
    }
}
