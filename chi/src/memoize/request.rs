//! One call's key and options.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use crate::base::{Error, Meta, Mode, Result, Timestamp};
use crate::cache::{Cache, Lifetime, Lookup, Miss, Query, Rules, Side};
use crate::key::Key;
use crate::options::Options;

/// How long to wait for another process's computation, unless `single_flight` says.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);

/// Shared, because an async call lends it to the threads that do its blocking work.
pub(super) struct Request {
    /// Borrowed where possible, like `rules`, so that threads do not contend for a shared count.
    pub(super) cache: Cow<'static, Cache>,
    pub(super) rules: Cow<'static, Arc<Rules>>,
    pub(super) key: Key,
    pub(super) query: Query,
    pub(super) terms: Terms,
    pub(super) mode: Mode,
}

/// What to store, and how to wait.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    /// In place of the cache's own.
    pub(super) lifetime: Lifetime,
    /// The function's `expires_in` when it was opened, if its entries outlast the process.
    pub(super) first_lifetime: Option<Duration>,
    pub(super) cache_none: bool,
    pub(super) cache_err: bool,
    pub(super) negative_expires_in: Option<Duration>,
    pub(super) stale_if_error: Option<Duration>,
    pub(super) refresh_ahead: Option<f64>,
    /// How long to wait for another process. `None` turns single flight off.
    pub(super) patience: Option<Duration>,
}

impl Terms {
    pub(super) fn new(options: &Options) -> Self {
        let patience = options
            .duration("single_flight")
            .unwrap_or(DEFAULT_PATIENCE);
        Self {
            lifetime: Lifetime::default(),
            first_lifetime: None,
            cache_none: options.flag("cache_none").unwrap_or(true),
            cache_err: options.flag("cache_err").unwrap_or(false),
            negative_expires_in: options.duration("negative_expires_in"),
            stale_if_error: options.duration("stale_if_error"),
            refresh_ahead: options.float("refresh_ahead"),
            patience: options
                .flag("single_flight")
                .unwrap_or(true)
                .then_some(patience),
        }
    }
}

impl Request {
    /// Runs `job`, which may block, where the caller's mode allows.
    pub(super) async fn run<R: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> R + Send + 'static,
    ) -> R {
        if self.mode == Mode::Inline {
            return job(self);
        }
        let request = Arc::clone(self);
        self.mode.run(move || job(&request)).await
    }

    /// Looks through the tiers, which may block. An entry older than `longest` has expired.
    #[inline]
    pub(super) fn look_up(&self, longest: Option<Duration>) -> Result<Lookup> {
        let mut found = self.cache.look_up(&self.key, &self.query, &self.rules);
        if let Ok(Lookup::Hit(record, _)) = &mut found
            && !self.shorten(&mut record.meta, longest)
        {
            return Ok(Lookup::Miss(Miss {
                is_expired: true,
                stale: Some(record.clone()),
                busy_lock: None,
            }));
        }
        found
    }

    pub(super) fn report(&self, side: Side, error: Error) {
        self.cache.report(side, Some(&self.key), error);
    }

    pub(super) fn now(&self) -> Timestamp {
        self.rules.clock.now()
    }

    /// The longest life that the options give a value, if an earlier build may have given more.
    pub(super) fn longest_life(&self) -> Option<Duration> {
        let longest = self
            .terms
            .first_lifetime?
            .max(self.rules.lifetime.expires_in?);
        self.rules
            .policy
            .is_none()
            .then(|| longest.max(self.terms.negative_expires_in.unwrap_or_default()))
    }

    /// Cuts an entry's life down to `longest`, and returns whether any is left.
    pub(super) fn shorten(&self, meta: &mut Meta, longest: Option<Duration>) -> bool {
        let end = longest.map_or(Timestamp::NEVER, |span| meta.created_at.plus(span));
        if meta.expires_at <= end || meta.is_busy() {
            return true;
        }
        meta.expires_at = end;
        self.now() < end
    }

    /// Whether a hit on this entry should start a refresh.
    pub(super) fn is_due_for_refresh(&self, meta: &Meta) -> bool {
        self.terms
            .refresh_ahead
            .is_some_and(|share| !meta.is_busy() && self.now() >= meta.refresh_at(share))
    }
}
