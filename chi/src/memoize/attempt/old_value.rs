//! Letting an expired value stand in for a computation that is slow or has failed.

use std::time::Duration;

use super::{Attempt, Detachment, Next, Provenance};
use crate::base::{Moment, Result};
use crate::cache::Side;
use crate::entry::Record;
use crate::memoize::output::Typed;
use crate::memoize::request::Request;

impl Attempt {
    /// What to do about an old value that may be served. Failing that, how long to wait at most.
    pub(super) fn consider_old(&mut self) -> Result<Next, Option<Moment>> {
        let Request {
            cache, key, rules, ..
        } = &*self.request;
        let (stale, old) = (&rules.stale, self.old.as_ref().ok_or(None)?);
        let (time, now) = (rules.clock.now(), self.caller.clock.now());
        if !stale.allows(&old.meta, time) {
            return Err(None);
        }
        let at_once = stale
            .allows_at_once(&old.meta, time)
            .then_some(Duration::ZERO);
        let longest_wait = stale.soft_timeout.or(at_once);
        let backs_off = (stale.retry_after.is_some() || longest_wait.is_some())
            && cache.failures().is_backing_off(key, &old.meta, now);
        let serve = |wants_refresh| Ok(Next::Offer(old.clone(), Provenance::Old { wants_refresh }));
        if backs_off || self.is_done_waiting || self.caller.has_given_up() {
            return serve(false);
        }
        let longest_wait = longest_wait.ok_or(None)?;
        let deadline = *self.soft_deadline.get_or_insert(now.plus(longest_wait));
        match self.detachment {
            Detachment::Nothing => Err(Some(deadline)),
            _ if longest_wait.is_zero() => serve(true),
            Detachment::OwnComputation => Ok(Next::AwaitRefresh(old.meta, deadline)),
            Detachment::Refresh => Err(Some(deadline)),
        }
    }

    /// Whether the old value is no stored error, which would stand in for nothing.
    pub(in crate::memoize) fn has_good_old_value(&mut self, place: &mut dyn Typed) -> bool {
        let request = &self.request;
        if let Some(old) = self.old.as_ref().filter(|_| request.record_rules.cache_err) {
            let read = place.read(old.payload.clone(), &request.rules.encoding, false);
            self.distrusts_old = !matches!(read, Ok(true));
        }
        !self.distrusts_old
    }

    /// Puts the old value in place of an error, if it may still be served.
    pub(super) fn fall_back(&mut self, place: &mut dyn Typed) -> bool {
        let Request {
            cache,
            key,
            query,
            rules,
            ..
        } = &*self.request;
        let is_valid = |old: &&Record| {
            rules.stale.allows(&old.meta, rules.clock.now())
                && !self
                    .caller
                    .ticket
                    .run
                    .as_ref()
                    .is_some_and(|run| run.is_revoked())
                && cache.is_current(key, old, query, rules)
        };
        let read = (self.old.as_ref().filter(is_valid))
            .map(|old| self.request.read(old.clone(), false, place));
        let read = read
            .transpose()
            .map_err(|error| self.request.report(Side::Get, error));
        let is_read = read == Ok(Some(true));
        is_read.then(|| cache.count_stale_hit());
        is_read
    }
}
