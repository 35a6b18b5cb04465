//! What a type and a codec say to each other while a value is read.

use std::borrow::Cow;

use super::input::{Access, Input};
use super::{Failure, out_of_order};

pub(super) type Step = Result<(), Failure>;
pub(super) type Name = &'static str;
pub(super) type Names = &'static [&'static str];

/// A place in the stored value, which answers one request.
pub(super) trait Source<'de> {
    /// `wanted` is the name of the type that asks.
    fn ask(&mut self, request: Request, wanted: Name, receiver: &mut dyn Receiver<'de>) -> Step;
    fn identifier(&mut self) -> Result<Identifier<'de>, Failure>;
    fn byte_vector(&mut self) -> Result<Vec<u8>, Failure>;
    fn is_human_readable(&self) -> bool;
}

/// The inside of a sequence, a map or an enum, whose key is the variant's name.
pub(super) trait Members<'de> {
    /// Calls `reader` unless the members have run out.
    fn next(&mut self, role: Role, reader: &mut dyn Reader<'de>) -> Step;

    fn size_hint(&self) -> Option<usize> {
        None
    }

    /// The content of a variant that is no newtype.
    fn variant(&mut self, _: Request, _wanted: Name, _: &mut dyn Receiver<'de>) -> Step {
        Err(out_of_order())
    }
}

#[derive(Clone, Copy)]
pub(super) enum Role {
    Key,
    Item,
}

/// A seed that keeps its value. Unlike `FnMut`, its vtable has one method.
pub(crate) trait Reader<'de> {
    fn read(&mut self, input: Input<'_, 'de>) -> Step;
}

impl<'de, F: FnMut(Input<'_, 'de>) -> Step> Reader<'de> for F {
    fn read(&mut self, input: Input<'_, 'de>) -> Step {
        self(input)
    }
}

/// A visitor that keeps its value.
pub(super) trait Receiver<'de> {
    fn receive(&mut self, found: Found<'_, 'de>) -> Step;
}

impl<'de, F: FnMut(Found<'_, 'de>) -> Step> Receiver<'de> for F {
    fn receive(&mut self, found: Found<'_, 'de>) -> Step {
        self(found)
    }
}

/// One for each method of `Deserializer`.
pub(super) enum Request {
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
    UnitStruct(Name),
    NewtypeStruct(Name),
    Seq,
    Tuple(usize),
    TupleStruct(Name, usize),
    Map,
    Struct(Name, Names),
    Enum(Name, Names),
    Identifier,
    IgnoredAny,
}

/// One for each method of `Visitor`, but that owned text and bytes are lent.
pub(super) enum Found<'a, 'de> {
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
    Seq(Access<'a, 'de>),
    Map(Access<'a, 'de>),
    Enum(Access<'a, 'de>),
}

/// A field or a variant.
pub(super) enum Identifier<'de> {
    Index(u64),
    Name(Cow<'de, str>),
}
