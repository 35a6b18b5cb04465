//! From a value to its payload and back.
//!
//! A payload is the codec's bytes, then the serializer's mark if that is a user's own, then the
//! digest of types if there is a digest. All of it is compressed together.

use std::borrow::Cow;
use std::str::Utf8Error;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::Body;
use super::digest::Digest;
use super::raw::Raw;
use super::survey::Survey;
use super::{Codec, Encoded, Format, cast, compress, limit, probe};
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

impl Encoding {
    pub(crate) fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Encoded> {
        if let Codec::Auto = self.serializer
            && let Some((format, bytes)) = probe::contents(value, self.max_value_size)?
        {
            return Ok(self.seal(format, bytes, None));
        }
        let survey = Survey::of(value, self.verify, self.max_value_size)?;
        let (format, bytes) = self.serializer.write(value, &survey, self.max_value_size)?;
        Ok(self.seal(format, bytes, survey.digest()))
    }

    /// Reads a value in the format that wrote it, whatever `serializer` is now.
    #[inline]
    pub(crate) fn decode<T: Serialize + DeserializeOwned>(
        &self,
        encoded: Cow<'_, Encoded>,
    ) -> Result<T> {
        let encoded = self.expand(encoded)?;
        match (encoded.format, cast::from_text(), cast::from_bytes()) {
            (Format::Text, Some(convert), _) => into_text(into_payload(encoded)).map(convert),
            (Format::Bytes, _, Some(convert)) => Ok(convert(into_payload(encoded))),
            _ => self.read(&encoded),
        }
    }

    fn read<T: Serialize + DeserializeOwned>(&self, encoded: &Encoded) -> Result<T> {
        let (body, digest) = self.open(encoded)?;
        let (value, guessed_types) = body.read::<T>()?;
        let stored = match body {
            _ if !self.verify => None,
            Body::Raw(raw) => digest_of(&raw),
            _ => digest,
        };
        let Some(stored) = stored else {
            return Ok(value);
        };
        // Whoever asks for a JSON value has no variant to get wrong.
        let types_matter = guessed_types && !cast::same::<T, serde_json::Value>();
        match digest_of(&value) {
            Some(read) if read == stored => Ok(value),
            Some(read) if read.content == stored.content && !types_matter => Ok(value),
            _ => Err(mismatch(std::any::type_name::<T>())),
        }
    }

    fn seal(&self, format: Format, mut payload: Vec<u8>, digest: Option<Digest>) -> Encoded {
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
        let body = match encoded.format {
            Format::Text => Body::Raw(Raw::Text(str::from_utf8(bytes).map_err(not_text)?)),
            Format::Bytes => Body::Raw(Raw::Bytes(bytes)),
            Format::MessagePack => Body::MessagePack(bytes),
            Format::DenseMessagePack => Body::DenseMessagePack(bytes),
            Format::Bincode => Body::Bincode(bytes),
            Format::Json => Body::Json(bytes),
            Format::Custom => match (pop_word(&mut bytes)?, &self.serializer) {
                (mark, Codec::Custom(custom)) if mark == custom.mark() => {
                    Body::Custom(bytes, custom)
                }
                (_, other) => {
                    let message = format!(
                        "the value was written by a custom serializer, and not by {other:?}"
                    );
                    return Err(Error::new(ErrorKind::Decode, message));
                }
            },
        };
        Ok((body, digest))
    }
}

fn digest_of<T: Serialize>(value: &T) -> Option<Digest> {
    Survey::of(value, true, u64::MAX).ok()?.digest()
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

fn mismatch(type_name: &str) -> Error {
    let message = format!(
        "read as {type_name}, the value is not what was stored: the type has changed, \
         or serde does not bring it back unchanged"
    );
    Error::new(ErrorKind::Decode, message)
}
