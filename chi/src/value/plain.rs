//! Finds out whether a value is plain text or plain bytes, and copies them out if so.

use std::fmt::{self, Display};

use serde::ser::{self, Impossible};
use serde::{Serialize, Serializer};

use super::{Format, limit};
use crate::base::{Result, types};

/// The contents of a string, or of a byte vector, slice or array. `None` for any other value.
pub(super) fn contents<T: Serialize + ?Sized>(
    value: &T,
    max_size: u64,
) -> Result<Option<(Format, Vec<u8>)>> {
    match value.serialize(PlainTest::Whole { max_size }) {
        Ok(Plain::Contents(format, bytes)) => {
            limit::check_size(bytes.len(), max_size)?;
            Ok(Some((format, bytes)))
        }
        Err(NotCopied::TooLarge) => Err(limit::too_large(max_size)),
        // If `Serialize` itself failed, it fails again in the survey, which keeps the cause.
        Ok(Plain::Byte(_)) | Err(NotCopied::NotPlain) => Ok(None),
    }
}

#[derive(Clone, Copy)]
enum PlainTest {
    Whole {
        max_size: u64,
    },
    /// One member of an array, which has to be a `u8`.
    Member,
}

enum Plain {
    Contents(Format, Vec<u8>),
    Byte(u8),
}

#[derive(Debug)]
enum NotCopied {
    NotPlain,
    TooLarge,
}

impl PlainTest {
    fn copy(self, format: Format, bytes: &[u8]) -> Result<Plain, NotCopied> {
        match self {
            Self::Member => Err(NotCopied::NotPlain),
            Self::Whole { max_size } if bytes.len() as u64 > max_size => Err(NotCopied::TooLarge),
            Self::Whole { .. } => Ok(Plain::Contents(format, bytes.to_vec())),
        }
    }
}

macro_rules! refuse {
    ($($method:ident $(<$T:ident>)? ($($Argument:ty),*) -> $Output:ty;)*) => {$(
        #[inline]
        fn $method $(<$T: Serialize + ?Sized>)? (self $(, _: $Argument)*) -> Result<$Output, NotCopied> {
            Err(NotCopied::NotPlain)
        }
    )*};
}

type Never = Impossible<Plain, NotCopied>;

impl Serializer for PlainTest {
    type Ok = Plain;
    type Error = NotCopied;
    type SerializeSeq = Never;
    type SerializeTuple = Array;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;
    type SerializeStruct = Never;
    type SerializeStructVariant = Never;

    fn serialize_u8(self, byte: u8) -> Result<Plain, NotCopied> {
        Ok(Plain::Byte(byte))
    }

    fn serialize_str(self, text: &str) -> Result<Plain, NotCopied> {
        self.copy(Format::Text, text.as_bytes())
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Result<Plain, NotCopied> {
        let mut text = String::new();
        fmt::write(&mut text, format_args!("{value}")).map_err(|_| NotCopied::NotPlain)?;
        self.serialize_str(&text)
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<Plain, NotCopied> {
        self.copy(Format::Bytes, bytes)
    }

    fn collect_seq<I>(self, items: I) -> Result<Plain, NotCopied>
    where
        I: IntoIterator<Item: Serialize>,
    {
        self.serialize_bytes(types::as_bytes(&items).ok_or(NotCopied::NotPlain)?)
    }

    fn serialize_tuple(self, _: usize) -> Result<Array, NotCopied> {
        match self {
            Self::Whole { .. } => Ok(Array(Vec::new())),
            Self::Member => Err(NotCopied::NotPlain),
        }
    }

    refuse! {
        serialize_bool(bool) -> Plain;
        serialize_u16(u16) -> Plain;
        serialize_u32(u32) -> Plain;
        serialize_u64(u64) -> Plain;
        serialize_i8(i8) -> Plain;
        serialize_i16(i16) -> Plain;
        serialize_i32(i32) -> Plain;
        serialize_i64(i64) -> Plain;
        serialize_f32(f32) -> Plain;
        serialize_f64(f64) -> Plain;
        serialize_char(char) -> Plain;
        serialize_none() -> Plain;
        serialize_some<T>(&T) -> Plain;
        serialize_unit() -> Plain;
        serialize_unit_struct(&'static str) -> Plain;
        serialize_unit_variant(&'static str, u32, &'static str) -> Plain;
        serialize_newtype_struct<T>(&'static str, &T) -> Plain;
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> Plain;
        serialize_seq(Option<usize>) -> Never;
        serialize_tuple_struct(&'static str, usize) -> Never;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Never;
        serialize_map(Option<usize>) -> Never;
        serialize_struct(&'static str, usize) -> Never;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Never;
    }
}

/// serde shows an array, such as `b"more"`, as a tuple.
struct Array(Vec<u8>);

impl ser::SerializeTuple for Array {
    type Ok = Plain;
    type Error = NotCopied;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), NotCopied> {
        let Plain::Byte(byte) = value.serialize(PlainTest::Member)? else {
            return Err(NotCopied::NotPlain);
        };
        self.0.push(byte);
        Ok(())
    }

    fn end(self) -> Result<Plain, NotCopied> {
        Ok(Plain::Contents(Format::Bytes, self.0))
    }
}

impl Display for NotCopied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the value cannot be stored as plain text or bytes")
    }
}

impl std::error::Error for NotCopied {}

impl ser::Error for NotCopied {
    fn custom<T: Display>(_: T) -> Self {
        Self::NotPlain
    }
}
