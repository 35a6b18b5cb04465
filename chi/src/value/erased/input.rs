//! The one deserializer that a type meets. It puts the type's requests to the codec's side.
//!
//! What is generic here is compiled for each struct and enum of a program, so a request that
//! derived code makes calls only the visitor's methods that derived code has. Nor is `?` used on
//! a type's own results, as each use is two more functions in a debug build.

use std::any::type_name;

use serde::Deserializer;
use serde::de::{
    DeserializeSeed, EnumAccess, Error as _, Expected, MapAccess, SeqAccess, Unexpected,
    VariantAccess, Visitor,
};

use super::protocol::{
    ErasedAccess, ErasedDeserializer, Handled, Identifier, KeyOrItem, NameList, StaticName,
    TypeHint, Visit,
};
use super::{ErasedError, out_of_order};
use crate::value::cast;

impl<'de> Visit<'_, 'de> {
    fn visit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ErasedError> {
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
            Self::Numbers(numbers) => match numbers.take() {
                Some(numbers) => numbers.into_collection().ok_or_else(out_of_order),
                None => Err(out_of_order()),
            },
            Self::Map(pairs) => visitor.visit_map(pairs),
            Self::Enum(variant) => visitor.visit_enum(variant),
        }
    }

    fn visit_members<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ErasedError> {
        match self {
            Self::Seq(items) => visitor.visit_seq(items),
            Self::Map(pairs) => visitor.visit_map(pairs),
            _ => Err(unexpected(&visitor)),
        }
    }

    fn visit_variant<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ErasedError> {
        match self {
            Self::Enum(variant) => visitor.visit_enum(variant),
            _ => Err(unexpected(&visitor)),
        }
    }
}

#[cold]
fn unexpected(expected: &dyn Expected) -> ErasedError {
    ErasedError::invalid_type(Unexpected::Other("another kind of value"), expected)
}

/// Lends `$call` a callback, which runs `$work` at most once, and gives back what that made.
macro_rules! once {
    ($owned:ident, |$argument:ident: $Type:ty| $work:expr, |$callback:ident| $call:expr) => {{
        let (mut owned, mut made) = (Some($owned), None);
        let $callback = &mut |$argument: $Type| {
            let Some($owned) = owned.take() else {
                return Err(out_of_order());
            };
            match $work {
                Ok(value) => made = Some(value),
                Err(error) => return Err(error),
            }
            Ok(())
        };
        $call?;
        made
    }};
}

/// What the visitor makes of the answer to `$ask`, by way of `Visit::$visit`.
macro_rules! answer {
    ($source:expr, $ask:ident($request:expr), $visit:ident($visitor:ident)) => {
        match once!(
            $visitor,
            |found: Visit<'_, 'de>| found.$visit($visitor),
            |receiver| $source.$ask($request, type_name::<V::Value>(), receiver)
        ) {
            Some(value) => Ok(value),
            None => Err(out_of_order()),
        }
    };
}

pub(crate) struct Input<'a, 'de>(pub(super) &'a mut dyn ErasedDeserializer<'de>);

impl<'de> Input<'_, 'de> {
    fn any<V: Visitor<'de>>(self, request: TypeHint, visitor: V) -> Result<V::Value, ErasedError> {
        answer!(self.0, ask(request), visit(visitor))
    }

    fn members<V: Visitor<'de>>(
        self,
        request: TypeHint,
        visitor: V,
    ) -> Result<V::Value, ErasedError> {
        answer!(self.0, ask(request), visit_members(visitor))
    }
}

macro_rules! requests {
    ($($way:ident: $($method:ident($($argument:ident: $Type:ty),*) $TypeHint:ident)*;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, $($argument: $Type,)* visitor: V) -> Result<V::Value, ErasedError> {
            self.$way(requests!(@make $TypeHint $($argument)*), visitor)
        }
    )*)*};
    (@make $TypeHint:ident) => { TypeHint::$TypeHint };
    (@make $TypeHint:ident $($argument:ident)+) => { TypeHint::$TypeHint($($argument),+) };
}

impl<'de> Deserializer<'de> for Input<'_, 'de> {
    type Error = ErasedError;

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
            deserialize_unit_struct(name: StaticName) UnitStruct
            deserialize_newtype_struct(name: StaticName) NewtypeStruct;
        members: deserialize_tuple_struct(name: StaticName, len: usize) TupleStruct
            deserialize_struct(name: StaticName, fields: NameList) Struct;
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ErasedError> {
        match cast::whole_byte_vector::<V>() {
            Some(convert) => self.0.byte_vector().map(convert),
            None if cast::is_serdes_own::<V>() => self.any(TypeHint::Collection, visitor),
            None => self.any(TypeHint::Seq, visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: StaticName,
        variants: NameList,
        visitor: V,
    ) -> Result<V::Value, ErasedError> {
        let request = TypeHint::Enum(name, variants);
        answer!(self.0, ask(request), visit_variant(visitor))
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ErasedError> {
        // A larger value than a derived field's is one that keeps the key, as `flatten` does.
        if const { size_of::<V::Value>() > 2 } {
            return self.any(TypeHint::Identifier, visitor);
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

pub(super) struct InputMembers<'a, 'de>(pub(super) &'a mut dyn ErasedAccess<'de>);

impl<'de> InputMembers<'_, 'de> {
    // Not inlined, so that all the structs with a field of one type share the code for it.
    #[inline(never)]
    fn next<S>(&mut self, role: KeyOrItem, seed: S) -> Result<Option<S::Value>, ErasedError>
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
    fn expect<S>(&mut self, role: KeyOrItem, seed: S) -> Result<S::Value, ErasedError>
    where
        S: DeserializeSeed<'de>,
    {
        match self.next(role, seed) {
            Ok(Some(value)) => Ok(value),
            Ok(None) => Err(out_of_order()),
            Err(error) => Err(error),
        }
    }
}

impl<'de> SeqAccess<'de> for InputMembers<'_, 'de> {
    type Error = ErasedError;

    fn next_element_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, ErasedError>
    where
        S: DeserializeSeed<'de>,
    {
        self.next(KeyOrItem::Item, seed)
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de> MapAccess<'de> for InputMembers<'_, 'de> {
    type Error = ErasedError;

    fn next_key_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, ErasedError>
    where
        S: DeserializeSeed<'de>,
    {
        self.next(KeyOrItem::Key, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, ErasedError> {
        self.expect(KeyOrItem::Item, seed)
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de> EnumAccess<'de> for InputMembers<'_, 'de> {
    type Error = ErasedError;
    type Variant = Self;

    fn variant_seed<S>(mut self, seed: S) -> Result<(S::Value, Self), ErasedError>
    where
        S: DeserializeSeed<'de>,
    {
        Ok((self.expect(KeyOrItem::Key, seed)?, self))
    }
}

impl<'de> VariantAccess<'de> for InputMembers<'_, 'de> {
    type Error = ErasedError;

    fn unit_variant(self) -> Handled {
        (self.0).variant(TypeHint::Unit, "()", &mut |_: Visit<'_, 'de>| Ok(()))
    }

    fn newtype_variant_seed<S>(mut self, seed: S) -> Result<S::Value, ErasedError>
    where
        S: DeserializeSeed<'de>,
    {
        self.expect(KeyOrItem::Item, seed)
    }

    fn tuple_variant<V: Visitor<'de>>(
        self,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, ErasedError> {
        answer!(
            self.0,
            variant(TypeHint::Tuple(len)),
            visit_members(visitor)
        )
    }

    fn struct_variant<V>(self, fields: NameList, visitor: V) -> Result<V::Value, ErasedError>
    where
        V: Visitor<'de>,
    {
        let request = TypeHint::Struct("", fields);
        answer!(self.0, variant(request), visit_members(visitor))
    }
}
