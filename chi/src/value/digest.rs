//! The hashes that a digest is built from. They are stored, so they never change.

use twox_hash::XxHash3_64;

/// A value as serde saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Digest {
    /// Leaves, field names and variant names, and how they are arranged.
    pub(super) content: u32,
    /// Type names and number widths. They matter only to a reader that guesses types from the
    /// data, as an untagged enum does: it may pick another variant with the same content.
    pub(super) types: u32,
}

/// Keeps apart things of different kinds that have the same bytes.
#[derive(Clone, Copy)]
pub(super) enum Tag {
    Unit = 1,
    Bool = 2,
    Natural = 3,
    Negative = 4,
    Float = 5,
    Text = 6,
    None = 7,
    Some = 8,
    Variant = 9,
    Sequence = 10,
    Set = 11,
    Map = 12,
    Member = 13,
    Whole = 14,
    Shape = 15,
    Vector = 16,
}

/// The types whose values can hash alike. The numbers go into stored digests and vectors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Primitive {
    U8 = 1,
    U16,
    U32,
    U64,
    U128,
    I8,
    I16,
    I32,
    I64,
    I128,
    F32,
    F64,
    Char,
}

pub(super) fn leaf(tag: Tag, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(tag as u64, bytes)
}

pub(super) fn text(text: &str) -> u64 {
    leaf(Tag::Text, text.as_bytes())
}

/// The same as [`text`].
#[inline(always)]
pub(super) fn name(name: &str) -> u64 {
    XxHash3_64::oneshot_with_seed(Tag::Text as u64, name.as_bytes())
}

#[inline]
pub(super) fn wide(tag: Tag, number: u128) -> u64 {
    XxHash3_64::oneshot_with_seed(tag as u64, &number.to_le_bytes())
}

#[inline]
pub(super) fn pair(tag: Tag, first: u64, second: u64) -> u64 {
    wide(tag, u128::from(first) | u128::from(second) << 64)
}

/// A number below 256 is its own hash, which lets [`Sequence`] take bytes in bulk.
#[inline]
pub(super) fn natural(number: u128) -> u64 {
    u8::try_from(number).map_or_else(|_| wide(Tag::Natural, number), u64::from)
}

/// The stored part of a hash.
pub(super) fn short(hash: u64) -> u32 {
    wide(Tag::Whole, hash.into()) as u32
}

/// The hash of items in order. Bytes hash alike whether they come one by one or as a slice.
pub(super) struct Sequence {
    state: u64,
    /// The latest items, while they are all below 256.
    run: [u8; Self::RUN],
    run_len: usize,
}

impl Sequence {
    const RUN: usize = 64;

    #[inline]
    pub(super) fn new() -> Self {
        Self {
            state: Tag::Sequence as u64,
            run: [0; Self::RUN],
            run_len: 0,
        }
    }

    pub(super) fn of_bytes(bytes: &[u8]) -> u64 {
        let mut sequence = Self::new();
        sequence.state = bytes.chunks(Self::RUN).fold(sequence.state, absorb);
        sequence.finish()
    }

    #[inline]
    pub(super) fn push(&mut self, item: u64) {
        if let Ok(byte) = u8::try_from(item) {
            self.run[self.run_len] = byte;
            self.run_len += 1;
            if self.run_len == Self::RUN {
                self.end_run();
            }
        } else {
            self.end_run();
            self.state = pair(Tag::Member, self.state, item);
        }
    }

    pub(super) fn finish(mut self) -> u64 {
        self.end_run();
        wide(Tag::Sequence, self.state.into())
    }

    fn end_run(&mut self) {
        if self.run_len > 0 {
            self.state = absorb(self.state, &self.run[..self.run_len]);
            self.run_len = 0;
        }
    }
}

fn absorb(state: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(state, bytes)
}
