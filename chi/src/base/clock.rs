//! Where a cache gets the time.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use super::Timestamp;

/// A source of the time, for the `clock` option. The default is the system's wall clock.
pub trait Clock: Send + Sync + 'static {
    /// The current time.
    fn now(&self) -> SystemTime;
}

/// A clock that moves only when told to, so that tests of expiry need no sleep.
///
/// Clones show the same time.
///
/// ```
/// use std::time::Duration;
///
/// let clock = chi::ManualClock::new();
/// let start = clock.now();
/// clock.clone().advance(Duration::from_secs(5));
/// assert_eq!(clock.now(), start + Duration::from_secs(5));
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    /// The latest time the clock can show: "never" must stay ahead of it.
    const LATEST: u64 = Timestamp::NEVER.0 - 1;

    /// A clock stopped at the current second.
    pub fn new() -> Self {
        let now = Timestamp::from(SystemTime::now()).0;
        Self(Arc::new(AtomicU64::new(now - now % 1_000_000_000)))
    }

    /// The time that the clock shows.
    pub fn now(&self) -> SystemTime {
        Timestamp(self.0.load(Ordering::SeqCst)).to_system_time()
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        let later = |now| Some(Timestamp(now).plus(by).0.min(Self::LATEST));
        let _ = self
            .0
            .fetch_update(Ordering::SeqCst, Ordering::SeqCst, later);
    }

    /// Moves the clock to `time`, forward or back.
    pub fn set(&self, time: SystemTime) {
        let time = Timestamp::from(time).0.min(Self::LATEST);
        self.0.store(time, Ordering::SeqCst);
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for ManualClock {
    fn now(&self) -> SystemTime {
        self.now()
    }
}

/// The clock of one cache.
#[derive(Clone, Default)]
pub(crate) enum Timekeeper {
    #[default]
    System,
    Custom(Arc<dyn Clock>),
}

impl Timekeeper {
    /// Far more than the one scheduler tick by which the coarse clock trails the precise one.
    const COARSE_LAG: u64 = 250_000_000;

    pub(crate) fn now(&self) -> Timestamp {
        match self {
            Self::System => SystemTime::now().into(),
            Self::Custom(clock) => clock.now().into(),
        }
    }

    /// Whether `deadline` is still ahead. Reads the precise clock only when it is close.
    #[inline(always)]
    pub(crate) fn is_before(&self, deadline: Timestamp) -> bool {
        deadline.is_never() || self.reads_before(deadline)
    }

    fn reads_before(&self, deadline: Timestamp) -> bool {
        let is_far = |now: Timestamp| now.0.saturating_add(Self::COARSE_LAG) < deadline.0;
        (matches!(self, Self::System) && coarse_now().is_some_and(is_far)) || self.now() < deadline
    }
}

impl fmt::Debug for Timekeeper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::System => "System",
            Self::Custom(_) => "Custom",
        })
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[inline]
fn coarse_now() -> Option<Timestamp> {
    let mut time = std::mem::MaybeUninit::<libc::timespec>::uninit();
    // SAFETY: the pointer is valid for one `timespec`, which the call fills when it returns 0.
    let time = unsafe {
        if libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, time.as_mut_ptr()) != 0 {
            return None;
        }
        time.assume_init()
    };
    // Linux keeps the wall clock between 1970 and 2262, so this cannot wrap.
    Some(Timestamp(
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64,
    ))
}

#[cfg(not(target_os = "linux"))]
fn coarse_now() -> Option<Timestamp> {
    None
}
