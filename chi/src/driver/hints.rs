//! What a driver is told about the bytes it stores.

use std::time::{Duration, SystemTime};

use crate::base::Timestamp;
use crate::base::platform::unique_number;

/// Facts that help a store manage its space. A driver may ignore those it has no use for.
///
/// The default describes an entry that never expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hints {
    /// The time of the write by the cache's clock, which need not be the store's.
    pub(crate) now: Timestamp,
    pub(crate) expires_at: Timestamp,
    pub(crate) discard_at: Timestamp,
    pub(crate) rank: u64,
    pub(crate) pinned: bool,
    pub(crate) lease: Option<LeaseToken>,
    /// The write outdates no copy that an L1 has, so none need be told.
    pub(crate) is_quiet: bool,
}

impl Hints {
    /// The rank of entries that are discarded by recency alone.
    pub(crate) const UNRANKED: u64 = u64::MAX;
    /// That of a key's old versions.
    pub(crate) const FIRST_RANK: u64 = 0;

    /// When the entry expires. It stays fetchable after that, until [`purge`](super::Driver::purge).
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at.to_deadline()
    }

    /// When the store may drop the entry unasked, by the cache's clock.
    pub fn discard_at(&self) -> Option<SystemTime> {
        self.discard_at.to_deadline()
    }

    /// [`discard_at`](Self::discard_at) as a span, for a store with its own clock. It may be zero.
    pub fn time_to_live(&self) -> Option<Duration> {
        (!self.discard_at.is_never()).then(|| self.discard_at.since(self.now))
    }

    /// The entry's place in the discard order: the lowest goes first.
    pub fn rank(&self) -> u64 {
        self.rank
    }

    /// Whether the entry holds data that exists nowhere else. A driver that
    /// [pins](super::Capabilities::pins) drops it only on a removal of its own key.
    pub fn is_pinned(&self) -> bool {
        self.pinned
    }

    /// The [lease](super::Driver::lease) that must still stand for the write to happen.
    pub fn lease(&self) -> Option<LeaseToken> {
        self.lease
    }
}

impl Default for Hints {
    fn default() -> Self {
        Self {
            now: Timestamp(0),
            expires_at: Timestamp::NEVER,
            discard_at: Timestamp::NEVER,
            rank: Self::UNRANKED,
            pinned: false,
            lease: None,
            is_quiet: false,
        }
    }
}

/// Tells one lease from every other, across processes and machines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LeaseToken(u64);

impl LeaseToken {
    /// The eight bits that come before a mark.
    const MARKED: u64 = 0x76 << 12;

    pub(crate) fn random() -> Self {
        Self(unique_number().max(1))
    }

    /// One that shows which version of a function holds it, by a `mark` of 12 bits.
    pub(crate) fn of_version(mark: u16) -> Self {
        Self((Self::MARKED | u64::from(mark)) << 44 | unique_number() & ((1 << 44) - 1))
    }

    /// The mark of a token that has one.
    pub(crate) fn version(self) -> Option<u16> {
        let mark = (self.0 >> 44) ^ Self::MARKED;
        (mark < 1 << 12).then_some(mark as u16)
    }

    /// The reverse of [`get`](Self::get).
    #[cfg_attr(target_family = "wasm", allow(dead_code))]
    pub(crate) fn new(number: u64) -> Option<Self> {
        (number != 0).then_some(Self(number))
    }

    /// The token as a number, never 0.
    pub fn get(self) -> u64 {
        self.0
    }
}
