//! What a type and a codec say to each other while a value is read.

use std::borrow::Cow;

use super::input::{Input, InputMembers};
use super::{ErasedError, out_of_order};
use crate::value::vectors::Numbers;

pub(super) type Handled = Result<(), ErasedError>;
pub(super) type StaticName = &'static str;
pub(super) type NameList = &'static [&'static str];

/// A place in the stored value, which answers one request.
pub(super) trait ErasedDeserializer<'de> {
    /// `wanted` is the name of the type that asks.
    fn ask(
        &mut self,
        request: TypeHint,
        wanted: StaticName,
        receiver: &mut dyn ErasedVisitor<'de>,
    ) -> Handled;
    fn identifier(&mut self) -> Result<Identifier<'de>, ErasedError>;
    fn byte_vector(&mut self) -> Result<Vec<u8>, ErasedError>;
    fn is_human_readable(&self) -> bool;
}

/// The inside of a sequence, a map or an enum, whose key is the variant's name.
pub(super) trait ErasedAccess<'de> {
    /// Calls `reader` unless the members have run out.
    fn next(&mut self, role: KeyOrItem, reader: &mut dyn ErasedSeed<'de>) -> Handled;

    fn size_hint(&self) -> Option<usize> {
        None
    }

    /// The content of a variant that is no newtype.
    fn variant(
        &mut self,
        _: TypeHint,
        _wanted: StaticName,
        _: &mut dyn ErasedVisitor<'de>,
    ) -> Handled {
        Err(out_of_order())
    }
}

#[derive(Clone, Copy)]
pub(super) enum KeyOrItem {
    Key,
    Item,
}

/// A seed that keeps its value. Unlike `FnMut`, its vtable has one method.
pub(crate) trait ErasedSeed<'de> {
    fn read(&mut self, input: Input<'_, 'de>) -> Handled;
}

impl<'de, F: FnMut(Input<'_, 'de>) -> Handled> ErasedSeed<'de> for F {
    fn read(&mut self, input: Input<'_, 'de>) -> Handled {
        self(input)
    }
}

/// A visitor that keeps its value.
pub(super) trait ErasedVisitor<'de> {
    fn receive(&mut self, found: Visit<'_, 'de>) -> Handled;
}

impl<'de, F: FnMut(Visit<'_, 'de>) -> Handled> ErasedVisitor<'de> for F {
    fn receive(&mut self, found: Visit<'_, 'de>) -> Handled {
        self(found)
    }
}

/// One for each method of `Deserializer`.
pub(super) enum TypeHint {
    Any,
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
    Str,
    String,
    Bytes,
    ByteBuf,
    Option,
    Unit,
    UnitStruct(StaticName),
    NewtypeStruct(StaticName),
    Seq,
    /// The same from serde's own visitor, which does nothing but collect the members.
    Collection,
    Tuple(usize),
    TupleStruct(StaticName, usize),
    Map,
    Struct(StaticName, NameList),
    Enum(StaticName, NameList),
    Identifier,
    IgnoredAny,
}

/// One for each method of `Visitor`, but that owned text and bytes are lent.
pub(super) enum Visit<'a, 'de> {
    Bool(bool),
    U8(u8),
    U16(u16),
    U32(u32),
    U64(u64),
    U128(u128),
    I8(i8),
    I16(i16),
    I32(i32),
    I64(i64),
    I128(i128),
    F32(f32),
    F64(f64),
    Char(char),
    Str(&'a str),
    BorrowedStr(&'de str),
    Bytes(&'a [u8]),
    BorrowedBytes(&'de [u8]),
    None,
    Unit,
    Some(Input<'a, 'de>),
    Newtype(Input<'a, 'de>),
    Seq(InputMembers<'a, 'de>),
    /// In place of `Seq`, for a [`TypeHint::Collection`] of just these numbers.
    Numbers(&'a mut Option<Numbers>),
    Map(InputMembers<'a, 'de>),
    Enum(InputMembers<'a, 'de>),
}

/// A field or a variant.
pub(super) enum Identifier<'de> {
    Index(u64),
    Name(Cow<'de, str>),
}
