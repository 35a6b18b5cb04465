//! The policy of old values: when one may stand in for a new one, and when to try the body again.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::fork::PerProcess;
use crate::base::{Moment, Timestamp};
use crate::entry::Meta;
use crate::key::Key;
use crate::options::Options;

#[derive(Clone, Copy)]
pub(crate) struct StaleRules {
    pub(crate) if_error: Option<Duration>,
    pub(crate) while_revalidate: Option<Duration>,
    pub(crate) refresh_ahead: Option<f64>,
    pub(crate) soft_timeout: Option<Duration>,
    pub(crate) retry_after: Option<Duration>,
}

impl StaleRules {
    pub(super) fn new(options: &Options) -> Self {
        let mut rules = Self {
            if_error: options.duration("stale_if_error"),
            while_revalidate: options.duration("stale_while_revalidate"),
            refresh_ahead: options.float("refresh_ahead"),
            soft_timeout: options.duration("soft_timeout"),
            retry_after: options.duration("retry_after"),
        };
        // From `defaults`, these also reach functions that have no old value to give.
        rules.soft_timeout = rules.soft_timeout.filter(|_| rules.window().is_some());
        rules.retry_after = rules.retry_after.filter(|_| !rules.is_off());
        rules
    }

    pub(crate) fn is_off(&self) -> bool {
        self.window().is_none() && self.refresh_ahead.is_none()
    }

    /// Whether a caller may leave before the computation that it has started ends.
    pub(crate) fn wants_background(&self) -> bool {
        self.while_revalidate.or(self.soft_timeout).is_some()
    }

    /// How long past its expiry a value may be served.
    pub(super) fn window(&self) -> Option<Duration> {
        self.if_error.max(self.while_revalidate)
    }

    /// Whether the old entry may stand in for a computation that is slow or has failed.
    pub(crate) fn allows(&self, old: &Meta, now: Timestamp) -> bool {
        is_within(self.if_error, old, now) || self.allows_at_once(old, now)
    }

    /// Whether it may be served before any computation. A spent one may not: its count is exact.
    pub(crate) fn allows_at_once(&self, old: &Meta, now: Timestamp) -> bool {
        old.uses_left != Some(0) && is_within(self.while_revalidate, old, now)
    }
}

fn is_within(window: Option<Duration>, old: &Meta, now: Timestamp) -> bool {
    window.is_some_and(|window| now < old.stale_at().plus(window))
}

/// The keys whose computations have failed while they had an old value.
#[derive(Default)]
pub(crate) struct Failures(PerProcess<Mutex<HashMap<Key, FailedKey>>>);

struct FailedKey {
    /// When the old value was stored. A new value starts with a clean record.
    of_entry: Timestamp,
    count: u32,
    retry_at: Moment,
}

impl Failures {
    /// Without `retry_after`, this many failures may be chance. After them, the pause doubles.
    const BY_CHANCE: u32 = 3;
    const FIRST_PAUSE: Duration = Duration::from_millis(100);
    const LONGEST_PAUSE: Duration = Duration::from_secs(30);

    pub(crate) fn note(&self, key: &Key, old: &Meta, retry_after: Option<Duration>, now: Moment) {
        let mut failures = self.0.get_or_init(Mutex::default).lock();
        if failures.len() == failures.capacity() {
            failures.retain(|_, failure| now < failure.retry_at.plus(Self::LONGEST_PAUSE));
        }
        let earlier = failures.get(key).filter(|it| it.of_entry == old.created_at);
        let count = earlier.map_or(1, |failure| failure.count.saturating_add(1));
        let doublings = count.checked_sub(Self::BY_CHANCE + 1);
        let factor = doublings.map_or(0, |doublings| 2_u32.saturating_pow(doublings));
        let backoff = (Self::FIRST_PAUSE * factor).min(Self::LONGEST_PAUSE);
        let failure = FailedKey {
            of_entry: old.created_at,
            count,
            retry_at: now.plus(retry_after.unwrap_or(backoff)),
        };
        failures.insert(key.clone(), failure);
    }

    pub(crate) fn is_backing_off(&self, key: &Key, old: &Meta, now: Moment) -> bool {
        let is_recent = |it: &FailedKey| it.of_entry == old.created_at && now < it.retry_at;
        (self.0.get()).is_some_and(|failures| failures.lock().get(key).is_some_and(is_recent))
    }
}
