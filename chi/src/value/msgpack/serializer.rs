//! What each kind of value that serde knows is in MessagePack.

use rmp::encode;
use rmp_serde::MSGPACK_EXT_STRUCT_NAME;
use serde::ser::{self, Serialize, SerializeSeq, Serializer};

use super::{Header, Outcome, Writer, written};
use crate::base::types::as_bytes;
use crate::value::Format;
use crate::value::erased::ErasedError;
use crate::value::vectors::Vector;

type Name = &'static str;

macro_rules! leaves {
    ($writer:ident: $($method:ident($($argument:tt: $Type:ty),*) => $write:expr;)*) => {$(
        #[inline]
        fn $method(self, $($argument: $Type),*) -> Outcome {
            let $writer = self;
            $write
        }
    )*};
}

impl Writer {
    #[inline]
    fn open(&mut self, header: Header, len: usize) -> Outcome<&mut Self> {
        header(self, len).map(|()| self)
    }

    #[inline]
    fn open_any(&mut self, header: Header, len: Option<usize>) -> Outcome<Collection<'_>> {
        len.map_or(Ok(()), |len| header(self, len))?;
        Ok(Collection {
            headless_from: len.is_none().then_some(self.sink.bytes.len()),
            len: 0,
            writer: self,
        })
    }
}

impl<'a> Serializer for &'a mut Writer {
    type Ok = ();
    type Error = ErasedError;
    type SerializeSeq = Collection<'a>;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Collection<'a>;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    leaves! { to:
        serialize_bool(flag: bool) => written(encode::write_bool(&mut to.sink, flag));
        serialize_u8(n: u8) => to.unsigned(n.into());
        serialize_u16(n: u16) => to.unsigned(n.into());
        serialize_u32(n: u32) => to.unsigned(n.into());
        serialize_u64(n: u64) => to.unsigned(n);
        serialize_u128(n: u128) => to.bytes(&n.to_be_bytes());
        serialize_i8(n: i8) => to.signed(n.into());
        serialize_i16(n: i16) => to.signed(n.into());
        serialize_i32(n: i32) => to.signed(n.into());
        serialize_i64(n: i64) => to.signed(n);
        serialize_i128(n: i128) => to.bytes(&n.to_be_bytes());
        serialize_f32(n: f32) => written(encode::write_f32(&mut to.sink, n));
        serialize_f64(n: f64) => written(encode::write_f64(&mut to.sink, n));
        serialize_char(letter: char) => to.text(letter.encode_utf8(&mut [0; 4]));
        serialize_str(text: &str) => to.text(text);
        serialize_bytes(bytes: &[u8]) => to.bytes(bytes);
        serialize_none() => written(encode::write_nil(&mut to.sink));
        serialize_unit() => to.serialize_none();
        serialize_unit_struct(_: Name) => to.array(0);
        serialize_unit_variant(_: Name, _: u32, variant: Name) => to.text(variant);
    }

    /// Inside `flatten` and `untagged`, serde reads the human-readable form of a type such as
    /// `IpAddr`, whatever the codec says. So that is the form to write.
    fn is_human_readable(&self) -> bool {
        true
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome {
        value.serialize(self)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Outcome {
        let start = self.sink.bytes.len();
        match value.serialize(&mut *self) {
            Ok(()) if name == MSGPACK_EXT_STRUCT_NAME => self.make_extension(start),
            written => written,
        }
    }

    fn serialize_newtype_variant<T>(self, _: Name, _: u32, variant: Name, value: &T) -> Outcome
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self.variant(variant)?)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Outcome<Collection<'a>> {
        self.open_any(Writer::array, len)
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Outcome<Self> {
        self.open(Writer::array, len)
    }

    #[inline]
    fn serialize_tuple_struct(self, _: Name, len: usize) -> Outcome<Self> {
        self.open(Writer::array, len)
    }

    fn serialize_tuple_variant(self, _: Name, _: u32, variant: Name, len: usize) -> Outcome<Self> {
        self.variant(variant)?.open(Writer::array, len)
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Outcome<Collection<'a>> {
        self.open_any(Writer::map, len)
    }

    #[inline]
    fn serialize_struct(self, _: Name, len: usize) -> Outcome<Self> {
        self.open(Writer::map, len)
    }

    fn serialize_struct_variant(self, _: Name, _: u32, variant: Name, len: usize) -> Outcome<Self> {
        self.variant(variant)?.open(Writer::map, len)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Outcome {
        match (self.format, as_bytes(&items), Vector::of(&items)) {
            (Format::DenseMessagePack, Some(bytes @ [_, ..]), _) => return self.bytes(bytes),
            (Format::MessagePackWithVectors, _, Some(vector)) => return self.vector(vector),
            _ => {}
        }
        let items = items.into_iter();
        let (least, most) = items.size_hint();
        let mut sequence = self.serialize_seq(most.filter(|&most| most == least))?;
        for item in items {
            sequence.serialize_element(&item)?;
        }
        sequence.close(Writer::array)
    }
}

/// A sequence or a map.
pub(in crate::value) struct Collection<'a> {
    writer: &'a mut Writer,
    /// Where its members start, if their number was not known before.
    headless_from: Option<usize>,
    len: usize,
}

impl Collection<'_> {
    #[inline]
    fn close(self, header: Header) -> Outcome {
        (self.headless_from).map_or(Ok(()), |start| {
            self.writer.late_header(start, header, self.len)
        })
    }
}

impl ser::SerializeSeq for Collection<'_> {
    type Ok = ();
    type Error = ErasedError;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        self.len += 1;
        value.serialize(&mut *self.writer)
    }

    #[inline]
    fn end(self) -> Outcome {
        self.close(Writer::array)
    }
}

impl ser::SerializeMap for Collection<'_> {
    type Ok = ();
    type Error = ErasedError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Outcome {
        key.serialize(&mut *self.writer)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        self.serialize_element(value)
    }

    #[inline]
    fn end(self) -> Outcome {
        self.close(Writer::map)
    }
}

/// Implements serde's traits for what has a known number of members.
macro_rules! compounds {
    ($($Trait:ident::$method:ident($($name:ident)?)),*) => {$(
        impl ser::$Trait for &mut Writer {
            type Ok = ();
            type Error = ErasedError;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? value: &T) -> Outcome {
                $(self.text($name)?;)?
                value.serialize(&mut **self)
            }

            #[inline]
            fn end(self) -> Outcome {
                Ok(())
            }
        }
    )*};
}

compounds!(
    SerializeTuple::serialize_element(),
    SerializeTupleStruct::serialize_field(),
    SerializeTupleVariant::serialize_field(),
    SerializeStruct::serialize_field(name),
    SerializeStructVariant::serialize_field(name)
);
