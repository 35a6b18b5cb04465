//! From a value to its payload and back.
//!
//! A payload is the codec's bytes, then the serializer's mark if that is a user's own. With a digest,
//! the quick digest of a value with vectors follows, and the digest of types. All of it is compressed together.

use std::any::Any;
use std::borrow::Cow;
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::str::Utf8Error;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::{Body, MANY_BYTES};
use super::custom::Cause;
use super::digest::Digest;
use super::msgpack::{Outline, Writer};
use super::raw::Raw;
use super::sink::{self, Sink};
use super::survey::{Survey, VectorUse, Walk};
use super::target::{Inlined, Target};
use super::verify::{self, Fit};
use super::{Codec, Encoded, Format, cast, compress, limit, plain};
use crate::base::{Error, ErrorKind, Result};

/// A cache's options for values.
#[derive(Clone, Debug)]
pub(crate) struct Encoding {
    pub(crate) serializer: Codec,
    pub(crate) verify: bool,
    /// Payloads longer than this are compressed.
    pub(crate) compress_threshold: Option<u64>,
    /// The limit on the codec's bytes, before compression.
    pub(crate) max_value_size: u64,
}

impl Default for Encoding {
    fn default() -> Self {
        Self {
            serializer: Codec::Auto,
            verify: true,
            compress_threshold: None,
            max_value_size: 512 << 20,
        }
    }
}

type WriteValue<'a> = &'a dyn Fn(&mut Writer) -> Result<(), Cause>;

/// What a codec made of a value. Plain text and bytes need no survey.
struct Serialized {
    format: Format,
    bytes: Vec<u8>,
    survey: Option<Survey>,
    /// The digest of the content with each vector hashed as bytes.
    quick_digest: Option<u32>,
    /// The digest with the shape, if that is known already.
    shaped: Option<Digest>,
}

impl Encoding {
    pub(crate) fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Encoded> {
        self.encode_for(value, None)
    }

    /// With a `target` to read the value back into, the digest covers the shape of its type.
    pub(super) fn encode_for<T: Serialize + ?Sized>(
        &self,
        value: &T,
        mut target: Option<&mut dyn Target>,
    ) -> Result<Encoded> {
        let written = survive(ErrorKind::Encode, || self.write(value, &mut target))?;
        Ok(self.seal(written, target))
    }

    /// Reads a value in the format that wrote it, whatever `serializer` is now.
    #[inline]
    pub(crate) fn decode<T: Serialize + DeserializeOwned>(
        &self,
        encoded: Cow<'_, Encoded>,
    ) -> Result<T> {
        self.decode_inlined(encoded, Fit::SameValue)
    }

    #[inline]
    pub(super) fn decode_inlined<T: Serialize + DeserializeOwned>(
        &self,
        encoded: Cow<'_, Encoded>,
        fit: Fit,
    ) -> Result<T> {
        let encoded = match take_plain(self.expand(encoded)?) {
            ControlFlow::Break(value) => return value,
            ControlFlow::Continue(encoded) => encoded,
        };
        let mut target = Inlined(None);
        self.read(encoded, fit, &mut target)?;
        target.0.ok_or_else(unread)
    }

    fn write<T: Serialize + ?Sized>(
        &self,
        value: &T,
        target: &mut Option<&mut dyn Target>,
    ) -> Result<Serialized> {
        if let Codec::Auto = self.serializer {
            if let Some((format, bytes)) = plain::contents(value, self.max_value_size)? {
                return Ok(Serialized {
                    format,
                    bytes,
                    survey: None,
                    quick_digest: None,
                    shaped: None,
                });
            }
        }
        self.write_surveyed(
            &|walk| Survey::of(value, walk),
            &|writer| self.serializer.write(value, writer),
            target,
        )
    }

    /// The rest of that, in one copy of the code for all types.
    fn write_surveyed(
        &self,
        walk: &dyn Fn(Walk) -> Result<Survey>,
        write: WriteValue,
        target: &mut Option<&mut dyn Target>,
    ) -> Result<Serialized> {
        let max_size = self.max_value_size;
        let survey = walk(Walk {
            hashing: self.verify,
            vector_use: VectorUse::Measure,
            max_size,
        })?;
        let format = self.serializer.format_for(&survey)?;
        target.take_if(|_| !self.verify || survey.is_row_of_numbers());
        let has_vectors = format == Format::MessagePackWithVectors;
        let rehearsed = (target.as_deref_mut())
            .filter(|_| has_vectors && survey.vector_bytes >= MANY_BYTES)
            .and_then(|target| self.rehearse(&survey, write, target));
        let quick_digest = match self.verify && has_vectors {
            true => (walk(Walk::hashing(VectorUse::Hash))?.digest()).map(|it| it.content),
            false => None,
        };
        let mut writer = Writer::new(format, Sink::new(survey.encoded_size(format), max_size));
        writer.outline = rehearsed.map(|_| Outline::default());
        let written = write(&mut writer);
        // A shape depends on the order of the parts, which `Serialize` may change from call to call.
        let shaped = rehearsed.filter(|&(_, outline)| writer.hash_outline() == Some(outline));
        let bytes = writer.sink.into_bytes()?;
        written.map_err(|cause| self.serializer.cannot_write(format).with_cause(cause))?;
        Ok(Serialized {
            format,
            bytes,
            survey: Some(survey),
            quick_digest,
            shaped: shaped.map(|(digest, _)| digest),
        })
    }

    /// The digest with the shape, and the hash of the [`Outline`] that it holds for. A large result is
    /// read back for that before it is encoded, and not beside its bytes.
    fn rehearse(
        &self,
        survey: &Survey,
        write: WriteValue,
        target: &mut dyn Target,
    ) -> Option<(Digest, u64)> {
        let sink = Sink::new(0, self.max_value_size);
        let mut rehearsal = Writer::new(Format::MessagePackWithVectors, sink);
        rehearsal.aside = Some(Vec::new());
        rehearsal.outline = Some(Outline::default());
        write(&mut rehearsal).ok()?;
        let outline = rehearsal.hash_outline()?;
        let read = || Ok(verify::rehearsed_digest(rehearsal, survey, target));
        Some((survive(ErrorKind::Decode, read).ok()??, outline))
    }

    pub(super) fn read(
        &self,
        encoded: Cow<'_, Encoded>,
        fit: Fit,
        target: &mut dyn Target,
    ) -> Result<()> {
        let encoded = self.expand(encoded)?;
        let (body, digest) = self.open(&encoded)?;
        let stored = match body {
            _ if !self.verify => None,
            Body::Raw(raw) => Survey::hashing(&raw, VectorUse::Ignore)?.digest(),
            _ => digest,
        };
        survive(ErrorKind::Decode, || {
            verify::read(body, stored, fit, target)
        })
    }

    fn seal(&self, written: Serialized, target: Option<&mut dyn Target>) -> Encoded {
        let Serialized {
            format,
            bytes: mut payload,
            survey,
            quick_digest,
            shaped,
        } = written;
        let digest = survey.filter(|_| self.verify).and_then(|survey| {
            // A value that cannot be read back is stored all the same, and its reader reports it.
            let shaped = shaped.or_else(|| {
                let (target, body) = (target?, self.body(format, &payload, None).ok()?);
                let read = || Ok(verify::shaped_digest(body, &survey, target));
                survive(ErrorKind::Decode, read).ok()?
            });
            shaped.or(survey.digest())
        });
        let compress = self
            .compress_threshold
            .is_some_and(|threshold| payload.len() as u64 > threshold);
        // Or one more word could double a buffer that is just full.
        payload.reserve_exact(trailer_len(format, digest.is_some()));
        if let Codec::Custom(custom) = &self.serializer {
            payload.extend(custom.mark().to_le_bytes());
        }
        if let Some(quick_digest) = quick_digest {
            payload.extend(quick_digest.to_le_bytes());
        }
        if let Some(digest) = digest {
            payload.extend(digest.types.to_le_bytes());
        }
        let packed = compress.then(|| compress::shrink(&payload)).flatten();
        let compressed = packed.is_some();
        let mut buffer = packed.unwrap_or(payload);
        sink::trim(&mut buffer);
        Encoded {
            format,
            compressed,
            digest: digest.map(|digest| digest.content),
            buffer,
            start: 0,
        }
    }

    /// Undoes compression, and holds the result to the size limit.
    #[inline]
    pub(super) fn expand<'a>(&self, encoded: Cow<'a, Encoded>) -> Result<Cow<'a, Encoded>> {
        let trailer_len = trailer_len(encoded.format, encoded.digest.is_some());
        let check_size =
            |len: usize| limit::check_size(len.saturating_sub(trailer_len), self.max_value_size);
        if !encoded.compressed {
            check_size(encoded.len())?;
            return Ok(encoded);
        }
        Ok(Cow::Owned(Encoded {
            compressed: false,
            buffer: compress::expand(encoded.payload(), check_size)?,
            start: 0,
            ..*encoded
        }))
    }

    /// Takes apart what [`seal`](Self::seal) put together, once it is [expanded](Self::expand).
    pub(super) fn open<'a>(&'a self, encoded: &'a Encoded) -> Result<(Body<'a>, Option<Digest>)> {
        let mut bytes = encoded.payload();
        let digest = match encoded.digest {
            Some(content) => Some(Digest {
                content,
                types: pop_word(&mut bytes)?,
            }),
            None => None,
        };
        let has_quick_digest = digest.is_some() && encoded.format == Format::MessagePackWithVectors;
        let quick_digest = has_quick_digest.then(|| pop_word(&mut bytes)).transpose()?;
        if encoded.format == Format::Custom {
            let mark = pop_word(&mut bytes)?;
            if !matches!(&self.serializer, Codec::Custom(custom) if custom.mark() == mark) {
                return Err(self.other_serializer());
            }
        }
        Ok((self.body(encoded.format, bytes, quick_digest)?, digest))
    }

    fn body<'a>(
        &'a self,
        format: Format,
        bytes: &'a [u8],
        quick_digest: Option<u32>,
    ) -> Result<Body<'a>> {
        Ok(match (format, &self.serializer) {
            (Format::Text, _) => {
                Body::Raw(Raw::Text(std::str::from_utf8(bytes).map_err(not_text)?))
            }
            (Format::Bytes, _) => Body::Raw(Raw::Bytes(bytes)),
            (Format::MessagePack, _) => Body::MessagePack(bytes),
            (Format::DenseMessagePack, _) => Body::DenseMessagePack(bytes),
            (Format::MessagePackWithVectors, _) => {
                Body::MessagePackWithVectors(bytes, quick_digest)
            }
            (Format::Bincode, _) => Body::Bincode(bytes),
            (Format::Json, _) => Body::Json(bytes),
            (Format::Custom, Codec::Custom(custom)) => Body::Custom(bytes, custom),
            (Format::Custom, _) => return Err(self.other_serializer()),
        })
    }

    fn other_serializer(&self) -> Error {
        let own = &self.serializer;
        let message = format!("the value was written by a custom serializer, and not by {own:?}");
        Error::new(ErrorKind::Decode, message)
    }
}

/// The bytes of a payload that follow the codec's.
#[inline]
fn trailer_len(format: Format, has_digest: bool) -> usize {
    let words = match format {
        Format::Custom => 1 + usize::from(has_digest),
        Format::MessagePackWithVectors => 2 * usize::from(has_digest),
        _ => usize::from(has_digest),
    };
    words * size_of::<u32>()
}

/// The value by a way around serde, if `T` is a standard container of the text or bytes stored.
#[inline]
pub(super) fn take_plain<'a, T>(
    encoded: Cow<'a, Encoded>,
) -> ControlFlow<Result<T>, Cow<'a, Encoded>> {
    ControlFlow::Break(
        match (encoded.format, cast::from_text(), cast::from_bytes()) {
            (Format::Text, Some(convert), _) => into_text(into_payload(encoded)).map(convert),
            (Format::Bytes, _, Some(convert)) => Ok(convert(into_payload(encoded))),
            _ => return ControlFlow::Continue(encoded),
        },
    )
}

/// Runs users' serde code, whose panic is one more way to fail.
fn survive<T>(kind: ErrorKind, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(panicked(kind, &*panic)))
}

fn panicked(kind: ErrorKind, panic: &dyn Any) -> Error {
    let action = match kind {
        ErrorKind::Encode => "serializing the value",
        _ => "deserializing the stored value",
    };
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied());
    Error::new(kind, format!("{action} panicked")).with_cause(text.unwrap_or("no message"))
}

#[cold]
pub(super) fn unread() -> Error {
    Error::new(ErrorKind::Decode, "no value was read")
}

#[inline]
fn into_payload(encoded: Cow<'_, Encoded>) -> Vec<u8> {
    match encoded {
        Cow::Borrowed(encoded) => encoded.payload().to_vec(),
        Cow::Owned(encoded) => encoded.into_payload(),
    }
}

/// ASCII is far quicker to recognise than to check as UTF-8.
#[allow(unsafe_code)]
fn into_text(bytes: Vec<u8>) -> Result<String> {
    if bytes.is_ascii() {
        // SAFETY: ASCII is valid UTF-8.
        return Ok(unsafe { String::from_utf8_unchecked(bytes) });
    }
    String::from_utf8(bytes).map_err(|error| not_text(error.utf8_error()))
}

fn pop_word(bytes: &mut &[u8]) -> Result<u32> {
    let (rest, word) = bytes
        .split_last_chunk()
        .ok_or_else(|| Error::damaged("the value is truncated"))?;
    *bytes = rest;
    Ok(u32::from_le_bytes(*word))
}

fn not_text(cause: Utf8Error) -> Error {
    Error::damaged("the stored text is not UTF-8").with_cause(cause)
}
