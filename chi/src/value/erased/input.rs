//! The one deserializer that a type meets. It puts the type's requests to a [`Source`].
//!
//! What is generic here is compiled for each struct and enum of a program, so a request that
//! derived code makes calls only the visitor's methods that derived code has.

use std::any::type_name;

use serde::Deserializer;
use serde::de::{
    DeserializeSeed, EnumAccess, Error as _, Expected, MapAccess, SeqAccess, Unexpected,
    VariantAccess, Visitor,
};

use super::source::{Found, Identifier, Members, Name, Names, Request, Role, Source, Step};
use super::{Failure, out_of_order};
use crate::value::cast;

impl<'de> Found<'_, 'de> {
    fn visit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        match self {
            Self::Bool(flag) => visitor.visit_bool(flag),
            Self::U8(n) => visitor.visit_u8(n),
            Self::U16(n) => visitor.visit_u16(n),
            Self::U32(n) => visitor.visit_u32(n),
            Self::U64(n) => visitor.visit_u64(n),
            Self::U128(n) => visitor.visit_u128(n),
            Self::I8(n) => visitor.visit_i8(n),
            Self::I16(n) => visitor.visit_i16(n),
            Self::I32(n) => visitor.visit_i32(n),
            Self::I64(n) => visitor.visit_i64(n),
            Self::I128(n) => visitor.visit_i128(n),
            Self::F32(n) => visitor.visit_f32(n),
            Self::F64(n) => visitor.visit_f64(n),
            Self::Char(letter) => visitor.visit_char(letter),
            Self::Str(text) => visitor.visit_str(text),
            Self::BorrowedStr(text) => visitor.visit_borrowed_str(text),
            Self::Bytes(bytes) => visitor.visit_bytes(bytes),
            Self::BorrowedBytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            Self::None => visitor.visit_none(),
            Self::Unit => visitor.visit_unit(),
            Self::Some(content) => visitor.visit_some(content),
            Self::Newtype(content) => visitor.visit_newtype_struct(content),
            Self::Seq(items) => visitor.visit_seq(items),
            Self::Map(pairs) => visitor.visit_map(pairs),
            Self::Enum(variant) => visitor.visit_enum(variant),
        }
    }

    fn visit_members<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        match self {
            Self::Seq(items) => visitor.visit_seq(items),
            Self::Map(pairs) => visitor.visit_map(pairs),
            _ => Err(unexpected(&visitor)),
        }
    }

    fn visit_variant<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        match self {
            Self::Enum(variant) => visitor.visit_enum(variant),
            _ => Err(unexpected(&visitor)),
        }
    }
}

#[cold]
fn unexpected(expected: &dyn Expected) -> Failure {
    Failure::invalid_type(Unexpected::Other("another kind of value"), expected)
}

/// Lends `$call` a callback, which runs `$work` at most once, and gives back what that made.
macro_rules! once {
    ($owned:ident, |$argument:ident: $Type:ty| $work:expr, |$callback:ident| $call:expr) => {{
        let (mut owned, mut made) = (Some($owned), None);
        let $callback = &mut |$argument: $Type| {
            let Some($owned) = owned.take() else {
                return Err(out_of_order());
            };
            made = Some($work?);
            Ok(())
        };
        $call?;
        made
    }};
}

/// What the visitor makes of the answer to `$ask`, by way of `Found::$visit`.
macro_rules! answer {
    ($source:expr, $ask:ident($request:expr), $visit:ident($visitor:ident)) => {
        match once!(
            $visitor,
            |found: Found<'_, 'de>| found.$visit($visitor),
            |receiver| $source.$ask($request, type_name::<V::Value>(), receiver)
        ) {
            Some(value) => Ok(value),
            None => Err(out_of_order()),
        }
    };
}

pub(crate) struct Input<'a, 'de>(pub(super) &'a mut dyn Source<'de>);

impl<'de> Input<'_, 'de> {
    fn any<V: Visitor<'de>>(self, request: Request, visitor: V) -> Result<V::Value, Failure> {
        answer!(self.0, ask(request), visit(visitor))
    }

    fn members<V: Visitor<'de>>(self, request: Request, visitor: V) -> Result<V::Value, Failure> {
        answer!(self.0, ask(request), visit_members(visitor))
    }
}

macro_rules! requests {
    ($($way:ident: $($method:ident($($argument:ident: $Type:ty),*) $Request:ident)*;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, $($argument: $Type,)* visitor: V) -> Result<V::Value, Failure> {
            self.$way(requests!(@make $Request $($argument)*), visitor)
        }
    )*)*};
    (@make $Request:ident) => { Request::$Request };
    (@make $Request:ident $($argument:ident)+) => { Request::$Request($($argument),+) };
}

impl<'de> Deserializer<'de> for Input<'_, 'de> {
    type Error = Failure;

    requests! {
        any: deserialize_any() Any deserialize_ignored_any() IgnoredAny
            deserialize_u8() U8 deserialize_u16() U16 deserialize_u32() U32 deserialize_u64() U64
            deserialize_i8() I8 deserialize_i16() I16 deserialize_i32() I32 deserialize_i64() I64
            deserialize_u128() U128 deserialize_i128() I128
            deserialize_f32() F32 deserialize_f64() F64
            deserialize_bool() Bool deserialize_char() Char
            deserialize_str() Str deserialize_string() String
            deserialize_bytes() Bytes deserialize_byte_buf() ByteBuf
            deserialize_option() Option deserialize_unit() Unit deserialize_map() Map
            deserialize_tuple(len: usize) Tuple
            deserialize_unit_struct(name: Name) UnitStruct
            deserialize_newtype_struct(name: Name) NewtypeStruct;
        members: deserialize_tuple_struct(name: Name, len: usize) TupleStruct
            deserialize_struct(name: Name, fields: Names) Struct;
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        match cast::whole_byte_vector::<V>() {
            Some(convert) => self.0.byte_vector().map(convert),
            None => self.any(Request::Seq, visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: Name,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Failure> {
        let request = Request::Enum(name, variants);
        answer!(self.0, ask(request), visit_variant(visitor))
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Failure> {
        // A larger value than a derived field's is one that keeps the key, as `flatten` does.
        if const { size_of::<V::Value>() > 2 } {
            return self.any(Request::Identifier, visitor);
        }
        match &self.0.identifier()? {
            Identifier::Index(index) => visitor.visit_u64(*index),
            Identifier::Name(name) => visitor.visit_str(name),
        }
    }

    fn is_human_readable(&self) -> bool {
        self.0.is_human_readable()
    }
}

pub(super) struct Access<'a, 'de>(pub(super) &'a mut dyn Members<'de>);

impl<'de> Access<'_, 'de> {
    // Not inlined, so that all the structs with a field of one type share the code for it.
    #[inline(never)]
    fn next<S>(&mut self, role: Role, seed: S) -> Result<Option<S::Value>, Failure>
    where
        S: DeserializeSeed<'de>,
    {
        Ok(once!(
            seed,
            |input: Input<'_, 'de>| seed.deserialize(input),
            |reader| self.0.next(role, reader)
        ))
    }

    #[inline(never)]
    fn expect<S>(&mut self, role: Role, seed: S) -> Result<S::Value, Failure>
    where
        S: DeserializeSeed<'de>,
    {
        self.next(role, seed)?.ok_or_else(out_of_order)
    }
}

impl<'de> SeqAccess<'de> for Access<'_, 'de> {
    type Error = Failure;

    fn next_element_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, Failure>
    where
        S: DeserializeSeed<'de>,
    {
        self.next(Role::Item, seed)
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de> MapAccess<'de> for Access<'_, 'de> {
    type Error = Failure;

    fn next_key_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, Failure>
    where
        S: DeserializeSeed<'de>,
    {
        self.next(Role::Key, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Failure> {
        self.expect(Role::Item, seed)
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de> EnumAccess<'de> for Access<'_, 'de> {
    type Error = Failure;
    type Variant = Self;

    fn variant_seed<S>(mut self, seed: S) -> Result<(S::Value, Self), Failure>
    where
        S: DeserializeSeed<'de>,
    {
        Ok((self.expect(Role::Key, seed)?, self))
    }
}

impl<'de> VariantAccess<'de> for Access<'_, 'de> {
    type Error = Failure;

    fn unit_variant(self) -> Step {
        (self.0).variant(Request::Unit, "()", &mut |_: Found<'_, 'de>| Ok(()))
    }

    fn newtype_variant_seed<S>(mut self, seed: S) -> Result<S::Value, Failure>
    where
        S: DeserializeSeed<'de>,
    {
        self.expect(Role::Item, seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Failure> {
        answer!(self.0, variant(Request::Tuple(len)), visit_members(visitor))
    }

    fn struct_variant<V>(self, fields: Names, visitor: V) -> Result<V::Value, Failure>
    where
        V: Visitor<'de>,
    {
        let request = Request::Struct("", fields);
        answer!(self.0, variant(request), visit_members(visitor))
    }
}
