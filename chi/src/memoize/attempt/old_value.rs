//! Letting an expired value stand in for a computation that is slow or has failed.

use std::time::Duration;

use super::{Attempt, Detachment, Next, Provenance};
use crate::base::{Moment, Result};
use crate::cache::{Counter, Side};
use crate::entry::Record;
use crate::memoize::output::Typed;
use crate::memoize::request::Request;

impl Attempt {
    /// What to do about an old value that may be served. Failing that, how long to wait at most.
    pub(super) fn consider_old(&mut self) -> Result<Next, Option<Moment>> {
        let (Request { cache, key, .. }, rules) = (&*self.request, &self.request.rules);
        let (stale, old) = (&rules.stale, self.seen.old().ok_or(None)?);
        let (time, now) = (rules.clock.now(), self.caller.clock.now());
        if !stale.allows(&old.meta, time) {
            return Err(None);
        }
        let at_once = stale.allows_at_once(&old.meta, time);
        let longest_wait = stale.soft_timeout.or(at_once.then_some(Duration::ZERO));
        let backs_off = (stale.retry_after.is_some() || longest_wait.is_some())
            && cache.failures().is_backing_off(key, &old.meta, now);
        let serve = |old, wants_refresh| Ok(Next::Offer(old, Provenance::Old { wants_refresh }));
        if backs_off || self.refresh.is_done_waiting || self.caller.has_given_up() {
            return serve(old.clone(), false);
        }
        let (longest_wait, old) = (longest_wait.ok_or(None)?, old.clone());
        self.choose_ground(&old.meta);
        let deadline = *(self.refresh.soft_deadline).get_or_insert(now.plus(longest_wait));
        match self.refresh.detachment {
            Detachment::Nothing => Err(Some(deadline)),
            _ if longest_wait.is_zero() => serve(old, true),
            Detachment::OwnComputation => Ok(Next::AwaitRefresh(old, deadline)),
            Detachment::Refresh => Err(Some(deadline)),
        }
    }

    /// Whether the old value is no stored error, which would stand in for nothing.
    pub(in crate::memoize) fn has_good_old_value(&mut self, place: &mut dyn Typed) -> bool {
        let request = &self.request;
        if let Some(old) = self.seen.old().filter(|_| request.record_rules.cache_err) {
            let read = place.read(old.payload.clone(), &request.rules.encoding, false);
            self.seen.distrusts_old = !matches!(read, Ok(true));
        }
        !self.seen.distrusts_old
    }

    /// The old value, if its time and this process allow it to stand in for an error.
    pub(super) fn old_value(&self) -> Option<&Record> {
        let (rules, run) = (&self.request.rules, self.caller.ticket.run.as_ref());
        let is_allowed = |old: &&Record| rules.stale.allows(&old.meta, rules.clock.now());
        (self.seen.old().filter(is_allowed)).filter(|_| !run.is_some_and(|run| run.is_revoked()))
    }

    /// Puts the old value in place of an error, if it may still be served.
    pub(super) fn fall_back(&mut self, place: &mut dyn Typed) -> bool {
        let it = &*self.request;
        let query = self
            .seen
            .heard_of_old
            .take()
            .map(|heard| it.query.having(heard));
        let query = query.as_ref().unwrap_or(&it.query);
        let is_valid = |old: &&Record| it.cache.may_stand_in(old, query, &it.rules);
        let read = |old: &Record| it.read(old.clone(), false, place);
        let read = self.old_value().filter(is_valid).map_or(Ok(false), read);
        let is_read = read.map_err(|error| it.report(Side::Get, error)) == Ok(true);
        is_read
            .then(|| it.cache.count(Counter::StaleHits))
            .is_some()
    }
}
