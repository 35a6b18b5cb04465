//! The `serializer` option: which format a value gets, and the calls into each format's crate.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::{DeserializeOwned, DeserializeSeed};

use super::Format;
use super::custom::{Cause, Custom, Serializer};
use super::erased::{ErasedSeed, Seed};
use super::guard::Guard;
use super::limit::{self, MAX_DEPTH};
use super::msgpack::Writer;
use super::raw::Raw;
use super::survey::Survey;
use crate::base::{Error, ErrorKind, Result};

/// serde_json's own reader stops one level short of ours.
const MAX_JSON_DEPTH: usize = MAX_DEPTH - 1;

/// How many members a bincode collection may have beyond one a byte: `()` takes no bytes.
const MAX_EMPTY_MEMBERS: usize = 1 << 20;

/// The shortest byte vector that makes [`Format::DenseMessagePack`] worth its while.
const MIN_DENSE_BYTES: usize = 16;

/// With fewer numbers in its vectors, a value stays in a format that earlier releases read.
const MIN_PACKED_NUMBERS: usize = 256;

/// With this many bytes in its vectors, a value is worth any work that spares a copy or a slow hash.
pub(super) const MANY_BYTES: usize = 1 << 18;

/// How a cache writes values.
#[derive(Clone, Default)]
pub(crate) enum Codec {
    /// Text and bytes as they are; else MessagePack, or bincode where MessagePack would lose.
    #[default]
    Auto,
    Bincode,
    MessagePack,
    Json,
    Custom(Arc<dyn Custom>),
}

impl Codec {
    pub(crate) fn named(name: &str) -> Option<Self> {
        let built_in = [Self::Auto, Self::Bincode, Self::MessagePack, Self::Json];
        built_in
            .into_iter()
            .find(|codec| codec.name().eq_ignore_ascii_case(name))
    }

    pub(crate) fn custom(serializer: impl Serializer) -> Self {
        Self::Custom(Arc::new(serializer))
    }

    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Auto => "auto",
            Self::Bincode => Format::Bincode.name(),
            Self::MessagePack => Format::MessagePack.name(),
            Self::Json => Format::Json.name(),
            Self::Custom(custom) => custom.name(),
        }
    }

    /// Writes `value` in the `writer`'s format.
    pub(super) fn write<T: Serialize + ?Sized>(
        &self,
        value: &T,
        writer: &mut Writer,
    ) -> Result<(), Cause> {
        let sink = &mut writer.sink;
        match (self, writer.format) {
            (Self::Custom(custom), _) => custom.write(&value).map(|bytes| sink.bytes = bytes),
            (_, Format::Json) => serde_json::to_writer(sink, value).map_err(Into::into),
            (_, Format::Bincode) => {
                let config = bincode::config::standard();
                bincode::serde::encode_into_std_write(value, sink, config)
                    .map(drop)
                    .map_err(Into::into)
            }
            _ => value.serialize(writer).map_err(Into::into),
        }
    }

    /// An error if the survey shows that the value would not come back.
    pub(super) fn format_for(&self, survey: &Survey) -> Result<Format> {
        let gains_by_vectors = !survey.has_extension
            && (survey.packed_numbers >= MIN_PACKED_NUMBERS || survey.vector_bytes >= MANY_BYTES)
            && !survey.grows_too_much_by_packing();
        let may_be_dense = survey.longest_byte_vector >= MIN_DENSE_BYTES && !survey.has_binary;
        let format = match self {
            Self::Auto if survey.has_some_null => Format::Bincode,
            Self::Auto if gains_by_vectors => Format::MessagePackWithVectors,
            Self::Auto if may_be_dense => Format::DenseMessagePack,
            Self::Auto | Self::MessagePack => Format::MessagePack,
            Self::Bincode => Format::Bincode,
            Self::Json => Format::Json,
            Self::Custom(_) => Format::Custom,
        };
        let loss = match format {
            Format::Bincode if survey.has_skipped_field => {
                "a field left out by skip_serializing_if cannot be read back"
            }
            Format::MessagePack | Format::Json if survey.has_some_null => {
                "Some(None), Some(()) and the like would come back as None"
            }
            Format::Json if survey.has_some_unit_struct => {
                "Some of a unit struct would come back as None"
            }
            Format::Json if survey.has_non_finite_float => "it has no NaN or infinity",
            Format::Json if survey.depth > MAX_JSON_DEPTH => {
                return Err(limit::too_deep(MAX_JSON_DEPTH));
            }
            _ => return Ok(format),
        };
        Err(self.cannot_write(format).with_cause(loss))
    }

    pub(super) fn cannot_write(&self, format: Format) -> Error {
        let message = match (self, format) {
            (Self::Auto, Format::Bincode) => {
                "the value holds Some(None) or the like, which needs bincode, but bincode cannot write it".to_owned()
            }
            (Self::Auto, _) => format!("{} cannot write the value", format.name()),
            _ => format!("{} cannot write the value", self.name()),
        };
        Error::new(ErrorKind::Encode, message)
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name().fmt(f)
    }
}

/// A value's bytes, with the means to read them.
#[derive(Clone, Copy)]
pub(super) enum Body<'a> {
    Raw(Raw<'a>),
    MessagePack(&'a [u8]),
    DenseMessagePack(&'a [u8]),
    /// With the value's quick digest.
    MessagePackWithVectors(&'a [u8], Option<u32>),
    Bincode(&'a [u8]),
    Json(&'a [u8]),
    Custom(&'a [u8], &'a Arc<dyn Custom>),
}

impl<'a> Body<'a> {
    pub(super) fn quick_digest(self) -> Option<u32> {
        match self {
            Self::MessagePackWithVectors(_, digest) => digest,
            _ => None,
        }
    }

    /// Runs `read`, and returns what its guard saw.
    pub(super) fn read_guarded(
        self,
        type_name: &str,
        read: impl FnOnce(&Guard) -> Result<(), Cause>,
    ) -> Result<Guard> {
        let mut guard = Guard::new(match self {
            Self::MessagePack(bytes)
            | Self::DenseMessagePack(bytes)
            | Self::MessagePackWithVectors(bytes, _) => bytes.len(),
            Self::Bincode(bytes) => bytes.len() + MAX_EMPTY_MEMBERS,
            // These take no length from the bytes, or judge it themselves.
            Self::Raw(_) | Self::Json(_) | Self::Custom(..) => usize::MAX,
        });
        guard.shows_bytes_as_sequences = matches!(self, Self::DenseMessagePack(_));
        guard.has_vectors = matches!(self, Self::MessagePackWithVectors(..));
        match read(&guard) {
            _ if guard.went_too_deep() => Err(limit::too_deep(MAX_DEPTH)),
            Ok(()) => Ok(guard),
            Err(cause) => Err(unreadable(type_name, cause)),
        }
    }

    pub(super) fn read<T: DeserializeOwned>(self, guard: &Guard) -> Result<T, Cause> {
        let seed = || guard.wrap(PhantomData::<T>);
        let Self::Custom(bytes, custom) = self else {
            return self.read_built_in(seed());
        };
        let mut value = None;
        custom.read(bytes, &mut |input| {
            value = Some(seed().deserialize(input)?);
            Ok(())
        })?;
        value.ok_or_else(|| NOTHING_READ.into())
    }

    pub(super) fn read_erased(
        self,
        reader: &mut dyn for<'de> ErasedSeed<'de>,
        guard: &Guard,
    ) -> Result<(), Cause> {
        let Self::Custom(bytes, custom) = self else {
            return self.read_built_in(guard.wrap(Seed(reader)));
        };
        let mut read = None;
        custom.read(bytes, &mut |input| {
            read = Some(guard.wrap(Seed(reader)).deserialize(input)?);
            Ok(())
        })?;
        read.ok_or_else(|| NOTHING_READ.into())
    }

    fn read_built_in<S: DeserializeSeed<'a>>(self, seed: S) -> Result<S::Value, Cause> {
        match self {
            Self::Raw(raw) => Ok(seed.deserialize(raw)?),
            Self::MessagePack(bytes)
            | Self::DenseMessagePack(bytes)
            | Self::MessagePackWithVectors(bytes, _) => {
                let reader = rmp_serde::Deserializer::from_read_ref(bytes);
                Ok(seed.deserialize(&mut reader.with_human_readable())?)
            }
            Self::Bincode(bytes) => {
                let config = bincode::config::standard();
                match bincode::serde::seed_decode_from_slice(seed, bytes, config)? {
                    (value, len) if len == bytes.len() => Ok(value),
                    _ => Err("bytes are left over".into()),
                }
            }
            Self::Json(bytes) => {
                let mut reader = serde_json::Deserializer::from_slice(bytes);
                let value = seed.deserialize(&mut reader)?;
                reader.end()?;
                Ok(value)
            }
            Self::Custom(..) => Err(NOTHING_READ.into()),
        }
    }
}

const NOTHING_READ: &str = "the serializer returned without reading a value";

fn unreadable(type_name: &str, cause: Cause) -> Error {
    // serde_json has no code for this error, only the message.
    if cause.to_string().starts_with("recursion limit exceeded") {
        return limit::too_deep(MAX_JSON_DEPTH);
    }
    let message = format!("cannot read the stored value as {type_name}");
    Error::new(ErrorKind::Decode, message).with_cause(cause)
}
