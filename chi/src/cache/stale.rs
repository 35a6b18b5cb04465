//! The policy of old values: when one may stand in for a new one.

use std::time::Duration;

use super::{Cache, PAGE, Rules};
use crate::base::Timestamp;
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

impl Cache {
    /// Notes in each `old` entry that a refresh `has_begun` or that it has not, for the process that comes after
    /// this one. That one can do without.
    pub(crate) fn mark_refreshes(&self, old: &[(Key, Meta)], has_begun: bool, rules: &Rules) {
        let now = rules.clock.now();
        let mark = |old: &Meta, meta: Meta| match has_begun {
            _ if !meta.is_of_same_entry(old) => None,
            true => meta.with_refresh_begun(old.stale_at(), now),
            false => meta.refresh_begun().map(|_| Meta {
                uses_left: None,
                ..meta
            }),
        };
        if let Err(error) = old
            .chunks(PAGE)
            .try_for_each(|it| self.tier().try_to_retime(it, mark, rules))
        {
            self.log_passing("a refresh could not be noted", &error);
        }
    }
}
