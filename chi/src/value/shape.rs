//! The shape of a type, as a hash of what it asks for while it reads one value.
//!
//! The requests name every number's width, and the fields and variants that the value lacks too.
//! A `None` or an empty collection asks for nothing more, so the name of its type stands in.
//! The hash is stored, so it never changes.

use std::cell::Cell;

use super::digest::{self, Tag};

/// A method of `Deserializer` or `VariantAccess`. The numbers go into stored digests.
#[derive(Clone, Copy)]
pub(super) enum Asked {
    Any = 1,
    Bool,
    U8,
    U16,
    U32,
    U64,
    U128,
    I8,
    I16,
    I32,
    I64,
    I128,
    F32,
    F64,
    Char,
    Text,
    Bytes,
    Option,
    Unit,
    Newtype,
    Sequence,
    Tuple,
    Map,
    Identifier,
    Ignored,
}

type NameList = &'static [&'static str];

#[derive(Default)]
pub(super) struct Shape {
    state: Cell<u64>,
    /// Lists of names that were hashed before, placed by their addresses.
    known: [Cell<(NameList, u64)>; 8],
    known_types: [Cell<(&'static str, u64)>; 8],
}

impl Shape {
    #[inline]
    pub(super) fn note(&self, asked: Asked) {
        self.mix(asked as u64);
    }

    /// Notes a struct's fields or an enum's variants.
    #[inline]
    pub(super) fn note_names(&self, names: NameList) {
        let slot = &self.known[names.as_ptr().addr() / size_of::<&str>() % self.known.len()];
        if !std::ptr::eq(slot.get().0, names) {
            slot.set((names, hash_names(names)));
        }
        self.mix(slot.get().1);
    }

    /// Notes the type of a `None`, or of a collection that may be empty.
    pub(super) fn note_hollow(&self, type_name: &'static str) {
        let slot = &self.known_types[type_name.len() % self.known_types.len()];
        if !std::ptr::eq(slot.get().0, type_name) {
            slot.set((type_name, hash_type_name(type_name)));
        }
        self.mix(slot.get().1);
    }

    pub(super) fn hash(&self) -> u64 {
        self.state.get()
    }

    #[inline]
    fn mix(&self, word: u64) {
        let mixed = self.state.get().rotate_left(23) ^ word;
        self.state.set(mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    }
}

/// Leaves out what may change while the type does not: paths, and the default type parameters
/// that only some compilers print.
fn hash_type_name(name: &str) -> u64 {
    name.split(|letter: char| !letter.is_alphanumeric() && letter != '_' && letter != ':')
        .filter_map(|path| path.rsplit(':').next())
        .filter(|word| !matches!(*word, "" | "_" | "Global" | "RandomState"))
        .fold(0, |hash, word| {
            digest::pair(Tag::Shape, hash, digest::text(word))
        })
}

/// Their order does not count, and no names hash to 0, as an unused slot says.
fn hash_names(names: NameList) -> u64 {
    let hashes = names
        .iter()
        .map(|name| digest::leaf(Tag::Shape, name.as_bytes()));
    hashes.fold(0, u64::wrapping_add)
}
