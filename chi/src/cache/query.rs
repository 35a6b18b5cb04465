//! Whether an entry will do for a call, by its lifespan and the user's tests.

use std::time::Duration;

use super::{Revision, Rules};
use crate::base::{Result, Timestamp};
use crate::entry::{Meta, Record};
use crate::key::Key;
use crate::options::{EntryTest, GetOptions};

/// What one call asks of an entry.
#[derive(Clone)]
pub(crate) struct Query {
    /// An entry with another fingerprint is as good as absent.
    pub(crate) fingerprint: Option<u64>,
    pub(crate) expire_if: Option<EntryTest>,
    pub(crate) busy_lock: Option<Duration>,
    /// So is one that does not list the functions that it called.
    pub(crate) needs_calls: bool,
    /// The draw for `expires_variance`. It is made once, however often the call looks.
    luck: f64,
}

impl Query {
    pub(crate) fn new(rules: &Rules) -> Self {
        Self {
            fingerprint: None,
            expire_if: None,
            needs_calls: false,
            busy_lock: rules.busy_lock,
            luck: crate::base::random::draw(fastrand::Rng::f64),
        }
    }

    pub(crate) fn with_options(rules: &Rules, options: GetOptions) -> Result<Self> {
        if options.expire_if.is_some() {
            rules.require_clock("expire_if")?;
        }
        let busy_lock = rules
            .admit(options.options)?
            .duration("busy_lock")
            .or(rules.busy_lock);
        Ok(Self {
            expire_if: options.expire_if,
            busy_lock,
            ..Self::new(rules)
        })
    }

    /// Whether the record may be served. This runs the user's tests, so hold no lock.
    pub(crate) fn accepts(
        &self,
        key: &Key,
        record: &Record,
        rules: &Rules,
        now: Timestamp,
    ) -> bool {
        if !self.matches(&record.meta) || !self.is_alive(&record.meta, now) {
            return false;
        }
        // Someone has already judged a busy entry stale, and is replacing it.
        let expire_if = self.expire_if.as_ref().filter(|_| !record.meta.is_busy());
        rules.policy_accepts(key, record, now)
            && expire_if
                .is_none_or(|is_expired| !is_expired(&rules.entry(key, record.clone(), now)))
    }

    /// Whether the record may be served, and a hit would write nothing.
    pub(super) fn accepts_unchanged(&self, key: &Key, record: &Record, rules: &Rules) -> bool {
        let now = rules.clock.now();
        self.accepts(key, record, rules, now)
            && matches!(rules.revision_by_hit(key, record, now), Ok(Revision::Keep))
    }

    /// Whether a record from outside memory is a hit, with no test to pass and nothing to write.
    pub(super) fn accepts_as_stored(&self, key: &Key, record: &Record, rules: &Rules) -> bool {
        self.plainly_accepts(record, rules)
            || (self.ignores_inputs(record)
                && self.expire_if.is_none()
                && rules.policy.is_none()
                && {
                    let now = rules.clock.now();
                    let used = rules.after_use(record.meta, now);
                    self.accepts(key, record, rules, now)
                        && !rules.is_worth_writing(&record.meta, &used)
                })
    }

    /// Whether the entry is fresh for every reader, with no test to pass and no use to record.
    #[inline]
    pub(super) fn plainly_accepts(&self, record: &Record, rules: &Rules) -> bool {
        self.matches(&record.meta)
            && self.expire_if.is_none()
            && self.ignores_inputs(record)
            && rules.serves_plainly(&record.meta)
    }

    #[inline]
    fn ignores_inputs(&self, record: &Record) -> bool {
        !self.needs_calls && record.payload.inputs().is_none()
    }

    pub(crate) fn matches(&self, meta: &Meta) -> bool {
        self.fingerprint
            .is_none_or(|fingerprint| fingerprint == meta.fingerprint)
    }

    pub(super) fn is_alive(&self, meta: &Meta, now: Timestamp) -> bool {
        !meta.is_expired(now) && now < meta.expires_for(self.luck)
    }
}
