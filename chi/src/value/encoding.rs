//! From a value to its payload and back.
//!
//! A payload is the codec's bytes, then the serializer's mark if that is a user's own, then the
//! digest of types if there is a digest. All of it is compressed together.

use std::any::Any;
use std::borrow::Cow;
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::str::Utf8Error;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::Body;
use super::digest::Digest;
use super::raw::Raw;
use super::survey::Survey;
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

/// What a codec made of a value. Plain text and bytes need no survey.
pub(super) struct Serialized {
    format: Format,
    bytes: Vec<u8>,
    survey: Option<Survey>,
}

impl Encoding {
    pub(crate) fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Encoded> {
        self.write(value).map(|written| self.seal(written, None))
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

    pub(super) fn write<T: Serialize + ?Sized>(&self, value: &T) -> Result<Serialized> {
        survive(ErrorKind::Encode, || {
            if let Codec::Auto = self.serializer {
                if let Some((format, bytes)) = plain::contents(value, self.max_value_size)? {
                    return Ok(Serialized {
                        format,
                        bytes,
                        survey: None,
                    });
                }
            }
            let survey = Survey::of(value, self.verify, self.max_value_size)?;
            let (format, bytes) = self.serializer.write(value, &survey, self.max_value_size)?;
            Ok(Serialized {
                format,
                bytes,
                survey: Some(survey),
            })
        })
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
            Body::Raw(raw) => Survey::of(&raw, true, u64::MAX)?.digest(),
            _ => digest,
        };
        survive(ErrorKind::Decode, || {
            verify::read(body, stored, fit, target)
        })
    }

    /// With a `target` to read the value back into, the digest covers the shape of its type.
    pub(super) fn seal(&self, written: Serialized, target: Option<&mut dyn Target>) -> Encoded {
        let Serialized {
            format,
            bytes: mut payload,
            survey,
        } = written;
        let digest = survey.filter(|_| self.verify).and_then(|survey| {
            // A value that cannot be read back is stored all the same, and its reader reports it.
            let shaped = target
                .filter(|_| !survey.is_row_of_numbers())
                .and_then(|target| {
                    let body = self.body(format, &payload).ok()?;
                    let read = || Ok(verify::shaped_digest(body, &survey, target));
                    survive(ErrorKind::Decode, read).ok()?
                });
            shaped.or(survey.digest())
        });
        let compress = self
            .compress_threshold
            .is_some_and(|threshold| payload.len() as u64 > threshold);
        if let Codec::Custom(custom) = &self.serializer {
            payload.extend(custom.mark().to_le_bytes());
        }
        if let Some(digest) = digest {
            payload.extend(digest.types.to_le_bytes());
        }
        let packed = compress.then(|| compress::shrink(&payload)).flatten();
        let compressed = packed.is_some();
        let mut buffer = packed.unwrap_or(payload);
        // A store in memory keeps this buffer, and counts only its length.
        buffer.shrink_to_fit();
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
        let words =
            usize::from(encoded.format == Format::Custom) + usize::from(encoded.digest.is_some());
        let trailer_len = words * size_of::<u32>();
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
        if encoded.format == Format::Custom {
            let mark = pop_word(&mut bytes)?;
            if !matches!(&self.serializer, Codec::Custom(custom) if custom.mark() == mark) {
                return Err(self.other_serializer());
            }
        }
        Ok((self.body(encoded.format, bytes)?, digest))
    }

    fn body<'a>(&'a self, format: Format, bytes: &'a [u8]) -> Result<Body<'a>> {
        Ok(match (format, &self.serializer) {
            (Format::Text, _) => {
                Body::Raw(Raw::Text(std::str::from_utf8(bytes).map_err(not_text)?))
            }
            (Format::Bytes, _) => Body::Raw(Raw::Bytes(bytes)),
            (Format::MessagePack, _) => Body::MessagePack(bytes),
            (Format::DenseMessagePack, _) => Body::DenseMessagePack(bytes),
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
