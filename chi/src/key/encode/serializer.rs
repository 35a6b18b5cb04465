//! The tag and the bytes for each kind of value that serde knows.

use std::fmt::{Display, Write};

use serde::ser::{self, Serialize, Serializer};

use super::{Encoder, Form, Step};
use crate::base::types::{as_bytes, is_unordered};
use crate::key::refusal::Refusal;
use crate::key::{Key, tag};

/// Writes the narrower integers as the widest of their kind.
macro_rules! widen {
    ($wide:ident: $($method:ident($narrow:ty)),*) => {$(
        #[inline(always)]
        fn $method(self, value: $narrow) -> Step {
            self.$wide(value.into())
        }
    )*};
}

impl Serializer for &mut Encoder {
    type Ok = ();
    type Error = Refusal;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    widen!(serialize_u64: serialize_u8(u8), serialize_u16(u16), serialize_u32(u32));
    widen!(serialize_i64: serialize_i8(i8), serialize_i16(i16), serialize_i32(i32));

    /// The compact forms can lose something: an IPv6 socket address drops its scope id.
    #[inline]
    fn is_human_readable(&self) -> bool {
        self.form == Form::Readable
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Step {
        self.out.byte(if value { tag::TRUE } else { tag::FALSE });
        Ok(())
    }

    #[inline(always)]
    fn serialize_u64(self, value: u64) -> Step {
        self.out.integer(tag::UNSIGNED, value);
        Ok(())
    }

    #[inline(always)]
    fn serialize_i64(self, value: i64) -> Step {
        let (family, magnitude) = if value < 0 {
            (tag::NEGATIVE, !value)
        } else {
            (tag::UNSIGNED, value)
        };
        self.out.integer(family, magnitude as u64);
        Ok(())
    }

    #[inline]
    fn serialize_u128(self, value: u128) -> Step {
        self.out.wide_integer(tag::UNSIGNED, value);
        Ok(())
    }

    #[inline]
    fn serialize_i128(self, value: i128) -> Step {
        let (family, magnitude) = if value < 0 {
            (tag::NEGATIVE, !value)
        } else {
            (tag::UNSIGNED, value)
        };
        self.out.wide_integer(family, magnitude as u128);
        Ok(())
    }

    #[inline]
    fn serialize_f32(self, value: f32) -> Step {
        self.out.byte(tag::F32);
        self.out.put(value.to_bits().swap_bytes().into(), 4);
        Ok(())
    }

    #[inline]
    fn serialize_f64(self, value: f64) -> Step {
        self.out.byte(tag::F64);
        self.out.put(value.to_bits().swap_bytes(), 8);
        Ok(())
    }

    #[inline]
    fn serialize_char(self, value: char) -> Step {
        self.out.byte(tag::CHAR);
        self.serialize_u64(value.into())
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Step {
        self.out.byte(tag::TEXT);
        self.out.text(value);
        Ok(())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Step {
        self.counted(tag::BYTES, value)
    }

    #[inline]
    fn serialize_none(self) -> Step {
        self.out.byte(tag::NONE);
        Ok(())
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Step {
        self.out.byte(tag::SOME);
        self.wrapped(value)
    }

    #[inline]
    fn serialize_unit(self) -> Step {
        self.out.byte(tag::UNIT);
        Ok(())
    }

    #[inline]
    fn serialize_unit_struct(self, name: &'static str) -> Step {
        self.named(tag::UNIT_STRUCT, name);
        Ok(())
    }

    #[inline]
    fn serialize_unit_variant(self, name: &'static str, index: u32, variant: &'static str) -> Step {
        self.variant(tag::UNIT_VARIANT, name, index, variant);
        Ok(())
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Step {
        if name != Key::SERDE_NAME {
            return self.named(tag::NEWTYPE_STRUCT, name).wrapped(value);
        }
        self.out.byte(tag::KEY);
        self.form = Form::Compact;
        let written = value.serialize(&mut *self);
        self.form = Form::Readable;
        written
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        value: &T,
    ) -> Step {
        self.variant(tag::NEWTYPE_VARIANT, name, index, variant)
            .wrapped(value)
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Step<Self> {
        self.open(tag::SEQ)
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Step<Self> {
        self.open(tag::TUPLE)
    }

    #[inline]
    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Step<Self> {
        self.named(tag::TUPLE_STRUCT, name).descend()
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        _: usize,
    ) -> Step<Self> {
        self.variant(tag::TUPLE_VARIANT, name, index, variant)
            .descend()
    }

    #[inline]
    fn serialize_map(self, _: Option<usize>) -> Step<Self> {
        self.open(tag::MAP)
    }

    #[inline]
    fn serialize_struct(self, name: &'static str, _: usize) -> Step<Self> {
        self.named(tag::STRUCT, name).descend()
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        _: usize,
    ) -> Step<Self> {
        self.variant(tag::STRUCT_VARIANT, name, index, variant)
            .descend()
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Step {
        if let Some(bytes) = as_bytes(&items) {
            self.open(tag::SEQ)?.out.byte_integers(bytes);
            return self.close();
        }
        let mut items = items.into_iter();
        if is_unordered::<I>() {
            (self.open(tag::HASH_SET)?).unordered(items.map(|item| (item, ())), |_, ()| Ok(()))?;
        } else {
            self.open(tag::SEQ)?;
            items.try_for_each(|item| self.value(&item))?;
        }
        self.close()
    }

    #[inline]
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        entries: I,
    ) -> Step {
        let mut entries = entries.into_iter();
        if is_unordered::<I>() {
            (self.open(tag::HASH_MAP)?).unordered(entries, Encoder::value::<V>)?;
        } else {
            self.open(tag::MAP)?;
            entries.try_for_each(|(key, value)| {
                self.value(&key)?;
                self.value(&value)
            })?;
        }
        self.close()
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Step {
        self.out.byte(tag::TEXT);
        write!(self.out, "{value}").map_err(<Refusal as ser::Error>::custom)?;
        self.out.byte(tag::TEXT_END);
        Ok(())
    }
}

/// Implements one of serde's traits for the parts of a compound value.
macro_rules! compound {
    ($kind:ident: $($method:ident($($name:ident)?)),*) => {
        impl ser::$kind for &mut Encoder {
            type Ok = ();
            type Error = Refusal;

            $(#[inline]
            fn $method<T>(&mut self, $($name: &'static str,)? value: &T) -> Step
            where
                T: Serialize + ?Sized,
            {
                $(self.out.text($name);)?
                self.value(value)
            })*

            #[inline]
            fn end(self) -> Step {
                self.close()
            }
        }
    };
}

compound!(SerializeSeq: serialize_element());
compound!(SerializeTuple: serialize_element());
compound!(SerializeTupleStruct: serialize_field());
compound!(SerializeTupleVariant: serialize_field());
compound!(SerializeMap: serialize_key(), serialize_value());
compound!(SerializeStruct: serialize_field(name));
compound!(SerializeStructVariant: serialize_field(name));
