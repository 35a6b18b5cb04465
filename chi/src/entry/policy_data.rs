//! What an `ExpiryPolicy` keeps beside an entry. `docs/format/entries.md` describes the layout.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::{Error, ErrorKind, Result};
use crate::value::{Encoded, Encoding, Format};

/// The bound on the encoded data. It is small, because a hit may have to rewrite it.
const MOST_BYTES: usize = 4096;

/// The codec's number and the digest of the content.
const PREFIX_LEN: usize = 5;
/// In the first byte.
const HAS_DIGEST: u8 = 0x40;

/// It is held in its stored form, in memory too, so that it reads and compares alike everywhere.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct PolicyData(Arc<[u8]>);

impl PolicyData {
    /// The cache's own encoding is for its values: a user's serializer need not know this type.
    pub(crate) fn encode(data: &impl Serialize) -> Result<Self> {
        let encoded = Encoding::default().encode(data).map_err(|cause| {
            Error::new(cause.kind(), "the policy's data cannot be encoded").with_cause(cause)
        })?;
        if encoded.len() > MOST_BYTES {
            let message = format!(
                "the policy's data takes {} bytes, and the limit is {MOST_BYTES}",
                encoded.len()
            );
            return Err(Error::new(ErrorKind::Limit, message));
        }
        let flags = encoded.format as u8 | encoded.digest.map_or(0, |_| HAS_DIGEST);
        let digest = encoded.digest.unwrap_or(0).to_le_bytes();
        Ok(Self(
            [&[flags][..], &digest, encoded.payload()].concat().into(),
        ))
    }

    /// `None` if it is of another type.
    pub(crate) fn decode<T: Serialize + DeserializeOwned>(&self) -> Option<T> {
        let (format, digest) = read_prefix(&self.0)?;
        let encoded = Encoded {
            format,
            compressed: false,
            digest,
            buffer: self.0.to_vec(),
            start: PREFIX_LEN,
        };
        Encoding::default().decode(Cow::Owned(encoded)).ok()
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self> {
        (read_prefix(bytes).filter(|_| bytes.len() <= PREFIX_LEN + MOST_BYTES))
            .map(|_| Self(bytes.into()))
            .ok_or_else(|| Error::damaged("the data of the entry's policy cannot be read"))
    }
}

fn read_prefix(bytes: &[u8]) -> Option<(Format, Option<u32>)> {
    let [flags, digest @ ..] = *bytes.first_chunk::<PREFIX_LEN>()?;
    let format = Format::from_number(flags & !HAS_DIGEST).filter(|&it| it != Format::Custom)?;
    let digest = (flags & HAS_DIGEST != 0).then_some(u32::from_le_bytes(digest));
    Some((format, digest))
}

/// Leaves out the bytes, which may be secret.
impl fmt::Debug for PolicyData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len() - PREFIX_LEN)
    }
}
