//! All that a table knows of an entry besides its key and value.

use std::sync::atomic::{AtomicU64, Ordering};

use super::Size;
use crate::base::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Row {
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    /// When a sweep may drop it. That is never before it expires.
    pub(crate) discard_at: Timestamp,
    pub(crate) rank: u64,
    /// Only a write or a removal of its own key takes it away.
    pub(crate) is_pinned: bool,
    pub(crate) size: Size,
    /// What the floors above keep with the entry.
    pub(crate) notes: [u64; 3],
}

/// How long an entry is sure to be a hit for its function. The table judges no entry. It only
/// remembers this verdict, and forgets it with any change to the entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Validity {
    Always,
    /// Until then, and for as long as its inputs stand, which each hit has to ask.
    Until(Timestamp),
}

/// The flags of a bucket, which lie in its key.
pub(super) mod flag {
    /// The bucket holds the value itself.
    pub(in super::super) const INLINE: u64 = 0x10;
    pub(in super::super) const PINNED: u64 = 0x20;
    /// Its validity is [`Always`](super::Validity::Always).
    pub(in super::super) const ALWAYS_VALID: u64 = 0x40;
    /// Its validity is in its fields.
    pub(in super::super) const VALID_FOR_NOW: u64 = 0x80;
}

/// The words of a [`PackedRow`]. Times count from the entry's creation, so that most entries of a
/// function agree on them.
#[derive(Clone, Copy)]
pub(super) enum Field {
    CreatedAt,
    Expiry,
    Discard,
    Rank,
    Bytes,
    SizeKind,
    ValidUntil,
    /// The first of three.
    Notes,
}

pub(super) const FIELDS: usize = Field::Notes as usize + 3;

/// A row and any validity, as a table holds them.
#[derive(Clone, Copy)]
pub(crate) struct PackedRow {
    pub(super) fields: [u64; FIELDS],
    pub(super) flags: u64,
    /// Rows with one serial differ at most in their creation. 0 is no serial.
    pub(super) serial: u64,
}

impl PackedRow {
    #[inline]
    pub(crate) fn new(row: &Row, validity: Option<Validity>) -> Self {
        let after_creation = |time: Timestamp| {
            let span = time.0.wrapping_sub(row.created_at.0);
            swap_never(span, row.created_at.0)
        };
        let (is_valid, until) = match validity {
            None => (0, Timestamp::NEVER),
            Some(Validity::Always) => (flag::ALWAYS_VALID, Timestamp::NEVER),
            Some(Validity::Until(until)) => (flag::VALID_FOR_NOW, until),
        };
        let ((kind, bytes), [first, second, third]) = (row.size.to_words(), row.notes);
        Self {
            fields: [
                row.created_at.0,
                after_creation(row.expires_at),
                after_creation(row.discard_at),
                row.rank,
                bytes,
                kind,
                after_creation(until),
                first,
                second,
                third,
            ],
            flags: is_valid | if row.is_pinned { flag::PINNED } else { 0 },
            serial: 0,
        }
    }

    /// For a row that many entries will have, so that a table need not compare it each time.
    pub(crate) fn reusable(self) -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        let serial = LAST.fetch_add(1, Ordering::Relaxed) + 1;
        Self { serial, ..self }
    }

    #[inline]
    pub(crate) fn creation(&self) -> Timestamp {
        Timestamp(self.field(Field::CreatedAt))
    }

    /// The row of an entry that is created at `now` and lives as long as this one. Both its times
    /// and `now` must be in the first half of all time, or never.
    #[inline]
    pub(crate) fn created_at(mut self, now: Timestamp) -> Self {
        self.fields[Field::CreatedAt as usize] = now.0;
        self
    }
}

/// Has "never" be `u64::MAX` whenever the entry was `created`. It is its own inverse.
#[inline]
fn swap_never(span: u64, created: u64) -> u64 {
    match span {
        u64::MAX => !created,
        _ if span == !created => u64::MAX,
        _ => span,
    }
}

/// A [`PackedRow`], wherever its words are.
pub(super) trait Fields {
    fn word(&self, at: usize) -> u64;
    fn flags(&self) -> u64;

    fn field(&self, field: Field) -> u64 {
        self.word(field as usize)
    }

    fn time(&self, field: Field) -> Timestamp {
        let created = self.field(Field::CreatedAt);
        Timestamp(created.wrapping_add(swap_never(self.field(field), created)))
    }

    fn is_pinned(&self) -> bool {
        self.flags() & flag::PINNED != 0
    }

    fn may_be_swept(&self) -> bool {
        self.field(Field::Discard) != u64::MAX
    }

    fn size(&self) -> Size {
        Size::from_words(self.field(Field::SizeKind), self.field(Field::Bytes))
    }

    #[inline]
    fn validity(&self) -> Option<Validity> {
        if self.flags() & flag::ALWAYS_VALID != 0 {
            return Some(Validity::Always);
        }
        (self.flags() & flag::VALID_FOR_NOW != 0)
            .then(|| Validity::Until(self.time(Field::ValidUntil)))
    }

    #[inline]
    fn row(&self) -> Row {
        Row {
            created_at: Timestamp(self.field(Field::CreatedAt)),
            expires_at: self.time(Field::Expiry),
            discard_at: self.time(Field::Discard),
            rank: self.field(Field::Rank),
            is_pinned: self.is_pinned(),
            size: self.size(),
            notes: std::array::from_fn(|at| self.word(Field::Notes as usize + at)),
        }
    }
}

impl Fields for PackedRow {
    #[inline]
    fn word(&self, at: usize) -> u64 {
        self.fields[at]
    }

    #[inline]
    fn flags(&self) -> u64 {
        self.flags
    }
}
