//! A vector's members one by one, for whatever does not take it whole.

use std::iter::Chain;
use std::slice::ChunksExact;

use serde::de::{DeserializeSeed, Deserializer, SeqAccess, Visitor};
use serde::ser::SerializeTuple;
use serde::{Serialize, Serializer, forward_to_deserialize_any};

use super::packed::Cursor;
use super::width::load_any;
use super::{MemberType, PackedVector, Vector};
use crate::value::digest::Primitive;
use crate::value::erased::ErasedError;

impl<'a> IntoIterator for Vector<'a> {
    type Item = Member<'a>;
    type IntoIter = VectorIter<'a>;

    fn into_iter(self) -> VectorIter<'a> {
        let [first, second] = self.parts.map(|it| it.chunks_exact(self.member.size()));
        VectorIter(self.member, first.chain(second))
    }
}

pub(crate) struct VectorIter<'a>(MemberType, Chain<ChunksExact<'a, u8>, ChunksExact<'a, u8>>);

impl<'a> Iterator for VectorIter<'a> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        Some(Member(self.0, self.1.next()?))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.1.size_hint()
    }
}

/// Serializes as the number or the array that it was.
pub(crate) struct Member<'a>(MemberType, &'a [u8]);

impl Serialize for Member<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Self(MemberType { number, array_len }, bytes) = *self;
        if array_len > 0 {
            let mut array = to.serialize_tuple(array_len.into())?;
            let bare = MemberType {
                number,
                array_len: 0,
            };
            for bytes in bytes.chunks_exact(number.size()) {
                array.serialize_element(&Member(bare, bytes))?;
            }
            return array.end();
        }
        let bits = load_any(bytes, false);
        match number {
            Primitive::U8 => to.serialize_u8(bits as u8),
            Primitive::U16 => to.serialize_u16(bits as u16),
            Primitive::U32 | Primitive::Char => to.serialize_u32(bits as u32),
            Primitive::U64 => to.serialize_u64(bits as u64),
            Primitive::U128 => to.serialize_u128(bits),
            Primitive::I8 => to.serialize_i8(bits as i8),
            Primitive::I16 => to.serialize_i16(bits as i16),
            Primitive::I32 => to.serialize_i32(bits as i32),
            Primitive::I64 => to.serialize_i64(bits as i64),
            Primitive::I128 => to.serialize_i128(bits as i128),
            Primitive::F32 => to.serialize_f32(f32::from_bits(bits as u32)),
            Primitive::F64 => to.serialize_f64(f64::from_bits(bits as u64)),
        }
    }
}

/// The members of a stored vector, or of one of its arrays. It has one type of error whatever the
/// codec, so that a visitor is compiled for it once.
pub(in crate::value) struct Members<'a> {
    cursor: Cursor<'a>,
    left: usize,
    array_len: u8,
}

impl<'a> Members<'a> {
    pub(super) fn new(cursor: Cursor<'a>, left: usize, array_len: u8) -> Self {
        Self {
            cursor,
            left,
            array_len,
        }
    }
}

impl<'de> SeqAccess<'de> for &mut Members<'_> {
    type Error = ErasedError;

    #[inline]
    fn next_element_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, ErasedError>
    where
        S: DeserializeSeed<'de>,
    {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(&mut **self).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

/// Shows the next member as MessagePack would: an integer has the least type that holds it.
impl<'de> Deserializer<'de> for &mut Members<'_> {
    type Error = ErasedError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ErasedError> {
        if self.array_len > 0 {
            let mut array = Members::new(self.cursor, self.array_len.into(), 0);
            let value = visitor.visit_seq(&mut array);
            self.cursor = array.cursor;
            return value;
        }
        match self.cursor.next_number() {
            Some(Number::U8(n)) => visitor.visit_u8(n),
            Some(Number::U16(n)) => visitor.visit_u16(n),
            Some(Number::U32(n)) => visitor.visit_u32(n),
            Some(Number::U64(n)) => visitor.visit_u64(n),
            Some(Number::U128(n)) => visitor.visit_u128(n),
            Some(Number::I8(n)) => visitor.visit_i8(n),
            Some(Number::I16(n)) => visitor.visit_i16(n),
            Some(Number::I32(n)) => visitor.visit_i32(n),
            Some(Number::I64(n)) => visitor.visit_i64(n),
            Some(Number::I128(n)) => visitor.visit_i128(n),
            Some(Number::F32(n)) => visitor.visit_f32(n),
            Some(Number::F64(n)) => visitor.visit_f64(n),
            None => Err(PackedVector::damaged()),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ErasedError> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, ErasedError> {
        visitor.visit_newtype_struct(self)
    }

    forward_to_deserialize_any! {
        bool u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

enum Number {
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
}

impl Cursor<'_> {
    #[inline]
    fn next_number(&mut self) -> Option<Number> {
        let bits = self.next()?;
        let signed = bits as i128;
        Some(match self.number {
            Primitive::F32 => Number::F32(f32::from_bits(bits as u32)),
            Primitive::F64 => Number::F64(f64::from_bits(bits as u64)),
            number if number.is_signed() && signed < 0 => (signed.try_into().map(Number::I8))
                .or(signed.try_into().map(Number::I16))
                .or(signed.try_into().map(Number::I32))
                .or(signed.try_into().map(Number::I64))
                .unwrap_or(Number::I128(signed)),
            _ => (bits.try_into().map(Number::U8))
                .or(bits.try_into().map(Number::U16))
                .or(bits.try_into().map(Number::U32))
                .or(bits.try_into().map(Number::U64))
                .unwrap_or(Number::U128(bits)),
        })
    }
}
