//! What is known about an entry besides its value.

use std::time::Duration;

use super::{Receipt, Slot};
use crate::base::Timestamp;
use crate::driver::memory::Row;

/// An entry's lifespan and origin. It is stored with the entry, so every reader judges it alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Meta {
    pub(crate) created_at: Timestamp,
    /// When the entry stops being served.
    pub(crate) expires_at: Timestamp,
    /// The true end of the entry's life, for an `expires_at` that moves: idle renewal stops
    /// here, and a busy lock holds `expires_at` beyond it. Otherwise never, so an idle entry with no
    /// end has one in the last millisecond of time.
    pub(crate) ends_at: Timestamp,
    /// How many more hits the entry serves; `None` for any number.
    pub(crate) uses_left: Option<u64>,
    pub(crate) variance: Variance,
    /// The code and watched file that produced the value; 0 for a value set by hand.
    pub(crate) fingerprint: u64,
    /// The value has not reached its write-back source, so no store may drop it by itself.
    pub(crate) dirty: bool,
    /// Memory keeps none.
    pub(crate) receipt: Receipt,
    /// Where it was read from. This alone is not stored.
    pub(crate) slot: Slot,
}

impl Meta {
    /// The largest use count that an entry can hold. A larger one saturates.
    pub(crate) const MAX_USES: u64 = (1 << 48) - 2;

    /// An entry made at `now` that never expires.
    pub(crate) fn new(now: Timestamp) -> Self {
        Self {
            created_at: now,
            expires_at: Timestamp::NEVER,
            ends_at: Timestamp::NEVER,
            uses_left: None,
            variance: Variance::NONE,
            fingerprint: 0,
            dirty: false,
            receipt: Receipt::NONE,
            slot: Slot::NEWEST,
        }
    }

    /// Whether both were read from one entry, whatever hits have done to it between.
    pub(crate) fn is_of_same_entry(&self, other: &Self) -> bool {
        let identity = |it: &Self| (it.created_at, it.fingerprint, it.slot);
        identity(self) == identity(other)
    }

    /// Sets `ends_at` as finely as an entry stores it. Were it rounded only later, it could fall
    /// just before `expires_at`, and the entry would pass for busy.
    pub(crate) fn end_at(&mut self, time: Timestamp) {
        let span = time.min(Timestamp::LATEST).since(self.created_at);
        self.ends_at = self
            .created_at
            .plus(Duration::from_millis(span.as_millis() as u64));
    }

    /// Has an entry with no use left expire, so that a store which knows only times can purge it.
    #[inline]
    pub(crate) fn expired_if_spent(mut self, now: Timestamp) -> Self {
        if self.uses_left == Some(0) {
            self.expires_at = self.expires_at.min(now);
        }
        self
    }

    /// Whether the entry's time or uses have run out.
    pub(crate) fn is_expired(&self, now: Timestamp) -> bool {
        now >= self.expires_at || self.uses_left == Some(0)
    }

    /// When the value goes, or went, stale, whatever a busy lock says.
    pub(crate) fn stale_at(&self) -> Timestamp {
        self.expires_at.min(self.ends_at)
    }

    /// Whether a busy lock has put off the expiry while someone recomputes the value.
    pub(crate) fn is_busy(&self) -> bool {
        self.ends_at < self.expires_at
    }

    /// When a refresh of this expired entry was begun, unless that is known to have ended.
    pub(crate) fn refresh_begun(&self) -> Option<Timestamp> {
        let millis = self
            .uses_left?
            .checked_sub(REFRESH_MARK)
            .filter(|&it| it < MARK_SPAN)?;
        Some(Timestamp(millis.saturating_mul(1_000_000)))
    }

    /// Has the entry expire by `stale_at`, and notes a refresh. `None` if its uses still count.
    pub(crate) fn with_refresh_begun(self, stale_at: Timestamp, now: Timestamp) -> Option<Self> {
        let expires_at = match self.is_busy() {
            _ if self.uses_left == Some(0) => return None,
            true if self.uses_left.is_some() => return None,
            true => self.expires_at,
            false => self.expires_at.min(stale_at).min(now),
        };
        let uses_left = Some(REFRESH_MARK + (now.0 / 1_000_000).min(MARK_SPAN - 1));
        Some(Self {
            expires_at,
            uses_left,
            ..self
        })
    }

    /// When `share` of the entry's lifetime has passed.
    pub(crate) fn refresh_at(&self, share: f64) -> Timestamp {
        self.created_at.towards(self.expires_at, share)
    }

    /// When the entry expires for a reader who drew `luck` from 0 to 1. An even draw makes the
    /// chance of expiry rise in a straight line across the window.
    #[inline]
    pub(crate) fn expires_for(&self, luck: f64) -> Timestamp {
        if self.variance == Variance::NONE {
            return self.expires_at;
        }
        let share = 1.0 - self.variance.share() * (1.0 - luck);
        self.created_at
            .towards(self.expires_at, share)
            .min(self.expires_at)
    }
}

/// An expired entry has no need of its uses. This, plus the milliseconds since 1970, stands in their place.
const REFRESH_MARK: u64 = 0xa << 44;
const MARK_SPAN: u64 = 1 << 44;

/// In a table's notes, for any number of uses. The variance lies above it.
const ANY_USES: u64 = (1 << 48) - 1;

impl Meta {
    /// What a table's [`Row`] has no field for.
    #[inline]
    pub(crate) fn to_notes(self) -> [u64; 3] {
        let uses = self
            .uses_left
            .map_or(ANY_USES, |uses| uses.min(Self::MAX_USES));
        [
            self.ends_at.0,
            self.fingerprint,
            uses | u64::from(self.variance.0) << 48,
        ]
    }
}

impl From<&Row> for Meta {
    #[inline]
    fn from(row: &Row) -> Self {
        let [ends_at, fingerprint, uses] = row.notes;
        Self {
            created_at: row.created_at,
            expires_at: row.expires_at,
            ends_at: Timestamp(ends_at),
            uses_left: Some(uses & ANY_USES).filter(|&uses| uses != ANY_USES),
            variance: Variance((uses >> 48) as u8),
            fingerprint,
            dirty: row.is_pinned,
            receipt: Receipt::NONE,
            slot: Slot::NEWEST,
        }
    }
}

/// The share of a lifetime during which an entry may expire early, in steps of 0.005.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Variance(pub(crate) u8);

impl Variance {
    pub(crate) const NONE: Self = Self(0);
    const STEPS: f64 = 200.0;

    pub(crate) fn from_share(share: f64) -> Self {
        Self((share.clamp(0.0, 1.0) * Self::STEPS).round() as u8)
    }

    pub(crate) fn share(self) -> f64 {
        (f64::from(self.0) / Self::STEPS).min(1.0)
    }
}
