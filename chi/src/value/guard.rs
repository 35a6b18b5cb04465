//! Stands between a codec and a type's `Deserialize`, so that no bytes can exhaust the stack or
//! the heap. It also notes the [`Shape`] of the type.

use std::cell::Cell;
use std::fmt;

use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::cast::whole_byte_vector;
use super::erased::{ErasedError, collection_of, hand_over, wanted_type};
use super::limit::MAX_DEPTH;
use super::shape::{Asked, Shape};
use super::vectors::{Numbers, PackedVector};

/// Watches over the decoding of one value.
pub(super) struct Guard {
    /// The longest collection that the bytes can hold.
    max_members: usize,
    /// The codec wrote sequences of bytes as byte strings, and the type must not notice.
    pub(super) shows_bytes_as_sequences: bool,
    /// The codec wrote vectors as extensions, and the type must not notice.
    pub(super) has_vectors: bool,
    /// MessagePack shows an extension as a newtype that nobody has asked for.
    is_newtype_asked: Cell<bool>,
    aside: Vec<Cell<Option<Numbers>>>,
    depth: Cell<usize>,
    too_deep: Cell<bool>,
    guessed_types: Cell<bool>,
    shape: Shape,
}

impl Guard {
    pub(super) fn new(max_members: usize) -> Self {
        Self {
            max_members,
            shows_bytes_as_sequences: false,
            has_vectors: false,
            is_newtype_asked: Cell::new(false),
            aside: Vec::new(),
            depth: Cell::new(0),
            too_deep: Cell::new(false),
            guessed_types: Cell::new(false),
            shape: Shape::default(),
        }
    }

    /// For bytes that were written just now, with these vectors [aside](super::msgpack::Writer::aside).
    pub(super) fn with_vectors_aside(vectors: Vec<Option<Numbers>>) -> Self {
        Self {
            has_vectors: true,
            aside: vectors.into_iter().map(Cell::new).collect(),
            ..Self::new(usize::MAX)
        }
    }

    /// The vector that an extension stands for.
    #[inline(never)]
    fn unpack<'de, D: Deserializer<'de>>(
        &self,
        extension: D,
    ) -> Result<PackedVector<'de>, D::Error> {
        let take_aside = |index: usize| self.aside.get(index)?.take();
        PackedVector::new(Deserialize::deserialize(extension)?, take_aside)
            .ok_or_else(|| de::Error::custom(PackedVector::damaged()))
    }

    /// The numbers of a vector that is taken in one copy, which is one level as a sequence is.
    fn take_whole(&self, vector: &mut PackedVector<'_>) -> Result<Numbers, ErasedError> {
        self.nested(None, || vector.take_numbers())
    }

    pub(super) fn went_too_deep(&self) -> bool {
        self.too_deep.get()
    }

    /// Whether the type let the data say what it is, as an untagged enum does.
    pub(super) fn guessed_types(&self) -> bool {
        self.guessed_types.get()
    }

    pub(super) fn shape(&self) -> u64 {
        self.shape.hash()
    }

    /// `inner`, a seed or one of serde's other roles, under this guard.
    pub(super) fn wrap<X>(&self, inner: X) -> Guarded<'_, X> {
        Guarded { inner, guard: self }
    }

    #[inline]
    fn note_if_hollow<'de>(&self, members: Option<usize>, visitor: &impl Visitor<'de>) {
        if members.is_none_or(|members| members == 0) {
            self.shape.note_hollow(wanted_type(visitor));
        }
    }

    fn nested<T, E: de::Error>(
        &self,
        members: Option<usize>,
        visit: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let depth = self.depth.get();
        if depth == MAX_DEPTH {
            self.too_deep.set(true);
            return Err(E::custom("the value nests too deep"));
        }
        if members.is_some_and(|members| members > self.max_members) {
            return Err(E::custom(
                "a collection claims more members than were stored",
            ));
        }
        self.depth.set(depth + 1);
        let result = visit();
        self.depth.set(depth);
        result
    }
}

/// One of serde's decoding roles, which wraps every other that it hands on.
pub(super) struct Guarded<'a, X> {
    inner: X,
    guard: &'a Guard,
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Guarded<'_, S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<S::Value, D::Error> {
        self.inner.deserialize(self.guard.wrap(deserializer))
    }
}

macro_rules! forward_requests {
    ($($method:ident($($argument:ident: $Type:ty),*) $Asked:ident)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($argument: $Type,)* visitor: V) -> Result<V::Value, Self::Error> {
            self.guard.shape.note(Asked::$Asked);
            self.inner.$method($($argument,)* self.guard.wrap(visitor))
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Guarded<'_, D> {
    type Error = D::Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.guard.guessed_types.set(true);
        self.guard.shape.note(Asked::Any);
        self.inner.deserialize_any(self.guard.wrap(visitor))
    }

    // For an owned string or buffer, bincode allocates the stated length before reading it. For a
    // borrowed one it checks that the bytes are there.
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_bytes(visitor)
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.guard.shape.note(Asked::Sequence);
        if whole_byte_vector::<V>().is_some() && self.guard.shows_bytes_as_sequences {
            // Asked for a sequence, the codec would hand the bytes over one by one.
            return self.inner.deserialize_any(self.guard.wrap(visitor));
        }
        self.inner.deserialize_seq(self.guard.wrap(visitor))
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.guard.shape.note(Asked::Newtype);
        self.guard.is_newtype_asked.set(true);
        (self.inner).deserialize_newtype_struct(name, self.guard.wrap(visitor))
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.guard.shape.note_names(fields);
        (self.inner).deserialize_struct(name, fields, self.guard.wrap(visitor))
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.guard.shape.note_names(variants);
        (self.inner).deserialize_enum(name, variants, self.guard.wrap(visitor))
    }

    forward_requests! {
        deserialize_u8() U8 deserialize_u16() U16 deserialize_u32() U32 deserialize_u64() U64
        deserialize_i8() I8 deserialize_i16() I16 deserialize_i32() I32 deserialize_i64() I64
        deserialize_u128() U128 deserialize_i128() I128 deserialize_f32() F32 deserialize_f64() F64
        deserialize_bool() Bool deserialize_char() Char deserialize_str() Text
        deserialize_bytes() Bytes deserialize_option() Option deserialize_unit() Unit
        deserialize_map() Map deserialize_identifier() Identifier deserialize_ignored_any() Ignored
        deserialize_unit_struct(name: &'static str) Unit
        deserialize_tuple(len: usize) Tuple
        deserialize_tuple_struct(name: &'static str, len: usize) Tuple
    }
}

macro_rules! forward_leaves {
    ($($method:ident($($leaf:ident: $Type:ty)?))*) => {$(
        #[inline]
        fn $method<E: de::Error>(self $(, $leaf: $Type)?) -> Result<V::Value, E> {
            self.inner.$method($($leaf)?)
        }
    )*};
}

impl<'de, V: Visitor<'de>> Guarded<'_, V> {
    /// A standard collection of the vector's own type takes it whole, and asks for nothing.
    #[inline(never)]
    fn visit_vector(self, vector: &mut PackedVector<'_>) -> Result<V::Value, ErasedError> {
        match collection_of(&self.inner).is_some_and(|name| vector.member.fits(name)) {
            true => hand_over(self.inner, self.guard.take_whole(vector)?),
            false => self.visit_seq(&mut vector.members()),
        }
    }
}

/// Out of line, since every visitor needs it.
#[inline(never)]
fn codec_error<E: de::Error>(error: ErasedError) -> E {
    E::custom(error)
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Guarded<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    forward_leaves! {
        visit_u8(n: u8) visit_u16(n: u16) visit_u32(n: u32) visit_u64(n: u64) visit_u128(n: u128)
        visit_i8(n: i8) visit_i16(n: i16) visit_i32(n: i32) visit_i64(n: i64) visit_i128(n: i128)
        visit_f32(n: f32) visit_f64(n: f64) visit_bool(flag: bool) visit_char(letter: char)
        visit_str(text: &str) visit_borrowed_str(text: &'de str) visit_string(text: String)
        visit_bytes(bytes: &[u8]) visit_byte_buf(bytes: Vec<u8>) visit_unit()
    }

    #[inline]
    fn visit_none<E: de::Error>(self) -> Result<V::Value, E> {
        self.guard.shape.note_hollow(wanted_type(&self.inner));
        self.inner.visit_none()
    }

    /// A codec that reads from a slice shows all its byte strings here.
    fn visit_borrowed_bytes<E: de::Error>(self, bytes: &'de [u8]) -> Result<V::Value, E> {
        if !self.guard.shows_bytes_as_sequences {
            return self.inner.visit_borrowed_bytes(bytes);
        }
        match whole_byte_vector::<V>() {
            Some(convert) => self.guard.nested(None, || Ok(convert(bytes.to_vec()))),
            None => (self.visit_vector(&mut PackedVector::of_bytes(bytes))).map_err(codec_error),
        }
    }

    fn visit_some<D: Deserializer<'de>>(self, content: D) -> Result<V::Value, D::Error> {
        let Self { inner, guard } = self;
        guard.nested(None, || inner.visit_some(guard.wrap(content)))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, content: D) -> Result<V::Value, D::Error> {
        if self.guard.has_vectors && !self.guard.is_newtype_asked.replace(false) {
            let mut vector = self.guard.unpack(content)?;
            return self.visit_vector(&mut vector).map_err(codec_error);
        }
        let Self { inner, guard } = self;
        guard.nested(None, || inner.visit_newtype_struct(guard.wrap(content)))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<V::Value, A::Error> {
        let Self { inner, guard } = self;
        guard.note_if_hollow(items.size_hint(), &inner);
        let value = guard.nested(items.size_hint(), || {
            inner.visit_seq(guard.wrap(&mut items))
        })?;
        // The codec checks this only for a sequence that was written as one.
        if (guard.shows_bytes_as_sequences || guard.has_vectors)
            && items.size_hint().is_some_and(|left| left > 0)
        {
            return Err(de::Error::custom("members are left over"));
        }
        Ok(value)
    }

    fn visit_map<A: MapAccess<'de>>(self, pairs: A) -> Result<V::Value, A::Error> {
        let Self { inner, guard } = self;
        guard.note_if_hollow(pairs.size_hint(), &inner);
        guard.nested(pairs.size_hint(), || inner.visit_map(guard.wrap(pairs)))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<V::Value, A::Error> {
        let Self { inner, guard } = self;
        guard.nested(None, || inner.visit_enum(guard.wrap(variant)))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Guarded<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_element_seed(self.guard.wrap(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Guarded<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_key_seed(self.guard.wrap(seed))
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(self.guard.wrap(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'a, 'de, A: EnumAccess<'de>> EnumAccess<'de> for Guarded<'a, A> {
    type Error = A::Error;
    type Variant = Guarded<'a, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, content) = self.inner.variant_seed(self.guard.wrap(seed))?;
        Ok((name, self.guard.wrap(content)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Guarded<'_, A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.newtype_variant_seed(self.guard.wrap(seed))
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, A::Error> {
        self.inner.tuple_variant(len, self.guard.wrap(visitor))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        self.guard.shape.note_names(fields);
        self.inner.struct_variant(fields, self.guard.wrap(visitor))
    }
}
