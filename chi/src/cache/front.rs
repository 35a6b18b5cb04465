//! The short way to a hit: straight into the memory at the front of a cache.
//!
//! It takes no lock and allocates nothing. Whatever it cannot decide at a glance it leaves to
//! `lookup`, so it may miss where that would hit, but never the reverse.

use std::sync::Arc;

use log::Level;

use super::counters::Counter;
use super::stats::Tally;
use super::store::{Local, Store};
use super::{Cache, Rules};
use crate::base::Timekeeper;
use crate::base::packed::PackedRef;
use crate::driver::memory::View;
use crate::record::Payload;

pub(crate) struct Front {
    local: Arc<Local>,
    tally: Arc<Tally>,
    clock: Timekeeper,
    /// An entry is fresh until its expiry, and a hit changes nothing.
    is_plain: bool,
    /// The share of its lifetime after which an entry is due for a refresh.
    refresh_ahead: Option<f64>,
    /// Only the rules that cannot change on a live cache are read from this copy.
    rules: Arc<Rules>,
    cache: Cache,
}

impl Front {
    /// The front of `cache`, if it is memory and no code of the user's has to judge a hit.
    pub(crate) fn of(cache: &Cache, refresh_ahead: Option<f64>) -> Option<Self> {
        let rules = cache.rules();
        let Store::Local(local) = &cache.l1_chain().last()?.tier().store else {
            return None;
        };
        // A hit on an idle entry has to be written to every tier.
        let renews_elsewhere = rules.idle.is_some() && cache.has_subcaches();
        (rules.policy.is_none() && !renews_elsewhere).then(|| Self {
            local: Arc::clone(local),
            tally: Arc::clone(&cache.tier().tally),
            clock: rules.clock.clone(),
            is_plain: rules.idle.is_none() && refresh_ahead.is_none(),
            refresh_ahead,
            rules,
            cache: cache.clone(),
        })
    }

    /// Serves and counts a hit, if `take` can use the payload.
    #[inline(always)]
    pub(crate) fn hit<T>(
        &self,
        key: PackedRef<'_>,
        fingerprint: u64,
        take: impl FnOnce(&Payload) -> Option<T>,
    ) -> Option<T> {
        if is_logging() {
            return None;
        }
        let value = self.local.memory.read(
            key,
            #[inline(always)]
            |view| {
                if view.fingerprint() != fingerprint {
                    return None;
                }
                if !(self.is_plain && view.is_plain()) {
                    return self.hit_with_terms(view, take);
                }
                if !self.clock.is_before(view.expires_at()) {
                    return None;
                }
                let value = take(view.value())?;
                view.touch();
                Some(value)
            },
        )??;
        self.tally.add(Counter::FrontHits, 1);
        Some(value)
    }

    /// For an entry that has more to it than an expiry time.
    #[cold]
    #[inline(never)]
    fn hit_with_terms<T>(
        &self,
        view: View<'_, Payload>,
        take: impl FnOnce(&Payload) -> Option<T>,
    ) -> Option<T> {
        if !self.is_surely_fresh(view) {
            return None;
        }
        let value = take(view.value()).filter(|_| self.record_use(view))?;
        view.touch();
        Some(value)
    }

    fn is_surely_fresh(&self, view: View<'_, Payload>) -> bool {
        let meta = view.meta();
        let refresh_at = self
            .refresh_ahead
            .map_or(meta.expires_at, |share| meta.refresh_at(share));
        !meta.is_busy() && self.clock.is_before(meta.may_expire_at().min(refresh_at))
    }

    /// Does to the entry what [`Rules::after_use`] would, if that needs no lock.
    fn record_use(&self, view: View<'_, Payload>) -> bool {
        let meta = view.meta();
        if meta.uses_left.is_some() && (self.cache.has_subcaches() || !view.try_spend_use()) {
            return false;
        }
        if self.rules.idle.is_some() {
            view.renew(self.rules.renewed(&meta, self.clock.now()));
        }
        true
    }
}

/// Whether hits are to be logged, which is left to `lookup`.
#[inline(always)]
fn is_logging() -> bool {
    #[cold]
    fn logger_agrees() -> bool {
        log::log_enabled!(target: "chi", Level::Debug)
    }
    Level::Debug <= log::STATIC_MAX_LEVEL && Level::Debug <= log::max_level() && logger_agrees()
}
