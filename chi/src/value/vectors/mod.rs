//! Vectors of numbers, or of short arrays of them, handled as bytes and not number by number.
//!
//! `docs/format/entries.md` describes how one is stored.

mod collections;
mod members;
mod packed;
mod width;

use std::hash::Hasher;

use twox_hash::XxHash3_64;

use super::digest::{self, Primitive, Tag};
pub(super) use collections::Numbers;
pub(super) use packed::PackedVector;

/// A collection of fewer numbers stays a sequence.
const MIN_NUMBERS: usize = 16;
/// So does one of more bytes, which an extension could not hold.
const MAX_SIZE: usize = u32::MAX as usize - 1;

/// The type of a vector's members.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct MemberType {
    pub(super) number: Primitive,
    /// 0 for a bare number.
    pub(super) array_len: u8,
}

impl MemberType {
    const BYTE: Self = Self {
        number: Primitive::U8,
        array_len: 0,
    };

    fn numbers(self) -> usize {
        self.array_len.max(1).into()
    }

    fn size(self) -> usize {
        self.numbers() * self.number.size()
    }

    pub(super) fn hash_with(self, word: u64) -> u64 {
        let kind = self.number as u64 | u64::from(self.array_len) << 8;
        digest::pair(Tag::Vector, kind, word)
    }
}

/// A vector as it lies in memory, which is little-endian: other processors have no vectors to write.
#[derive(Clone, Copy)]
pub(crate) struct Vector<'a> {
    pub(super) member: MemberType,
    /// Only a `VecDeque` has a second.
    parts: [&'a [u8]; 2],
}

impl<'a> Vector<'a> {
    pub(super) fn is_of_bytes(self) -> bool {
        self.member == MemberType::BYTE
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        self.parts[0].len() + self.parts[1].len()
    }

    #[inline]
    pub(super) fn numbers(self) -> usize {
        self.size() / self.member.number.size()
    }

    /// Unlike the hash of a sequence, it depends on the type of the numbers.
    pub(super) fn hash(self) -> u64 {
        let content = match self.parts {
            [all, []] => digest::leaf(Tag::Vector, all),
            parts => {
                let mut hasher = XxHash3_64::with_seed(Tag::Vector as u64);
                parts.into_iter().for_each(|part| hasher.write(part));
                hasher.finish()
            }
        };
        self.member.hash_with(content)
    }
}

impl Primitive {
    #[inline]
    fn size(self) -> usize {
        match self {
            Self::U8 | Self::I8 => 1,
            Self::U16 | Self::I16 => 2,
            Self::U32 | Self::I32 | Self::F32 | Self::Char => 4,
            Self::U64 | Self::I64 | Self::F64 => 8,
            Self::U128 | Self::I128 => 16,
        }
    }

    #[inline]
    fn is_signed(self) -> bool {
        (Self::I8 as u8..=Self::I128 as u8).contains(&(self as u8))
    }

    fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }
}
