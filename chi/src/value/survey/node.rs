//! The serializer behind a survey. Each part of a value serializes to its own hash.

use std::fmt::{self, Display, Write};

use serde::ser::{Error as _, SerializeSeq};
use serde::{Serialize, Serializer};

use super::compound::{Ordered, Unordered};
use super::{Stop, Survey, VectorUse};
use crate::base::types::{as_bytes, is_unordered};
use crate::value::digest::{self, Primitive, Sequence, Tag};
use crate::value::vectors::Vector;

/// A place in the value.
///
/// Levels are counted as a decoder meets them, so that whatever was written can be read.
pub(super) struct Node<'a> {
    survey: &'a mut Survey,
    depth: usize,
    /// Only newtypes stand between this place and a `Some`.
    in_some: bool,
}

impl<'a> Node<'a> {
    #[inline]
    pub(super) fn new(survey: &'a mut Survey, depth: usize) -> Self {
        Self {
            survey,
            depth,
            in_some: false,
        }
    }

    #[inline]
    fn descend(mut self) -> Result<Self, Stop> {
        self.depth += 1;
        self.survey.reach(self.depth)?;
        Ok(self)
    }

    /// Descends into a value of a named type.
    #[inline(always)]
    fn enter(self, name: &str) -> Result<Self, Stop> {
        self.survey.saw_type(name);
        self.descend()
    }

    #[inline]
    fn ordered(self, variant: Option<&'static str>) -> Ordered<'a> {
        Ordered::new(self.survey, self.depth, variant)
    }

    #[inline]
    fn unordered(self, variant: Option<&'static str>) -> Unordered<'a> {
        Unordered::new(self.survey, self.depth, variant)
    }

    #[inline]
    fn null(self, tag: Tag) -> u64 {
        self.survey.has_null = true;
        self.survey.has_some_null |= self.in_some;
        self.survey.hash(|| digest::leaf(tag, &[]))
    }

    #[inline(always)]
    fn integer(self, kind: Primitive, negative: bool, magnitude: u128) -> u64 {
        self.survey.saw_primitive(kind, 1);
        let is_binary = matches!(kind, Primitive::U128 | Primitive::I128);
        self.survey.has_binary |= is_binary;
        self.survey.extra_size += match is_binary {
            true => 17,
            false => bytes_after_marker(negative, magnitude as u64),
        };
        self.survey.hash(|| match negative {
            true => digest::wide(Tag::Negative, magnitude),
            false => digest::natural(magnitude),
        })
    }

    fn bytes(self, bytes: &[u8]) -> Result<u64, Stop> {
        let Self { survey, .. } = self.descend()?;
        survey.grow(bytes.len())?;
        survey.saw_primitive(Primitive::U8, bytes.len() as u64);
        Ok(survey.hash(|| Sequence::of_bytes(bytes)))
    }

    /// Notes of a vector what its members would, as far as a digest needs it.
    fn whole_vector(self, vector: Vector<'_>) -> Result<u64, Stop> {
        let depth = self.depth + 1 + usize::from(vector.member.array_len > 0);
        self.survey.reach(depth)?;
        (self.survey).saw_primitive(vector.member.number, vector.numbers() as u64);
        Ok(vector.hash())
    }

    #[inline]
    fn float(self, kind: Primitive, size: u64, finite: bool, bits: u64) -> u64 {
        self.survey.saw_primitive(kind, 1);
        self.survey.extra_size += size;
        self.survey.has_non_finite_float |= !finite;
        self.survey.hash(|| digest::wide(Tag::Float, bits.into()))
    }
}

/// Of an integer in MessagePack. It has no branch, which numbers of mixed widths would often miss.
#[inline(always)]
fn bytes_after_marker(negative: bool, magnitude: u64) -> u64 {
    let (fixed, bits) = match negative {
        true => (32, (magnitude - 1) << 1),
        false => (127, magnitude),
    };
    let beyond = |width: u64| width * u64::from(bits >> (8 * width) != 0);
    u64::from(magnitude > fixed) + beyond(1) + beyond(2) + beyond(4)
}

macro_rules! integers {
    ($($unsigned:ident($u:ty) $U:ident, $signed:ident($i:ty) $I:ident;)*) => {$(
        #[inline]
        fn $unsigned(self, number: $u) -> Result<u64, Stop> {
            Ok(self.integer(Primitive::$U, false, number.into()))
        }

        #[inline]
        fn $signed(self, number: $i) -> Result<u64, Stop> {
            Ok(self.integer(Primitive::$I, number < 0, number.unsigned_abs().into()))
        }
    )*};
}

impl<'a> Serializer for Node<'a> {
    type Ok = u64;
    type Error = Stop;
    type SerializeSeq = Ordered<'a>;
    type SerializeTuple = Ordered<'a>;
    type SerializeTupleStruct = Ordered<'a>;
    type SerializeTupleVariant = Ordered<'a>;
    type SerializeMap = Unordered<'a>;
    type SerializeStruct = Unordered<'a>;
    type SerializeStructVariant = Unordered<'a>;

    integers! {
        serialize_u8(u8) U8, serialize_i8(i8) I8;
        serialize_u16(u16) U16, serialize_i16(i16) I16;
        serialize_u32(u32) U32, serialize_i32(i32) I32;
        serialize_u64(u64) U64, serialize_i64(i64) I64;
        serialize_u128(u128) U128, serialize_i128(i128) I128;
    }

    #[inline]
    fn serialize_bool(self, flag: bool) -> Result<u64, Stop> {
        Ok(self.survey.hash(|| digest::wide(Tag::Bool, flag.into())))
    }

    fn serialize_f32(self, number: f32) -> Result<u64, Stop> {
        // Widening is exact, except that it may change the bits of a NaN.
        let bits = match number.is_nan() {
            true => u64::from(number.to_bits()) | u64::MAX << 32,
            false => f64::from(number).to_bits(),
        };
        Ok(self.float(Primitive::F32, 4, number.is_finite(), bits))
    }

    #[inline]
    fn serialize_f64(self, number: f64) -> Result<u64, Stop> {
        Ok(self.float(Primitive::F64, 8, number.is_finite(), number.to_bits()))
    }

    fn serialize_char(self, letter: char) -> Result<u64, Stop> {
        self.survey.saw_primitive(Primitive::Char, 1);
        self.survey.extra_size += letter.len_utf8() as u64;
        Ok(self
            .survey
            .hash(|| digest::text(letter.encode_utf8(&mut [0; 4]))))
    }

    #[inline]
    fn serialize_str(self, text: &str) -> Result<u64, Stop> {
        self.survey.grow(text.len())?;
        Ok(self.survey.hash(|| digest::text(text)))
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Result<u64, Stop> {
        let mut printed = Printed {
            survey: self.survey,
            text: String::new(),
        };
        write!(printed, "{value}").map_err(Stop::custom)?;
        Ok(printed.survey.hash(|| digest::text(&printed.text)))
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<u64, Stop> {
        self.survey.has_binary = true;
        self.bytes(bytes)
    }

    fn serialize_none(self) -> Result<u64, Stop> {
        Ok(self.null(Tag::None))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64, Stop> {
        let Self { survey, depth, .. } = self.descend()?;
        let content = value.serialize(Node {
            in_some: true,
            ..Node::new(survey, depth)
        })?;
        Ok(survey.hash(|| digest::wide(Tag::Some, content.into())))
    }

    fn serialize_unit(self) -> Result<u64, Stop> {
        Ok(self.null(Tag::Unit))
    }

    fn serialize_unit_struct(self, name: &'static str) -> Result<u64, Stop> {
        self.survey.has_some_unit_struct |= self.in_some;
        let Self { survey, .. } = self.enter(name)?;
        Ok(survey.hash(|| digest::leaf(Tag::Unit, &[])))
    }

    fn serialize_unit_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
    ) -> Result<u64, Stop> {
        self.serialize_newtype_variant(name, 0, variant, &())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<u64, Stop> {
        self.survey.has_extension |= name == rmp_serde::MSGPACK_EXT_STRUCT_NAME;
        value.serialize(self.enter(name)?)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<u64, Stop> {
        let Self { survey, depth, .. } = self.enter(name)?;
        let content = value.serialize(Node::new(survey, depth))?;
        Ok(survey.variant(variant, content))
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<Ordered<'a>, Stop> {
        Ok(self.descend()?.ordered(None))
    }

    fn collect_seq<I>(self, items: I) -> Result<u64, Stop>
    where
        I: IntoIterator<Item: Serialize>,
    {
        let packed_size = match (self.survey.vector_use, Vector::of(&items)) {
            (VectorUse::Hash, Some(vector)) => return self.whole_vector(vector),
            (VectorUse::Measure, Some(vector)) => Some(self.survey.measure(vector)),
            _ => None,
        };
        let Self { survey, depth, .. } = self;
        let (before, node) = (survey.unpacked_size(), Node::new(survey, depth));
        let hash = if let Some(bytes) = as_bytes(&items) {
            node.survey.longest_byte_vector = node.survey.longest_byte_vector.max(bytes.len());
            node.bytes(bytes)
        } else if node.survey.hashing && is_unordered::<I>() {
            node.descend()?.unordered(None).set_of(items)
        } else {
            let mut sequence = node.serialize_seq(None)?;
            for item in items {
                sequence.serialize_element(&item)?;
            }
            sequence.end()
        };
        if let Some(packed_size) = packed_size {
            survey.saved_by_packing +=
                (survey.unpacked_size() - before) as i64 - packed_size as i64;
        }
        hash
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Ordered<'a>, Stop> {
        self.serialize_seq(None)
    }

    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Result<Ordered<'a>, Stop> {
        Ok(self.enter(name)?.ordered(None))
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Ordered<'a>, Stop> {
        Ok(self.enter(name)?.descend()?.ordered(Some(variant)))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Unordered<'a>, Stop> {
        Ok(self.descend()?.unordered(None))
    }

    #[inline(always)]
    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Unordered<'a>, Stop> {
        Ok(self.enter(name)?.unordered(None))
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Unordered<'a>, Stop> {
        Ok(self.enter(name)?.descend()?.unordered(Some(variant)))
    }
}

/// Counts formatted text, and keeps it only if it is to be hashed.
struct Printed<'a> {
    survey: &'a mut Survey,
    text: String,
}

impl Write for Printed<'_> {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        self.survey.grow(piece.len()).map_err(|_| fmt::Error)?;
        if self.survey.hashing {
            self.text.push_str(piece);
        }
        Ok(())
    }
}
