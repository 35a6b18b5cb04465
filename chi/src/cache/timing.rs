//! Refuses the options that need a clock or a timer, on a platform that has none.

use std::time::Duration;

use super::{Cache, Rules};
use crate::base::platform::{self, HAS_SYSTEM, HAS_THREADS};
use crate::base::{Error, Result};
use crate::driver::Location;
use crate::options::Options;

/// The user's code is among them, since it may ask for an entry's age.
const NEED_A_CLOCK: [&str; 10] = [
    "expires_in",
    "expires_at",
    "expires_idle",
    "negative_expires_in",
    "busy_lock",
    "policy",
    "refresh_ahead",
    "retry_after",
    "stale_if_error",
    "stale_while_revalidate",
];
const NEED_A_TIMER: [&str; 2] = ["single_flight", "soft_timeout"];

impl Rules {
    /// One call's options, unless one is bad or cannot be served.
    #[inline]
    pub(crate) fn admit(&self, options: Options) -> Result<Options> {
        let options = options.checked()?;
        self.check_timing(&options).map(|()| options)
    }

    /// Refuses those of `options` that these rules' clock cannot serve.
    #[inline]
    pub(crate) fn check_timing(&self, options: &Options) -> Result<()> {
        if HAS_THREADS {
            return Ok(());
        }
        let is_span = |name| options.duration(name).map(|span| span != Duration::MAX);
        for name in NEED_A_CLOCK {
            if is_span(name).unwrap_or(options.get(name).is_some()) {
                self.require_clock(name)?;
            }
        }
        match NEED_A_TIMER.iter().find(|it| is_span(it) == Some(true)) {
            Some(name) if !self.clock.monotonic().can_wake() => Err(Error::unsupported(format!(
                "a duration in `{name}` needs a timer, and this platform has none; give the `clock` option a `ManualClock`, and advance it"
            ))),
            _ => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn require_clock(&self, option: &str) -> Result<()> {
        let why = "needs a clock, and this platform has none; give the `clock` option one";
        match self.clock.is_missing() {
            true => Err(Error::unsupported(format!("`{option}` {why}"))),
            false => Ok(()),
        }
    }
}

impl Cache {
    /// Checks the options of this cache and its subcaches.
    pub(crate) fn check_timing(&self) -> Result<()> {
        let rules = self.rules();
        rules.check_timing(&rules.options)?;
        // Its store may outlive this instance, and only the time tells the next one's leases and
        // records of tags from this one's.
        if !HAS_SYSTEM && self.abilities().location == Location::Unknown {
            rules.require_clock(self.driver_name())?;
            platform::seed(rules.clock.now().0);
        }
        self.subcaches().try_for_each(Self::check_timing)
    }
}
