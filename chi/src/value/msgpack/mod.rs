//! Writes MessagePack, byte for byte as rmp-serde does with field names and human-readable forms.
//!
//! rmp-serde reads it. Its own writer cannot be told of a vector before the first member.

mod serializer;

use std::io::Write;

use rmp::Marker;
use rmp::encode::{self, ValueWriteError};
use serde::ser::Error as _;

use super::Format;
use super::digest::{self, Tag};
use super::erased::ErasedError;
use super::sink::Sink;
use super::vectors::{Numbers, Vector};

pub(super) type Outcome<T = ()> = Result<T, ErasedError>;

pub(super) struct Writer {
    pub(super) sink: Sink,
    pub(super) format: Format,
    /// If the value is written only to be read back, copies of its vectors wait here for the reader to
    /// take them over. The value and all its copies then take twice its size, and not three times.
    pub(super) aside: Option<Vec<Option<Numbers>>>,
    /// Kept to tell whether two writes of one value went in the same order.
    pub(super) outline: Option<Outline>,
}

/// A hash of all that was written, apart from the numbers in vectors.
#[derive(Default)]
pub(super) struct Outline {
    hash: u64,
    /// The bytes before this are hashed, or else belong to vectors.
    end: usize,
}

impl Writer {
    pub(super) fn new(format: Format, sink: Sink) -> Self {
        Self {
            sink,
            format,
            aside: None,
            outline: None,
        }
    }

    /// Brings the outline up to date, and returns its hash.
    pub(super) fn hash_outline(&mut self) -> Option<u64> {
        let (outline, bytes) = (self.outline.as_mut()?, &self.sink.bytes);
        let new = digest::leaf(Tag::Shape, &bytes[outline.end..]);
        outline.hash = digest::pair(Tag::Shape, outline.hash, new);
        outline.end = bytes.len();
        Some(outline.hash)
    }

    /// The outline gets only the type and the size of the `vector`, however that is written.
    pub(super) fn vector(&mut self, vector: Vector<'_>) -> Outcome {
        self.hash_outline();
        self.pack(vector)?;
        if let Some(outline) = &mut self.outline {
            let kind = vector.member.hash_with(vector.size() as u64);
            outline.hash = digest::pair(Tag::Vector, outline.hash, kind);
            outline.end = self.sink.bytes.len();
        }
        Ok(())
    }

    #[inline]
    fn header(
        &mut self,
        len: usize,
        write: impl FnOnce(&mut Sink, u32) -> Result<Marker, ValueWriteError>,
    ) -> Outcome {
        let len = u32::try_from(len).map_err(|_| too_large())?;
        written(write(&mut self.sink, len))
    }

    fn array(&mut self, len: usize) -> Outcome {
        self.header(len, encode::write_array_len)
    }

    fn map(&mut self, len: usize) -> Outcome {
        self.header(len, encode::write_map_len)
    }

    /// Puts a header before the members from `start` on, which have been counted only now.
    fn late_header(&mut self, start: usize, write: Header, len: usize) -> Outcome {
        let end = self.sink.bytes.len();
        write(self, len)?;
        let header_len = self.sink.bytes.len() - end;
        // The outline cannot follow bytes that move.
        self.hash_outline();
        self.sink.bytes[start..].rotate_right(header_len);
        Ok(())
    }

    #[inline]
    fn unsigned(&mut self, number: u64) -> Outcome {
        written(encode::write_uint(&mut self.sink, number))
    }

    #[inline]
    fn signed(&mut self, number: i64) -> Outcome {
        written(encode::write_sint(&mut self.sink, number))
    }

    fn text(&mut self, text: &str) -> Outcome {
        match text.len() {
            // Most names are this short, and rmp's own way takes two more calls.
            len @ ..32 => self.put(&[Marker::FixStr(len as u8).to_u8()])?,
            len => self.header(len, encode::write_str_len)?,
        }
        self.put(text.as_bytes())
    }

    fn bytes(&mut self, bytes: &[u8]) -> Outcome {
        self.header(bytes.len(), encode::write_bin_len)?;
        self.put(bytes)
    }

    #[inline]
    pub(super) fn put(&mut self, bytes: &[u8]) -> Outcome {
        written(self.sink.write_all(bytes))
    }

    /// Starts a variant that has content.
    fn variant(&mut self, name: &str) -> Outcome<&mut Self> {
        self.map(1)?;
        self.text(name).map(|()| self)
    }

    /// Starts an extension with `len` bytes of data.
    pub(super) fn extension(&mut self, kind: i8, len: usize) -> Outcome {
        self.header(len, |sink, len| encode::write_ext_meta(sink, len, kind))
    }

    /// Makes an extension of the type and the bytes that have been written from `start` on.
    #[cold]
    fn make_extension(&mut self, start: usize) -> Outcome {
        let pair = self.sink.bytes.split_off(start);
        let (kind, data): (i8, &[u8]) =
            rmp_serde::from_slice(&pair).map_err(ErasedError::custom)?;
        self.extension(kind, data.len())?;
        self.put(data)
    }
}

/// [`Writer::array`] or [`Writer::map`].
type Header = fn(&mut Writer, usize) -> Outcome;

/// A sink fails only at its limit.
#[inline]
fn written<T, E>(outcome: Result<T, E>) -> Outcome {
    outcome.map(drop).map_err(|_| too_large())
}

#[cold]
fn too_large() -> ErasedError {
    ErasedError::custom("the value is too large")
}
