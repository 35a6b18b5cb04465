//! What is known about an entry besides its value.

use std::time::Duration;

use crate::base::{Timekeeper, Timestamp};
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
        }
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

    /// Whether the lifespan makes the entry fresh for every reader. That seldom takes the precise
    /// clock to tell.
    #[inline]
    pub(crate) fn is_fresh_for_all(&self, clock: &Timekeeper) -> bool {
        !self.is_busy() && self.uses_left != Some(0) && clock.is_before(self.may_expire_at())
    }

    /// When the value goes, or went, stale, whatever a busy lock says.
    pub(crate) fn stale_at(&self) -> Timestamp {
        self.expires_at.min(self.ends_at)
    }

    /// Whether a busy lock has put off the expiry while someone recomputes the value.
    pub(crate) fn is_busy(&self) -> bool {
        self.ends_at < self.expires_at
    }

    /// When `share` of the entry's lifetime has passed.
    pub(crate) fn refresh_at(&self, share: f64) -> Timestamp {
        self.created_at.towards(self.expires_at, share)
    }

    /// When the entry starts to expire for some readers, because of its variance.
    pub(crate) fn may_expire_at(&self) -> Timestamp {
        self.expires_for(0.0)
    }

    /// When the entry expires for a reader who drew `luck` from 0 to 1. An even draw makes the
    /// chance of expiry rise in a straight line across the window.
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

/// What a [`Meta`] says besides the times of creation and expiry. Most of a function's entries
/// have the same terms, which memory then keeps once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Terms {
    ends_at: Timestamp,
    /// `u64::MAX` for any number.
    uses_left: u64,
    fingerprint: u64,
    variance: Variance,
}

impl Terms {
    #[inline]
    pub(crate) fn of(meta: &Meta) -> Self {
        Self {
            ends_at: meta.ends_at,
            uses_left: meta.uses_left.unwrap_or(u64::MAX),
            fingerprint: meta.fingerprint,
            variance: meta.variance,
        }
    }

    /// The terms of a function's entry that its expiry time alone decides on.
    pub(crate) fn plain(fingerprint: u64) -> Self {
        Self {
            fingerprint,
            ..Self::of(&Meta::new(Timestamp(0)))
        }
    }
}

impl From<&Row<Terms>> for Meta {
    #[inline]
    fn from(row: &Row<Terms>) -> Self {
        Self {
            created_at: row.created_at,
            expires_at: row.expires_at,
            ends_at: row.terms.ends_at,
            uses_left: Some(row.terms.uses_left).filter(|&uses| uses != u64::MAX),
            variance: row.terms.variance,
            fingerprint: row.terms.fingerprint,
            dirty: row.is_pinned,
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
