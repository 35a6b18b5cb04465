//! Points in time, with arithmetic that cannot overflow.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Nanoseconds since 1970. Anything past the year 2554 saturates to [`NEVER`](Self::NEVER).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Timestamp(pub(crate) u64);

impl Timestamp {
    pub(crate) const NEVER: Self = Self(u64::MAX);
    /// The last point that is not [`NEVER`](Self::NEVER).
    pub(crate) const LATEST: Self = Self(u64::MAX - 1);

    #[inline]
    pub(crate) fn is_never(self) -> bool {
        self == Self::NEVER
    }

    #[inline]
    pub(crate) fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }

    /// The time from `earlier` to this point; zero if `earlier` is later.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// The point `share` of the way from here to `end`. Any share of for ever is never.
    pub(crate) fn towards(self, end: Self, share: f64) -> Self {
        if end.is_never() || end <= self {
            return end;
        }
        let span = (end.0 - self.0) as f64 * share;
        Self(self.0.saturating_add(span as u64))
    }

    pub(crate) fn to_system_time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.0)
    }

    /// This point as a deadline: `None` for never.
    pub(crate) fn to_deadline(self) -> Option<SystemTime> {
        (!self.is_never()).then(|| self.to_system_time())
    }
}

impl From<SystemTime> for Timestamp {
    #[inline]
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).map_or(0, nanos))
    }
}

#[inline]
fn nanos(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}
