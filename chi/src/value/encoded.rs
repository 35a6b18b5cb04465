//! A value as bytes, with what is needed to read them.

use std::fmt;

/// How a payload was written. The numbers are stored in entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Text = 0,
    Bytes = 1,
    MessagePack = 2,
    Bincode = 3,
    Json = 4,
    Custom = 5,
    /// MessagePack in which every `bin` stands for a sequence of bytes.
    DenseMessagePack = 6,
    /// MessagePack in which every extension stands for a [vector](super::vectors).
    MessagePackWithVectors = 7,
}

impl Format {
    #[inline]
    pub(crate) fn from_number(number: u8) -> Option<Self> {
        use Format::*;
        let all = [
            Text,
            Bytes,
            MessagePack,
            Bincode,
            Json,
            Custom,
            DenseMessagePack,
            MessagePackWithVectors,
        ];
        all.into_iter().find(|&format| format as u8 == number)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Bytes => "bytes",
            Self::MessagePack | Self::DenseMessagePack | Self::MessagePackWithVectors => "msgpack",
            Self::Bincode => "bincode",
            Self::Json => "json",
            Self::Custom => "custom",
        }
    }
}

/// An encoded value.
#[derive(Clone)]
pub(crate) struct Encoded {
    pub(crate) format: Format,
    pub(crate) compressed: bool,
    /// The digest of the value's content, unless it is raw or was written unverified.
    pub(crate) digest: Option<u32>,
    /// The payload is `buffer[start..]`, so an entry's bytes can be kept as they were read.
    pub(crate) buffer: Vec<u8>,
    pub(crate) start: usize,
}

impl Encoded {
    pub(crate) fn of_bytes(buffer: Vec<u8>) -> Self {
        Self {
            format: Format::Bytes,
            compressed: false,
            digest: None,
            buffer,
            start: 0,
        }
    }

    /// The size of the payload in bytes.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.payload().len()
    }

    pub(crate) fn codec_name(&self) -> &'static str {
        self.format.name()
    }

    #[cfg(test)]
    pub(crate) fn is_compressed(&self) -> bool {
        self.compressed
    }

    #[inline]
    pub(crate) fn payload(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    #[inline]
    pub(super) fn into_payload(mut self) -> Vec<u8> {
        self.buffer.drain(..self.start);
        self.buffer
    }
}

/// Leaves out the payload, which may be huge or secret.
impl fmt::Debug for Encoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Encoded")
            .field("format", &self.format)
            .field("compressed", &self.compressed)
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
