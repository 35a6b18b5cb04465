//! How much a store holds.

use crate::driver::Usage;

/// What an entry counts for against a limit in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Size {
    /// Exactly this.
    Given(u64),
    /// This and the length of its key.
    Measured(u64),
    /// As `Measured`, but nobody has looked into the value.
    Shallow(u64),
}

impl Size {
    #[inline]
    pub(crate) fn with_key(self, key_len: impl FnOnce() -> u64) -> u64 {
        match self {
            Self::Given(bytes) => bytes,
            Self::Measured(bytes) | Self::Shallow(bytes) => bytes.saturating_add(key_len()),
        }
    }

    #[inline]
    pub(super) fn to_words(self) -> (u64, u64) {
        match self {
            Self::Given(bytes) => (0, bytes),
            Self::Measured(bytes) => (1, bytes),
            Self::Shallow(bytes) => (2, bytes),
        }
    }

    #[inline]
    pub(super) fn from_words(kind: u64, bytes: u64) -> Self {
        match kind {
            0 => Self::Given(bytes),
            1 => Self::Measured(bytes),
            _ => Self::Shallow(bytes),
        }
    }

    /// The size once a part of `less` bytes has given way to one of `more`. One that was given stays.
    pub(crate) fn exchange(self, less: u64, more: u64) -> Self {
        let exchange = |bytes: u64| bytes.saturating_sub(less).saturating_add(more);
        match self {
            Self::Given(_) => self,
            Self::Measured(bytes) => Self::Measured(exchange(bytes)),
            Self::Shallow(bytes) => Self::Shallow(exchange(bytes)),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Account {
    all: Sum,
    pinned: Sum,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Sum {
    /// Wide, because a weigher may return any `u64`.
    bytes: i128,
    entries: i64,
}

impl Sum {
    #[inline]
    fn add(&mut self, bytes: i128, entries: i64) {
        self.bytes = self.bytes.wrapping_add(bytes);
        self.entries = self.entries.wrapping_add(entries);
    }

    #[inline]
    fn usage(self) -> Usage {
        let bytes = self.bytes.try_into().unwrap_or(u64::MAX);
        Usage::new(bytes, self.entries as u64)
    }
}

impl Account {
    #[inline]
    pub(super) fn add(&mut self, bytes: u64, is_pinned: bool) {
        self.change(bytes.into(), 1, is_pinned);
    }

    #[inline]
    pub(super) fn subtract(&mut self, bytes: u64, is_pinned: bool) {
        self.change(-i128::from(bytes), -1, is_pinned);
    }

    #[inline]
    fn change(&mut self, bytes: i128, entries: i64, is_pinned: bool) {
        self.all.add(bytes, entries);
        if is_pinned {
            self.pinned.add(bytes, entries);
        }
    }

    /// Follows a part of this account that has gone from `before` to `after`.
    #[inline]
    pub(super) fn follow(&mut self, before: &Self, after: &Self) {
        let follow = |sum: &mut Sum, before: &Sum, after: &Sum| {
            sum.add(after.bytes - before.bytes, after.entries - before.entries);
        };
        follow(&mut self.all, &before.all, &after.all);
        follow(&mut self.pinned, &before.pinned, &after.pinned);
    }

    pub(super) fn has_pinned(&self) -> bool {
        self.pinned.entries != 0
    }

    #[inline]
    pub(super) fn usage(&self) -> Usage {
        self.all.usage()
    }

    /// What would be left if an entry of `bytes` came, in place of a pinned one of `replaced`
    /// bytes, and every entry that is not pinned were discarded.
    #[inline]
    pub(super) fn least_usage_with(&self, bytes: u64, replaced: Option<u64>) -> Usage {
        let mut least = self.pinned;
        least.add(bytes.into(), 1);
        if let Some(replaced) = replaced {
            least.add(-i128::from(replaced), -1);
        }
        least.usage()
    }
}
