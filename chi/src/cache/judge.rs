//! Is this entry still good? Every read asks [`Cache::judge`].

use std::sync::Arc;
use std::time::Duration;

use super::{Cache, Heard, Rules, Version};
use crate::base::{Result, Timestamp};
use crate::driver::memory::Validity;
use crate::entry::{Meta, Record};
use crate::inputs::{Inputs, MissReason};
use crate::key::Key;
use crate::options::{EntryTest, GetOptions};

/// What one call asks of an entry.
#[derive(Clone)]
pub(crate) struct Query {
    /// `None` for a call by hand, which takes the newest entry.
    pub(crate) version: Option<Version>,
    /// An entry that does not list the functions that it called is outdated.
    pub(crate) needs_calls: bool,
    /// Unless the function is known to have none to list.
    pub(crate) is_leaf: bool,
    /// The most that the options give an entry, if an earlier build may have given it more.
    pub(crate) longest_life: Option<Duration>,
    pub(crate) expire_if: Option<EntryTest>,
    pub(crate) busy_lock: Option<Duration>,
    /// What the ledger has just said of an entry, when it was asked about several.
    pub(super) heard: Option<Arc<Heard>>,
    /// The draw for `expires_variance`. It is made once, however often the call looks.
    luck: f64,
}

pub(crate) enum Verdict {
    Good,
    /// Its time or its uses are up. It may still stand in for a new value.
    Expired,
    /// It was made by other code or from other inputs, and may never be served.
    Outdated(MissReason),
}

/// Why an entry is [outdated](Verdict::Outdated), or `None` if it is not.
pub(super) type Outdated = Result<Option<MissReason>>;

impl Cache {
    /// Judges a record from this cache's own store. This runs the user's tests, so hold no lock.
    #[inline]
    pub(crate) fn judge(
        &self,
        key: &Key,
        record: &Record,
        query: &Query,
        rules: &Rules,
    ) -> Result<Verdict> {
        Ok(match self.why_outdated(Some(key), record, query, rules)? {
            Some(reason) => Verdict::Outdated(reason),
            None if query.is_in_time(key, record, rules) => Verdict::Good,
            None => Verdict::Expired,
        })
    }

    /// The first half of the verdict, which holds even against an old value. This may block.
    /// It takes the `key` only of a record that has just been read from the store.
    #[inline]
    pub(super) fn why_outdated(
        &self,
        key: Option<&Key>,
        record: &Record,
        query: &Query,
        rules: &Rules,
    ) -> Outdated {
        if let Some(reason) = query.version.as_ref().and_then(|it| it.mismatch(record)) {
            return Ok(Some(reason));
        }
        let needs_list = query.needs_calls && !query.is_leaf;
        match record.payload.inputs() {
            _ if key.is_some_and(|it| self.tier().owes_removal_of(it)) => {
                Ok(Some(MissReason::InBacklog))
            }
            Some(inputs) if inputs.has_calls || !needs_list => {
                let heard = query.heard.as_deref().filter(|it| it.is_about(inputs));
                self.check_inputs(
                    key.map(|key| (key, record.meta.slot)),
                    (inputs, heard),
                    rules,
                )
            }
            None if !needs_list => Ok(None),
            _ => Ok(Some(MissReason::Untracked)),
        }
    }

    /// Whether judging the record may take a look at files or at a store.
    pub(super) fn judging_may_block(&self, record: &Record) -> bool {
        (record.payload.inputs())
            .is_some_and(|it| it.list.has_outside || self.tier().ledger.is_some())
    }
}

impl Query {
    #[inline]
    pub(crate) fn new(rules: &Rules) -> Self {
        Self::of(None, rules)
    }

    #[inline]
    pub(crate) fn of(version: Option<Version>, rules: &Rules) -> Self {
        Self {
            version,
            needs_calls: false,
            is_leaf: false,
            longest_life: None,
            expire_if: None,
            busy_lock: rules.busy_lock,
            heard: None,
            luck: crate::base::random::draw(fastrand::Rng::f64),
        }
    }

    pub(crate) fn with_options(rules: &Rules, options: GetOptions) -> Result<Self> {
        if options.expire_if.is_some() {
            rules.require_clock("expire_if")?;
        }
        let busy_lock = rules.admit(options.options)?.duration("busy_lock");
        Ok(Self {
            expire_if: options.expire_if,
            busy_lock: busy_lock.or(rules.busy_lock),
            ..Self::new(rules)
        })
    }

    /// The second half of the verdict: the entry's lifespan, and the user's tests of it.
    #[inline]
    pub(super) fn is_in_time(&self, key: &Key, record: &Record, rules: &Rules) -> bool {
        let entry = || rules.entry(key, record.clone(), rules.clock.now());
        // Someone has already judged a busy entry stale, and is replacing it.
        let expire_if = self.expire_if.as_ref().filter(|_| !record.meta.is_busy());
        self.is_alive(&record.meta, rules)
            && rules.policy_accepts(key, record)
            && expire_if.is_none_or(|is_expired| !is_expired(&entry()))
    }

    #[inline]
    pub(super) fn is_alive(&self, meta: &Meta, rules: &Rules) -> bool {
        rules.clock.is_before(self.end_of(meta, self.luck))
    }

    #[inline]
    pub(super) fn has_tests(&self, rules: &Rules) -> bool {
        rules.policy.is_some() || self.expire_if.is_some()
    }

    /// When the entry expires for a call with this `luck`.
    #[inline]
    fn end_of(&self, meta: &Meta, luck: f64) -> Timestamp {
        match meta.uses_left {
            Some(0) => Timestamp(0),
            _ => meta.expires_for(luck).min(self.shortened(*meta).expires_at),
        }
    }

    /// The lifespan, cut down to the [longest](Self::longest_life).
    #[inline]
    pub(crate) fn shortened(&self, mut meta: Meta) -> Meta {
        if let Some(longest) = self.longest_life.filter(|_| !meta.is_busy()) {
            meta.expires_at = meta.expires_at.min(meta.created_at.plus(longest));
        }
        meta
    }

    /// How long a good verdict stands for every call, however unlucky, so that a table can remember
    /// it. `None` if each call has a test to run, a file to look at or a use to record.
    pub(super) fn validity(
        &self,
        meta: &Meta,
        inputs: Option<&Inputs>,
        rules: &Rules,
    ) -> Option<Validity> {
        let until = inputs.map_or(Some(Timestamp::NEVER), Inputs::good_until)?;
        let until = (until.min(self.end_of(meta, 0.0))).min(rules.refresh_at(meta));
        let validity = match inputs {
            None if until.is_never() => Validity::Always,
            _ => Validity::Until(until),
        };
        (!self.has_tests(rules) && rules.hits_change_nothing(meta)).then_some(validity)
    }
}
