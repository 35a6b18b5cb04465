//! What a value's type says that serde does not. These tests fold away at compile time.
//!
//! serde hands a collection itself to `collect_seq` and `collect_map`, so its type is known there.

/// Whether `T` is, or refers to, a collection whose order means nothing.
///
/// Only the start of the name counts, so a type that merely holds such a collection does not.
/// Nor do their iterators: `keys()` and `values()` written apart are paired by their order.
#[inline]
pub(crate) fn is_unordered<T>() -> bool {
    let name = std::any::type_name::<T>();
    let name = name.strip_prefix('&').unwrap_or(name);
    name.starts_with("std::collections::hash::map::HashMap<")
        || name.starts_with("std::collections::hash::set::HashSet<")
        || name.starts_with("hashbrown::map::HashMap<")
        || name.starts_with("hashbrown::set::HashSet<")
        || name.starts_with(concat!(module_path!(), "::SetMembers<"))
}

/// Members that were taken out of such a collection, and still count as one.
pub(crate) struct SetMembers<I>(pub(crate) I);

impl<I: Iterator> IntoIterator for SetMembers<I> {
    type Item = I::Item;
    type IntoIter = I;

    fn into_iter(self) -> I {
        self.0
    }
}

/// The bytes of `items`, if it is how a byte vector or slice presents itself to `collect_seq`.
#[allow(unsafe_code)]
#[inline]
pub(crate) fn as_bytes<I>(items: &I) -> Option<&[u8]> {
    let (pointer, id) = (std::ptr::from_ref(items), typeid::of::<I>());
    if id == typeid::of::<&[u8]>() {
        // SAFETY: `I` is `&'a [u8]` for some `'a`, which outlives the borrow of `items`.
        Some(unsafe { *pointer.cast::<&[u8]>() })
    } else if id == typeid::of::<&Vec<u8>>() {
        // SAFETY: `I` is `&'a Vec<u8>` for some `'a`, which outlives the borrow of `items`.
        Some(unsafe { *pointer.cast::<&Vec<u8>>() })
    } else {
        None
    }
}

/// A copy of `value`, if its type is `Number`.
#[allow(unsafe_code)]
#[inline]
pub(crate) fn as_number<Number: Copy + 'static, T: ?Sized>(value: &T) -> Option<Number> {
    // SAFETY: `T` is `Number`, and a number has no lifetimes to differ in.
    (typeid::of::<T>() == typeid::of::<Number>())
        .then(|| unsafe { *std::ptr::from_ref(value).cast() })
}
