//! A vector in its stored form: a MessagePack extension.

use serde::de::Error as _;

use super::members::Members;
use super::{MemberType, Numbers, Vector, width};
use crate::value::digest::Primitive;
use crate::value::erased::ErasedError;
use crate::value::msgpack::{Outcome, Writer};

/// The high half of an extension's type is the logarithm of its numbers' width, or else this, which is
/// never stored: the vector is in a [`Writer::aside`].
const ASIDE: u8 = 7;

/// An extension's longest header, and the length of an array.
const OVERHEAD: usize = 7;

impl Vector<'_> {
    pub(in crate::value) fn most_packed_size(self) -> usize {
        self.numbers() * self.width() + OVERHEAD
    }
}

impl Writer {
    pub(in crate::value) fn pack(&mut self, vector: Vector<'_>) -> Outcome {
        let MemberType { number, array_len } = vector.member;
        let start = |writer: &mut Self, form: u8, size: usize| {
            writer.extension((form << 4 | number as u8) as i8, 1 + size)?;
            writer.put(&[array_len])
        };
        if let Some(aside) = &mut self.aside {
            let index = aside.len() as u32;
            aside.push(Numbers::copy_of(vector));
            start(self, ASIDE, size_of::<u32>())?;
            return self.put(&index.to_le_bytes());
        }
        let (size, width) = (number.size(), vector.width());
        start(self, width.ilog2() as u8, vector.numbers() * width)?;
        if width == size {
            return vector.parts.iter().try_for_each(|part| self.put(part));
        }
        let mut buffer = [0; 512];
        let mut chunks = vector.parts.iter().flat_map(|it| it.chunks(1024));
        chunks.try_for_each(|chunk| {
            let narrow = &mut buffer[..chunk.len() / size * width];
            width::resize((chunk, size), (narrow, width), number.is_signed());
            self.put(narrow)
        })
    }
}

/// A vector that is about to be read. Its count is no more than its bytes can hold.
pub(in crate::value) struct PackedVector<'a> {
    pub(in crate::value) member: MemberType,
    /// Of the members.
    len: usize,
    stored: Cursor<'a>,
    /// Stands in for what is stored.
    aside: Option<Numbers>,
}

impl<'a> PackedVector<'a> {
    pub(in crate::value) fn of_bytes(bytes: &'a [u8]) -> Self {
        Self {
            member: MemberType::BYTE,
            len: bytes.len(),
            stored: Cursor::new(Primitive::U8, 1, bytes),
            aside: None,
        }
    }

    /// From an extension's type and data.
    pub(in crate::value) fn new(
        (kind, data): (i8, &'a [u8]),
        take_aside: impl FnOnce(usize) -> Option<Numbers>,
    ) -> Option<Self> {
        use Primitive::*;
        let all = [U8, U16, U32, U64, U128, I8, I16, I32, I64, I128, F32, F64];
        let number = all.into_iter().find(|&it| it as i8 == kind & 0xf)?;
        let (&array_len, data) = data.split_first()?;
        let form = kind as u8 >> 4;
        if form == ASIDE {
            let numbers = take_aside(u32::from_le_bytes(data.try_into().ok()?) as usize)?;
            return Some(Self {
                member: numbers.member(),
                len: numbers.bytes().len() / numbers.member().size(),
                stored: Cursor::new(number, number.size(), &[]),
                aside: Some(numbers),
            });
        }
        let (member, width) = (MemberType { number, array_len }, 1 << form);
        let fits = width == number.size() || (width < number.size() && !number.is_float());
        let stored_size = width * member.numbers();
        (fits && !data.is_empty() && data.len() % stored_size == 0).then_some(Self {
            member,
            len: data.len() / stored_size,
            stored: Cursor::new(number, width, data),
            aside: None,
        })
    }

    pub(in crate::value) fn take_numbers(&mut self) -> Result<Numbers, ErasedError> {
        if let Some(numbers) = self.aside.take() {
            return Ok(numbers);
        }
        let (
            member,
            Cursor {
                number,
                width,
                rest,
            },
        ) = (self.member, self.stored);
        let numbers = if width == number.size() {
            let parts = [rest, &[]];
            Numbers::copy_of(Vector { member, parts })
        } else {
            Numbers::zeroed(member, self.len).map(|mut numbers| {
                let wide = (numbers.bytes_mut(), number.size());
                width::resize((rest, width), wide, number.is_signed());
                numbers
            })
        };
        numbers.ok_or_else(|| ErasedError::custom("there is no memory for a vector of numbers"))
    }

    pub(in crate::value) fn members(&self) -> Members<'_> {
        let rest = self.aside.as_ref().map_or(self.stored.rest, Numbers::bytes);
        let cursor = Cursor {
            rest,
            ..self.stored
        };
        Members::new(cursor, self.len, self.member.array_len)
    }

    #[cold]
    pub(in crate::value) fn damaged() -> ErasedError {
        ErasedError::custom("a vector of numbers is damaged")
    }
}

/// The numbers of a vector that have yet to be read.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    pub(super) number: Primitive,
    width: usize,
    rest: &'a [u8],
}

impl<'a> Cursor<'a> {
    fn new(number: Primitive, width: usize, rest: &'a [u8]) -> Self {
        Self {
            number,
            width,
            rest,
        }
    }

    /// The bits of the next number, with its sign extended.
    #[inline]
    pub(super) fn next(&mut self) -> Option<u128> {
        let bytes;
        (bytes, self.rest) = self.rest.split_at_checked(self.width)?;
        Some(width::load_any(bytes, self.number.is_signed()))
    }
}
