//! A monotonic clock that stands still until a scenario moves it, so that no timeout hides a lost
//! wake-up.

use std::ops::{Add, AddAssign, Sub};
use std::sync::{Arc, Mutex};
pub use std::time::*;

use shuttle::sync::Condvar;

static NOW: Mutex<Instant> = Mutex::new(Instant(Duration::ZERO));
static ALARMS: Mutex<Vec<Arc<Alarm>>> = Mutex::new(Vec::new());

struct Alarm(Instant, Arc<Condvar>);

/// Moves the clock to the earliest time that a thread waits for, if any does, and wakes it.
pub fn skip_ahead() {
    let first = (ALARMS.lock().unwrap().iter())
        .min_by_key(|alarm| alarm.0)
        .cloned();
    if let Some(alarm) = first {
        let now = alarm.0.max(Instant::now());
        *NOW.lock().unwrap() = now;
        alarm.1.notify_all();
    }
}

/// While `wait` runs, [`skip_ahead`] may move the clock to `at`, and notify `condvar`.
pub(crate) fn with_alarm<R>(at: Instant, condvar: &Arc<Condvar>, wait: impl FnOnce() -> R) -> R {
    let alarm = Arc::new(Alarm(at, Arc::clone(condvar)));
    ALARMS.lock().unwrap().push(Arc::clone(&alarm));
    let outcome = wait();
    (ALARMS.lock().unwrap()).retain(|other| !Arc::ptr_eq(other, &alarm));
    outcome
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    pub fn now() -> Self {
        *NOW.lock().unwrap()
    }

    pub fn elapsed(&self) -> Duration {
        Self::now() - *self
    }

    pub fn duration_since(&self, earlier: Self) -> Duration {
        *self - earlier
    }

    pub fn saturating_duration_since(&self, earlier: Self) -> Duration {
        *self - earlier
    }

    pub fn checked_duration_since(&self, earlier: Self) -> Option<Duration> {
        self.0.checked_sub(earlier.0)
    }

    pub fn checked_add(&self, span: Duration) -> Option<Self> {
        self.0.checked_add(span).map(Self)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0 + span)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, span: Duration) {
        self.0 += span;
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}
