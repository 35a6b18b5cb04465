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
    match value.serialize(Probe::Whole { max_size }) {
        Ok(Found::Contents(format, bytes)) => {
            limit::check_size(bytes.len(), max_size)?;
            Ok(Some((format, bytes)))
        }
        Err(Refusal::TooLarge) => Err(limit::too_large(max_size)),
        // If `Serialize` itself failed, it fails again in the survey, which keeps the cause.
        Ok(Found::Byte(_)) | Err(Refusal::NotPlain) => Ok(None),
    }
}

#[derive(Clone, Copy)]
enum Probe {
    Whole {
        max_size: u64,
    },
    /// One member of an array, which has to be a `u8`.
    Member,
}

enum Found {
    Contents(Format, Vec<u8>),
    Byte(u8),
}

#[derive(Debug)]
enum Refusal {
    NotPlain,
    TooLarge,
}

impl Probe {
    fn copy(self, format: Format, bytes: &[u8]) -> Result<Found, Refusal> {
        match self {
            Self::Member => Err(Refusal::NotPlain),
            Self::Whole { max_size } if bytes.len() as u64 > max_size => Err(Refusal::TooLarge),
            Self::Whole { .. } => Ok(Found::Contents(format, bytes.to_vec())),
        }
    }
}

macro_rules! refuse {
    ($($method:ident $(<$T:ident>)? ($($Argument:ty),*) -> $Output:ty;)*) => {$(
        #[inline]
        fn $method $(<$T: Serialize + ?Sized>)? (self $(, _: $Argument)*) -> Result<$Output, Refusal> {
            Err(Refusal::NotPlain)
        }
    )*};
}

type Never = Impossible<Found, Refusal>;

impl Serializer for Probe {
    type Ok = Found;
    type Error = Refusal;
    type SerializeSeq = Never;
    type SerializeTuple = Array;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;
    type SerializeStruct = Never;
    type SerializeStructVariant = Never;

    fn serialize_u8(self, byte: u8) -> Result<Found, Refusal> {
        Ok(Found::Byte(byte))
    }

    fn serialize_str(self, text: &str) -> Result<Found, Refusal> {
        self.copy(Format::Text, text.as_bytes())
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Result<Found, Refusal> {
        let mut text = String::new();
        fmt::write(&mut text, format_args!("{value}")).map_err(|_| Refusal::NotPlain)?;
        self.serialize_str(&text)
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<Found, Refusal> {
        self.copy(Format::Bytes, bytes)
    }

    fn collect_seq<I>(self, items: I) -> Result<Found, Refusal>
    where
        I: IntoIterator<Item: Serialize>,
    {
        self.serialize_bytes(types::as_bytes(&items).ok_or(Refusal::NotPlain)?)
    }

    fn serialize_tuple(self, _: usize) -> Result<Array, Refusal> {
        match self {
            Self::Whole { .. } => Ok(Array(Vec::new())),
            Self::Member => Err(Refusal::NotPlain),
        }
    }

    refuse! {
        serialize_bool(bool) -> Found;
        serialize_u16(u16) -> Found;
        serialize_u32(u32) -> Found;
        serialize_u64(u64) -> Found;
        serialize_i8(i8) -> Found;
        serialize_i16(i16) -> Found;
        serialize_i32(i32) -> Found;
        serialize_i64(i64) -> Found;
        serialize_f32(f32) -> Found;
        serialize_f64(f64) -> Found;
        serialize_char(char) -> Found;
        serialize_none() -> Found;
        serialize_some<T>(&T) -> Found;
        serialize_unit() -> Found;
        serialize_unit_struct(&'static str) -> Found;
        serialize_unit_variant(&'static str, u32, &'static str) -> Found;
        serialize_newtype_struct<T>(&'static str, &T) -> Found;
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> Found;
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
    type Ok = Found;
    type Error = Refusal;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Refusal> {
        let Found::Byte(byte) = value.serialize(Probe::Member)? else {
            return Err(Refusal::NotPlain);
        };
        self.0.push(byte);
        Ok(())
    }

    fn end(self) -> Result<Found, Refusal> {
        Ok(Found::Contents(Format::Bytes, self.0))
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the value cannot be stored as plain text or bytes")
    }
}

impl std::error::Error for Refusal {}

impl ser::Error for Refusal {
    fn custom<T: Display>(_: T) -> Self {
        Self::NotPlain
    }
}
