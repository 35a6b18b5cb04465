//! Type tests that need no `'static` bound, for the types that skip per-element work.

use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use serde::de::Visitor;

/// Whether `A` and `B` are one type, lifetimes aside.
pub(super) fn same<A: ?Sized, B: ?Sized>() -> bool {
    typeid::of::<A>() == typeid::of::<B>()
}

/// Moves `text` into a `T`, if `T` is one of the standard string types.
pub(super) fn from_text<T>() -> Option<fn(String) -> T> {
    conversion::<String, String, T>()
        .or_else(conversion::<String, Box<str>, T>)
        .or_else(conversion::<String, Arc<str>, T>)
}

/// Moves `bytes` into a `T`, if `T` is one of the standard byte containers.
pub(super) fn from_bytes<T>() -> Option<fn(Vec<u8>) -> T> {
    conversion::<Vec<u8>, Vec<u8>, T>()
        .or_else(conversion::<Vec<u8>, Box<[u8]>, T>)
        .or_else(conversion::<Vec<u8>, Arc<[u8]>, T>)
}

/// What `V` would make of some bytes, if it is serde's own visitor for a `Vec<u8>`. Anyone else's
/// may do more than collect them.
#[inline]
pub(super) fn whole_byte_vector<'de, V: Visitor<'de>>() -> Option<fn(Vec<u8>) -> V::Value> {
    from_bytes().filter(|_| is_serdes_own::<V>())
}

#[inline]
pub(super) fn is_serdes_own<V>() -> bool {
    std::any::type_name::<V>().starts_with("serde_core::de::impls::")
}

/// `()`, if that is what `T` is.
pub(super) fn unit<T>() -> Option<T> {
    conversion::<(), (), T>().map(|convert| convert(()))
}

/// Whether `T` has the size of a standard string or byte container. As a constant, this spares
/// other types the code for the tests above.
pub(super) const fn may_be_plain<T>() -> bool {
    size_of::<T>() == size_of::<String>() || size_of::<T>() == size_of::<Box<str>>()
}

/// `Known::from`, if `T` is `Known`, which must be a type without lifetime parameters.
#[allow(unsafe_code)]
fn conversion<Source, Known: From<Source>, T>() -> Option<fn(Source) -> T> {
    same::<Known, T>().then_some(|source| {
        let known = ManuallyDrop::new(Known::from(source));
        // SAFETY: `Known` has no lifetimes to differ in, so `T` is exactly `Known`. The original
        // is never dropped.
        unsafe { mem::transmute_copy::<Known, T>(&known) }
    })
}
