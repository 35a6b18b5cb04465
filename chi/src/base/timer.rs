//! The clock that waits are measured on, and a way to sleep on it that needs no async runtime.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::fork::PerProcess;
use super::platform::{HAS_SYSTEM, HAS_THREADS};
use super::{Clock, ManualClock, Timestamp, mode};

/// A point on a [`Monotonic`] clock, in nanoseconds. It is never 0, so that an `Option` takes no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(NonZeroU64);

impl Moment {
    const FIRST: Self = Self(NonZeroU64::MIN);
    pub(crate) const NEVER: Self = Self(NonZeroU64::MAX);

    pub(crate) fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(Timestamp(0).plus(span).0))
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.to_nanos().saturating_sub(earlier.to_nanos()))
    }

    pub(crate) fn to_nanos(self) -> u64 {
        self.0.get()
    }
}

/// Real time, plus however far a test has advanced its manual clock. It never goes back, unless
/// the system has no clock, and the user's has to stand in.
#[derive(Clone, Default)]
pub(crate) struct Monotonic(pub(super) Option<Arc<dyn Clock>>);

impl Monotonic {
    pub(crate) fn now(&self) -> Moment {
        static START: OnceLock<Instant> = OnceLock::new();
        if !HAS_SYSTEM {
            let now = self
                .0
                .as_ref()
                .map_or(Timestamp(0), |clock| clock.now().into());
            return Moment::FIRST.plus(now.since(Timestamp(0)));
        }
        let advanced = self.manual().map_or(Duration::ZERO, ManualClock::advanced);
        (Moment::FIRST.plus(START.get_or_init(Instant::now).elapsed())).plus(advanced)
    }

    /// Whether a sleep on this clock ends. Without threads, only a manual clock's advance ends one.
    pub(crate) fn can_wake(&self) -> bool {
        HAS_THREADS || self.manual().is_some()
    }

    fn manual(&self) -> Option<&ManualClock> {
        self.0.as_ref()?.as_manual()
    }

    pub(crate) fn sleep_until(&self, deadline: Moment) -> Sleep {
        Sleep {
            clock: self.clone(),
            deadline,
            alarm: None,
        }
    }
}

pub(crate) struct Sleep {
    clock: Monotonic,
    deadline: Moment,
    alarm: Option<AlarmId>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        // Far deadlines are cut down to one that an `Instant` can hold.
        const LONGEST: Duration = Duration::from_secs(86_400);
        self.cancel();
        if let Some(manual) = self.clock.manual() {
            manual.wake_on_advance(context.waker());
        }
        let left = self.deadline.since(self.clock.now());
        if left.is_zero() {
            return Poll::Ready(());
        }
        if !HAS_THREADS {
            return Poll::Pending;
        }
        let at = Instant::now() + left.min(LONGEST);
        if !mode::wake_blocked_thread_at(at, context.waker()) {
            self.alarm = timer().set(at, context.waker());
        }
        Poll::Pending
    }
}

impl Sleep {
    fn cancel(&mut self) {
        if let Some(id) = self.alarm.take() {
            let waker = timer().lock().alarms.remove(&id);
            drop(waker);
        }
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.cancel();
    }
}

type AlarmId = (Instant, u64);

/// Wakes tasks. Its thread lives only while one sleeps.
#[derive(Default)]
struct Timer {
    state: Mutex<Alarms>,
    changed: Condvar,
}

#[derive(Default)]
struct Alarms {
    alarms: BTreeMap<AlarmId, Waker>,
    serial: u64,
    has_thread: bool,
}

fn timer() -> &'static Timer {
    static TIMER: PerProcess<Timer> = PerProcess::new();
    TIMER.get_or_init(Timer::default)
}

impl Timer {
    /// How long the thread stays for a next alarm.
    const KEEP_ALIVE: Duration = Duration::from_secs(1);

    fn lock(&self) -> MutexGuard<'_, Alarms> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set(&'static self, at: Instant, waker: &Waker) -> Option<AlarmId> {
        let (waker, mut state) = (waker.clone(), self.lock());
        if !state.has_thread {
            let thread = std::thread::Builder::new().name("chi-timer".to_owned());
            state.has_thread = thread.spawn(|| self.run()).is_ok();
        }
        if !state.has_thread {
            // The system has no thread to give. Polling in a loop beats sleeping for good.
            drop(state);
            waker.wake();
            return None;
        }
        state.serial += 1;
        let id = (at, state.serial);
        if state.alarms.keys().next().is_none_or(|first| id < *first) {
            self.changed.notify_one();
        }
        state.alarms.insert(id, waker);
        Some(id)
    }

    fn run(&self) {
        let mut state = self.lock();
        loop {
            let next = state.alarms.keys().next().map(|(at, _)| *at);
            let left = next.map_or(Self::KEEP_ALIVE, |at| at.duration_since(Instant::now()));
            if left.is_zero() {
                let due = state.alarms.pop_first();
                drop(state);
                // A waker is the executor's code. Its panic must not end everyone's timer.
                let wake = || due.into_iter().for_each(|(_, waker)| waker.wake());
                let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(wake));
                state = self.lock();
                continue;
            }
            let waited = self.changed.wait_timeout(state, left);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            if next.is_none() && state.alarms.is_empty() {
                state.has_thread = false;
                return;
            }
        }
    }
}
