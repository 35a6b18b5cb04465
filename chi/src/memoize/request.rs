//! One call's key and options, and the choice of what to store.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::output::{Question, Traits, Typed, ValueKind};
use super::watch::Watch;
use crate::base::{Error, ErrorKind, Mode, Result, Timestamp};
use crate::cache::{Cache, Lifetime, Lookup, Miss, Query, Rules, Side};
use crate::driver::Nonblocking;
use crate::entry::{Meta, Record};
use crate::flight::{Owner, Patience};
use crate::inputs::Inputs;
use crate::key::Key;
use crate::options::Options;

/// Shared, because an async call lends it to the threads that do its blocking work.
pub(super) struct Request {
    /// Borrowed where possible, like `rules`, so that threads do not contend for a shared count.
    pub(super) cache: Cow<'static, Cache>,
    pub(super) rules: Cow<'static, Arc<Rules>>,
    pub(super) key: Key,
    pub(super) query: Query,
    pub(super) call_rules: CallRules,
    /// Whether the caller is a thread or a task.
    pub(super) caller: Mode,
    /// Where its calls of the store have to run.
    pub(super) mode: Mode,
    pub(super) watches: Vec<Watch>,
}

/// The options of a function, or of one `compute`, that are not its cache's.
#[derive(Clone, Copy)]
pub(super) struct CallRules {
    pub(super) traits: Traits,
    /// In place of the cache's own.
    pub(super) lifetime: Lifetime,
    /// The function's `expires_in` when it was opened, if its entries outlast the process.
    pub(super) first_lifetime: Option<Duration>,
    cache_none: bool,
    pub(super) cache_err: bool,
    negative_expires_in: Option<Duration>,
    single_flight: bool,
    /// `None` to learn it.
    patience: Option<Duration>,
}

impl CallRules {
    pub(super) fn new(options: &Options, traits: Traits) -> Self {
        Self {
            traits,
            lifetime: Lifetime::default(),
            first_lifetime: None,
            cache_none: options.flag("cache_none").unwrap_or(true),
            cache_err: options.flag("cache_err").unwrap_or(false),
            negative_expires_in: options.duration("negative_expires_in"),
            single_flight: options.flag("single_flight").unwrap_or(true),
            patience: options.duration("single_flight"),
        }
    }

    /// When the options have an entry expire at the latest, if an earlier build may have given more.
    #[inline]
    pub(super) fn latest_expiry(&self, meta: &Meta, rules: &Rules) -> Timestamp {
        match (self.first_lifetime, rules.lifetime.expires_in) {
            (Some(first), Some(now))
                if rules.policy.is_none() && !self.traits.sets_own_lifetime =>
            {
                let longest = first
                    .max(now)
                    .max(self.negative_expires_in.unwrap_or_default());
                meta.created_at.plus(longest)
            }
            _ => Timestamp::NEVER,
        }
    }

    /// Whether a value of this `kind` is stored with the cache's own lifetime, whatever it is.
    #[inline(always)]
    pub(super) fn is_ordinary(&self, kind: ValueKind) -> bool {
        let is_as_good =
            kind == ValueKind::None && self.cache_none && self.negative_expires_in.is_none();
        (kind == ValueKind::Good || is_as_good) && !self.traits.has_hooks
    }

    /// The lifetime and weight of the value in `place`, or `None` if it is not to be stored.
    #[inline]
    pub(super) fn judge(
        &self,
        place: &dyn Typed,
        kind: ValueKind,
    ) -> Result<Option<(Lifetime, Option<u64>)>> {
        let mut is_wanted = match kind {
            ValueKind::Good => true,
            ValueKind::None => self.cache_none,
            ValueKind::Error => self.cache_err,
            ValueKind::Nothing => false,
        };
        let mut span = self.negative_expires_in.filter(|_| kind != ValueKind::Good);
        let mut weight = None;
        if is_wanted && self.traits.has_hooks {
            place.ask(Question::IsWanted(&mut is_wanted));
        }
        if is_wanted && self.traits.has_hooks {
            if span.is_none() {
                let mut from_value = None;
                place.ask(Question::Lifetime(&mut from_value));
                span = from_value.transpose()?;
            }
            place.ask(Question::Weight(&mut weight));
        }
        let expires_in = span.or(self.lifetime.expires_in);
        Ok(is_wanted.then_some((
            Lifetime {
                expires_in,
                ..self.lifetime
            },
            weight,
        )))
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
        self.cache
            .run_blocking(self.mode, move || job(&request))
            .await
    }

    /// How long to wait for another caller; `None` not to wait.
    pub(super) fn patience(&self) -> Option<Duration> {
        let CallRules {
            single_flight,
            patience,
            ..
        } = self.call_rules;
        // Where nothing is stored, waiting for another caller would gain nothing.
        (single_flight && !self.cache.is_void())
            .then(|| patience.unwrap_or_else(|| self.cache.patience().span()))
    }

    /// How long a refresh may take before another is started. Nobody is held up, so there is no haste.
    pub(super) fn patience_with_refresh(&self) -> Duration {
        let learnt = || self.cache.patience().span().max(Patience::AT_FIRST);
        self.call_rules.patience.unwrap_or_else(learnt)
    }

    /// A task that stores nothing lets go of its key in the background. This waits for that, so
    /// that the next call does not take what is left for a sign that someone is computing.
    pub(super) async fn await_release(&self) {
        let clock = self.rules.clock.monotonic();
        let deadline = || clock.now().plus(self.cache.patience().span());
        if self.mode == Mode::Offloaded {
            if let Some(waiter) = self.cache.flights().await_abandoned(&self.key, deadline) {
                waiter
                    .wait(Owner::task(), clock.sleep_until(waiter.deadline()))
                    .await;
            }
        }
    }

    /// Looks through the tiers, which may block.
    #[inline]
    pub(super) fn look_up(&self) -> Result<Lookup> {
        self.shortened(self.cache.look_up(&self.key, &self.query, &self.rules))
    }

    /// The same, in whatever way the caller's mode allows.
    pub(super) async fn look_up_anywhere(self: &Arc<Self>) -> Result<Lookup> {
        if self.nonblocking().is_some() {
            if let Some(found) = Box::pin(self.cache.look_up_nonblocking(
                &self.key,
                &self.query,
                &self.rules,
            ))
            .await
            {
                return self.shortened(found);
            }
        }
        self.run(Self::look_up).await
    }

    /// The driver, if the caller is a task that it can serve without a thread.
    pub(super) fn nonblocking(&self) -> Option<&dyn Nonblocking> {
        (self.mode == Mode::Offloaded).then(|| self.cache.nonblocking())?
    }

    #[inline]
    fn shortened(&self, mut found: Result<Lookup>) -> Result<Lookup> {
        if let Ok(Lookup::Hit(record, _)) = &mut found {
            if !self.shorten(&mut record.meta) {
                return Ok(Lookup::Miss(Miss {
                    is_expired: true,
                    cause: None,
                    stale: Some(record.clone()),
                    busy_lock: None,
                }));
            }
        }
        found
    }

    /// The record for the value in `place`, or `None` if the options say not to store it.
    /// `uses_taken` is 1 if the value answers a call.
    pub(super) fn prepare(
        &self,
        place: &dyn Typed,
        inputs: Option<Arc<Inputs>>,
        uses_taken: u64,
    ) -> Result<Option<Record>> {
        let Self { cache, rules, .. } = self;
        let is_void = cache.is_void() && !cache.has_subcaches();
        let judged = self.call_rules.judge(place, place.inspect().kind)?;
        let Some((lifetime, weight)) = judged.filter(|_| !is_void) else {
            return Ok(None);
        };
        let payload = place
            .to_payload(cache.has_memory_tier(), &rules.encoding)?
            .made_from(inputs);
        let now = cache.time_of_creation(rules, &lifetime);
        let meta = Meta {
            fingerprint: self.query.fingerprint.unwrap_or(0),
            ..rules.start_at(now, lifetime, uses_taken)
        };
        let record = Record {
            meta,
            payload,
            weight,
        };
        rules.show_to_policy(&self.key, record).map(Some)
    }

    /// Whether an entry's inputs allow it to be served. This may block.
    pub(super) fn is_current(&self, record: &Record) -> bool {
        (self.cache).is_current(&self.key, record, &self.query, &self.rules)
    }

    /// Whether a value that another caller could not store may answer this call.
    pub(super) async fn accepts_handed_over(self: &Arc<Self>, record: &Record) -> bool {
        if !self.query.matches(&record.meta) {
            return false;
        }
        if record.payload.inputs().is_none() {
            return !self.query.needs_calls;
        }
        let record = record.clone();
        let objection = self.run(move |it| it.cache.objection(&record, &it.query, &it.rules));
        match objection.await {
            Ok(objection) => objection.is_none(),
            // A store that is down is why it was handed over. One that has lost a record is not.
            Err(error) => error.kind() != ErrorKind::Damaged,
        }
    }

    /// Whether a watched path has changed since the call began. This may block.
    pub(super) fn is_outdated(&self) -> bool {
        self.watches.iter().any(Watch::has_changed)
    }

    pub(super) fn report(&self, side: Side, error: Error) {
        self.cache.report(side, Some(&self.key), error);
    }

    /// Cuts an entry's life down to what the options give, and returns whether any is left.
    pub(super) fn shorten(&self, meta: &mut Meta) -> bool {
        let end = self.call_rules.latest_expiry(meta, &self.rules);
        if meta.expires_at <= end || meta.is_busy() {
            return true;
        }
        meta.expires_at = end;
        self.rules.clock.now() < end
    }
}
