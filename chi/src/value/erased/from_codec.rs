//! Answers a type's requests from a real deserializer.

use std::borrow::Cow;
use std::fmt;

use serde::de::{
    self, DeserializeSeed, EnumAccess, Error as _, MapAccess, SeqAccess, VariantAccess, Visitor,
};
use serde::{Deserialize, Deserializer};

use super::input::{Input, InputMembers};
use super::protocol::{
    ErasedAccess, ErasedDeserializer, ErasedSeed, ErasedVisitor, Handled, Identifier, KeyOrItem,
    StaticName, TypeHint, Visit,
};
use super::{ErasedError, Stash, out_of_order};
use crate::value::cast;
use crate::value::vectors::Numbers;

/// The one seed that a codec meets. The value stays with the reader.
pub(crate) struct Seed<'a, 'de>(pub(crate) &'a mut dyn ErasedSeed<'de>);

impl<'de> DeserializeSeed<'de> for Seed<'_, 'de> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        with_input(deserializer, |input| self.0.read(input))
    }
}

fn with_input<'de, D: Deserializer<'de>>(
    deserializer: D,
    work: impl FnOnce(Input<'_, 'de>) -> Handled,
) -> Result<(), D::Error> {
    let mut source = Answering {
        deserializer: Some(deserializer),
        stash: Stash(None),
    };
    let step = work(Input(&mut source));
    source.stash.explain(step, D::Error::custom)
}

struct Answering<D, E> {
    deserializer: Option<D>,
    stash: Stash<E>,
}

impl<'de, D: Deserializer<'de>> ErasedDeserializer<'de> for Answering<D, D::Error> {
    fn ask(
        &mut self,
        request: TypeHint,
        wanted: StaticName,
        receiver: &mut dyn ErasedVisitor<'de>,
    ) -> Handled {
        let from = self.deserializer.take().ok_or_else(out_of_order)?;
        let to = Forward::new(receiver, wanted);
        self.stash.keep(match request {
            TypeHint::Any => from.deserialize_any(to),
            TypeHint::Bool => from.deserialize_bool(to),
            TypeHint::U8 => from.deserialize_u8(to),
            TypeHint::U16 => from.deserialize_u16(to),
            TypeHint::U32 => from.deserialize_u32(to),
            TypeHint::U64 => from.deserialize_u64(to),
            TypeHint::U128 => from.deserialize_u128(to),
            TypeHint::I8 => from.deserialize_i8(to),
            TypeHint::I16 => from.deserialize_i16(to),
            TypeHint::I32 => from.deserialize_i32(to),
            TypeHint::I64 => from.deserialize_i64(to),
            TypeHint::I128 => from.deserialize_i128(to),
            TypeHint::F32 => from.deserialize_f32(to),
            TypeHint::F64 => from.deserialize_f64(to),
            TypeHint::Char => from.deserialize_char(to),
            TypeHint::Str => from.deserialize_str(to),
            TypeHint::String => from.deserialize_string(to),
            TypeHint::Bytes => from.deserialize_bytes(to),
            TypeHint::ByteBuf => from.deserialize_byte_buf(to),
            TypeHint::Option => from.deserialize_option(to),
            TypeHint::Unit => from.deserialize_unit(to),
            TypeHint::UnitStruct(name) => from.deserialize_unit_struct(name, to),
            TypeHint::NewtypeStruct(name) => from.deserialize_newtype_struct(name, to),
            TypeHint::Seq => from.deserialize_seq(to),
            TypeHint::Collection => from.deserialize_seq(Forward {
                is_collection: true,
                ..to
            }),
            TypeHint::Tuple(len) => from.deserialize_tuple(len, to),
            TypeHint::TupleStruct(name, len) => from.deserialize_tuple_struct(name, len, to),
            TypeHint::Map => from.deserialize_map(to),
            TypeHint::Struct(name, fields) => from.deserialize_struct(name, fields, to),
            TypeHint::Enum(name, variants) => from.deserialize_enum(name, variants, to),
            TypeHint::Identifier => from.deserialize_identifier(to),
            TypeHint::IgnoredAny => from.deserialize_ignored_any(to),
        })
    }

    fn identifier(&mut self) -> Result<Identifier<'de>, ErasedError> {
        let mut identifier = None;
        self.ask(TypeHint::Identifier, "", &mut |found: Visit<'_, 'de>| {
            identifier = Some(Identifier::new(&found)?);
            Ok(())
        })?;
        identifier.ok_or_else(out_of_order)
    }

    fn byte_vector(&mut self) -> Result<Vec<u8>, ErasedError> {
        let from = self.deserializer.take().ok_or_else(out_of_order)?;
        self.stash.keep(Vec::deserialize(from))
    }

    fn is_human_readable(&self) -> bool {
        self.deserializer.as_ref().is_some_and(D::is_human_readable)
    }
}

impl<'de> Identifier<'de> {
    #[inline]
    fn new(found: &Visit<'_, 'de>) -> Result<Self, ErasedError> {
        Ok(match *found {
            Visit::BorrowedStr(name) => Self::Name(Cow::Borrowed(name)),
            Visit::Str(name) => Self::Name(name.to_owned().into()),
            Visit::Bytes(name) | Visit::BorrowedBytes(name) => {
                Self::Name(String::from_utf8_lossy(name).into_owned().into())
            }
            Visit::U8(index) => Self::Index(index.into()),
            Visit::U16(index) => Self::Index(index.into()),
            Visit::U32(index) => Self::Index(index.into()),
            Visit::U64(index) => Self::Index(index),
            _ => return Err(ErasedError::custom("expected a field or a variant")),
        })
    }
}

/// The one visitor that a codec meets.
struct Forward<'a, 'de> {
    receiver: &'a mut dyn ErasedVisitor<'de>,
    /// The type that it stands in for.
    wanted: StaticName,
    /// That type asked as a [`TypeHint::Collection`].
    is_collection: bool,
}

impl<'a, 'de> Forward<'a, 'de> {
    #[inline]
    fn new(receiver: &'a mut dyn ErasedVisitor<'de>, wanted: StaticName) -> Self {
        Self {
            receiver,
            wanted,
            is_collection: false,
        }
    }
}

/// The name of the type that `visitor` makes, which is the same whether it is erased or not.
#[allow(unsafe_code)]
#[inline]
pub(crate) fn wanted_type<'de, V: Visitor<'de>>(visitor: &V) -> StaticName {
    if !cast::same::<V, Forward<'_, '_>>() {
        return std::any::type_name::<V::Value>();
    }
    // SAFETY: `V` is `Forward` but for lifetimes, and the field that is read has none of them.
    unsafe { (*std::ptr::from_ref(visitor).cast::<Forward<'_, '_>>()).wanted }
}

/// The same, if the type's visitor is serde's own. Anyone else's may do more than collect members.
#[allow(unsafe_code)]
#[inline]
pub(crate) fn collection_of<'de, V: Visitor<'de>>(visitor: &V) -> Option<StaticName> {
    let is_serdes_own = match cast::same::<V, Forward<'_, '_>>() {
        // SAFETY: as in `wanted_type`.
        true => unsafe { (*std::ptr::from_ref(visitor).cast::<Forward<'_, '_>>()).is_collection },
        false => cast::is_serdes_own::<V>(),
    };
    is_serdes_own.then(|| wanted_type(visitor))
}

/// What the visitor of [such a collection](collection_of) would make of these numbers.
#[allow(unsafe_code)]
pub(crate) fn hand_over<'de, V: Visitor<'de>>(
    mut visitor: V,
    numbers: Numbers,
) -> Result<V::Value, ErasedError> {
    if !cast::same::<V, Forward<'_, '_>>() {
        return numbers.into_collection().ok_or_else(out_of_order);
    }
    // SAFETY: `V` is `Forward`, which is a `Visitor<'de>` only for its own `'de`. Its other
    // lifetime outlasts this borrow.
    let forward = unsafe { &mut *std::ptr::from_mut(&mut visitor).cast::<Forward<'_, 'de>>() };
    forward
        .receiver
        .receive(Visit::Numbers(&mut Some(numbers)))?;
    cast::unit().ok_or_else(out_of_order)
}

macro_rules! leaves {
    ($($method:ident($($leaf:ident: $Type:ty)?) $Visit:ident)*) => {$(
        fn $method<E: de::Error>(self $(, $leaf: $Type)?) -> Result<(), E> {
            self.receiver.receive(Visit::$Visit $(($leaf))?).map_err(E::custom)
        }
    )*};
}

impl<'de> Visitor<'de> for Forward<'_, 'de> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("what the type asks for")
    }

    leaves! {
        visit_u8(n: u8) U8 visit_u16(n: u16) U16 visit_u32(n: u32) U32 visit_u64(n: u64) U64
        visit_i8(n: i8) I8 visit_i16(n: i16) I16 visit_i32(n: i32) I32 visit_i64(n: i64) I64
        visit_u128(n: u128) U128 visit_i128(n: i128) I128
        visit_f32(n: f32) F32 visit_f64(n: f64) F64
        visit_bool(flag: bool) Bool visit_char(letter: char) Char
        visit_str(text: &str) Str visit_borrowed_str(text: &'de str) BorrowedStr
        visit_bytes(bytes: &[u8]) Bytes visit_borrowed_bytes(bytes: &'de [u8]) BorrowedBytes
        visit_none() None visit_unit() Unit
    }

    fn visit_some<D: Deserializer<'de>>(self, content: D) -> Result<(), D::Error> {
        with_input(content, |input| self.receiver.receive(Visit::Some(input)))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, content: D) -> Result<(), D::Error> {
        with_input(content, |input| {
            self.receiver.receive(Visit::Newtype(input))
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<(), A::Error> {
        let mut items = Items(items, Stash(None));
        let step = self.receiver.receive(Visit::Seq(InputMembers(&mut items)));
        items.1.explain(step, A::Error::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, pairs: A) -> Result<(), A::Error> {
        let mut pairs = Pairs(pairs, Stash(None));
        let step = self.receiver.receive(Visit::Map(InputMembers(&mut pairs)));
        pairs.1.explain(step, A::Error::custom)
    }

    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<(), A::Error> {
        let mut choice = Choice {
            unnamed: Some(variant),
            named: None,
            stash: Stash(None),
        };
        let step = self
            .receiver
            .receive(Visit::Enum(InputMembers(&mut choice)));
        choice.stash.explain(step, A::Error::custom)
    }
}

struct Items<A, E>(A, Stash<E>);

impl<'de, A: SeqAccess<'de>> ErasedAccess<'de> for Items<A, A::Error> {
    fn next(&mut self, _: KeyOrItem, reader: &mut dyn ErasedSeed<'de>) -> Handled {
        (self.1).keep(self.0.next_element_seed(Seed(reader)).map(drop))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

struct Pairs<A, E>(A, Stash<E>);

impl<'de, A: MapAccess<'de>> ErasedAccess<'de> for Pairs<A, A::Error> {
    fn next(&mut self, role: KeyOrItem, reader: &mut dyn ErasedSeed<'de>) -> Handled {
        self.1.keep(match role {
            KeyOrItem::Key => self.0.next_key_seed(Seed(reader)).map(drop),
            KeyOrItem::Item => self.0.next_value_seed(Seed(reader)),
        })
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

/// An enum, before and after its variant's name is read.
struct Choice<'de, A: EnumAccess<'de>> {
    unnamed: Option<A>,
    named: Option<A::Variant>,
    stash: Stash<A::Error>,
}

impl<'de, A: EnumAccess<'de>> ErasedAccess<'de> for Choice<'de, A> {
    fn next(&mut self, _: KeyOrItem, reader: &mut dyn ErasedSeed<'de>) -> Handled {
        if let Some(unnamed) = self.unnamed.take() {
            self.named = Some(self.stash.keep(unnamed.variant_seed(Seed(reader)))?.1);
            return Ok(());
        }
        let named = self.named.take().ok_or_else(out_of_order)?;
        self.stash.keep(named.newtype_variant_seed(Seed(reader)))
    }

    fn variant(
        &mut self,
        request: TypeHint,
        wanted: StaticName,
        receiver: &mut dyn ErasedVisitor<'de>,
    ) -> Handled {
        let named = self.named.take().ok_or_else(out_of_order)?;
        self.stash.keep(match request {
            TypeHint::Tuple(len) => named.tuple_variant(len, Forward::new(receiver, wanted)),
            TypeHint::Struct(_, fields) => {
                named.struct_variant(fields, Forward::new(receiver, wanted))
            }
            _ => named.unit_variant(),
        })
    }
}
