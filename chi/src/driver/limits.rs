//! How much a store holds, and how much it may.

/// An amount of stored data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The sum of the entries' sizes.
    pub bytes: u64,
    /// The number of entries.
    pub entries: u64,
}

impl Usage {
    pub(crate) const UNLIMITED: Self = Self::new(u64::MAX, u64::MAX);

    /// This many bytes in this many entries.
    pub const fn new(bytes: u64, entries: u64) -> Self {
        Self { bytes, entries }
    }

    /// Whether neither measure exceeds that of `limit`.
    #[inline]
    pub fn is_within(self, limit: Self) -> bool {
        self.bytes <= limit.bytes && self.entries <= limit.entries
    }
}

/// An entry that a store dropped to make room.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Discarded {
    /// Its key.
    pub key: Vec<u8>,
    /// Its size, as [`Usage`] counts it.
    pub size: u64,
}

impl Discarded {
    /// The entry under `key`, of `size` bytes.
    pub fn new(key: Vec<u8>, size: u64) -> Self {
        Self { key, size }
    }
}

/// An entry that a store may drop to make room. The least goes first. Not public API.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[allow(unreachable_pub, missing_docs, reason = "hidden methods name it")]
pub struct Discardable {
    pub(crate) rank: u64,
    /// In nanoseconds since 1970.
    pub(crate) used_at: u64,
    pub size: u64,
}

/// A cache's size limits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limits {
    pub(crate) max: Usage,
    /// The share of an exceeded limit that discarding goes down to.
    pub(crate) reduction_factor: f64,
}

impl Limits {
    pub(crate) const NONE: Self = Self {
        max: Usage::UNLIMITED,
        reduction_factor: 1.0,
    };

    /// About the most entries that one write discards beyond those it must, so that no write to
    /// a large cache pauses for long.
    const MAX_HEADROOM: u64 = 256;

    pub(crate) fn is_limited(&self) -> bool {
        self.max != Usage::UNLIMITED
    }

    /// Whether an entry of `size` bytes could be stored in an empty cache.
    pub(crate) fn admits(&self, size: u64) -> bool {
        Usage::new(size, 1).is_within(self.max)
    }

    /// What a write must discard down to, if `usage` exceeds a limit.
    #[inline]
    pub(crate) fn target(&self, usage: Usage) -> Option<Usage> {
        if usage.is_within(self.max) {
            return None;
        }
        if self.reduction_factor >= 1.0 {
            return Some(self.max);
        }
        let reduce = |used: u64, max: u64, max_headroom: u64| {
            let reduced = (max as f64 * self.reduction_factor) as u64;
            if used > max {
                reduced.clamp(max.saturating_sub(max_headroom), max)
            } else {
                max
            }
        };
        let mean_size = usage.bytes / usage.entries.max(1) + 1;
        Some(Usage::new(
            reduce(
                usage.bytes,
                self.max.bytes,
                mean_size.saturating_mul(Self::MAX_HEADROOM),
            ),
            reduce(usage.entries, self.max.entries, Self::MAX_HEADROOM),
        ))
    }
}
