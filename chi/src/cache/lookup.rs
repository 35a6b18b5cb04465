//! Reading through the tiers: finding an entry, and acting on its verdict.

use std::sync::atomic::Ordering;

use super::epochs::Epoch;
use super::tier::ReadAs;
use super::{Cache, Query, Revision, Rules, Side, Verdict};
use crate::base::fork::Process;
use crate::base::{ErrorKind, Result};
use crate::driver::Stored;
use crate::entry::{Meta, Record, Variance};
use crate::inputs::MissReason;
use crate::key::Key;

pub(crate) enum Lookup {
    Hit(Record, Hit),
    Miss(Miss),
}

/// Where a hit came from.
#[derive(Clone, Copy)]
pub(crate) struct Hit {
    /// 0 for the cache itself, 1 for its L1, and so on.
    pub(super) depth: usize,
    /// The source's epoch before the read, if its L1 should get a copy.
    copy_after: Option<Epoch>,
}

impl Hit {
    /// From the cache itself, or from another caller, with no copy to make.
    pub(crate) const HERE: Self = Self {
        depth: 0,
        copy_after: None,
    };
}

#[derive(Clone, Default)]
pub(crate) struct Miss {
    /// There was an entry, but it had expired.
    pub(crate) is_expired: bool,
    /// Why it was passed over, if not for its time.
    pub(crate) reason: Option<Box<MissReason>>,
    /// The expired entry, if the same code made it.
    pub(crate) stale: Option<Record>,
    /// This call took the entry's busy lock, and left it with this lifespan.
    pub(crate) busy_lock: Option<Meta>,
}

impl Miss {
    fn expired(stale: Record, busy_lock: Option<Meta>) -> Self {
        Self {
            is_expired: true,
            reason: None,
            stale: Some(stale),
            busy_lock,
        }
    }
}

impl Cache {
    /// Looks in the L1s and then here. A hit uses the entry up by one, but is not yet counted.
    pub(crate) fn look_up(&self, key: &Key, query: &Query, rules: &Rules) -> Result<Lookup> {
        if self.has_l1() {
            if let Some(hit) = self.look_in_l1(key, query, rules, false) {
                return Ok(hit);
            }
        }
        let seen = self.epoch(key);
        self.settle(key, self.tier().fetch(key, ReadAs::Use), seen, query, rules)
    }

    /// Finds a hit that needs only memory: in an L1, or here if only a mirror is outside.
    pub(crate) fn look_in_memory(&self, key: &Key, query: &Query, rules: &Rules) -> Option<Lookup> {
        if self.has_l1() || !self.is_in_memory() {
            return self.look_in_l1(key, query, rules, true);
        }
        // With no subcache outside, the whole lookup will run on the caller's thread.
        let fetched = (!self.is_local()).then(|| self.tier().fetch(key, ReadAs::Use))?;
        let record = fetched.ok()??;
        (self.is_unchanged_hit(key, &record, query, rules, true))
            .then(|| Lookup::Hit(record, Hit::HERE))
    }

    /// Whether the record is good, and a hit on it has nothing to write. With `without_blocking`,
    /// false if that cannot be told at once.
    pub(super) fn is_unchanged_hit(
        &self,
        key: &Key,
        record: &Record,
        query: &Query,
        rules: &Rules,
        without_blocking: bool,
    ) -> bool {
        let report = |error| self.report(Side::Get, Some(key), error);
        !(without_blocking && self.judging_may_block(record))
            && matches!(
                self.judge(key, record, query, rules).map_err(report),
                Ok(Verdict::Good)
            )
            && matches!(self.revision_by_hit(key, record, rules), Ok(Revision::Keep))
    }

    /// Looks only in the L1s. With `without_blocking`, only in those that are in memory.
    pub(super) fn look_in_l1(
        &self,
        key: &Key,
        query: &Query,
        rules: &Rules,
        without_blocking: bool,
    ) -> Option<Lookup> {
        let l1 = self.l1_cache()?;
        if self.has_inherited_l1() {
            if !without_blocking || l1.is_local() {
                self.drop_inherited_copies();
            }
            return None;
        }
        let in_reach = !without_blocking || l1.is_in_memory();
        if !l1.is_trusted(without_blocking) {
            return None;
        }
        if let Some(Lookup::Hit(record, hit)) = l1.look_in_l1(key, query, rules, without_blocking) {
            return Some(Lookup::Hit(
                record,
                Hit {
                    depth: hit.depth + 1,
                    ..hit
                },
            ));
        }
        let seen = l1.epoch(key);
        let fetched = in_reach.then(|| l1.tier().fetch(key, ReadAs::Use))?;
        let record = fetched
            .map_err(|error| l1.report(Side::Get, Some(key), error))
            .ok()??;
        let serves = rules.hits_change_nothing(&record.meta)
            && l1.is_unchanged_hit(key, &record, query, rules, without_blocking);
        let (meta, copy_after) = (query.shortened(record.meta), l1.has_l1().then_some(seen));
        serves.then(|| {
            Lookup::Hit(
                Record { meta, ..record },
                Hit {
                    depth: 1,
                    copy_after,
                },
            )
        })
    }

    /// Whether the L1 was filled before a fork. It has heard of no change since.
    pub(super) fn has_inherited_l1(&self) -> bool {
        let listening_in = self.tier().listening_in.as_ref();
        listening_in.is_some_and(|process| process.load(Ordering::Acquire) != Process::number())
    }

    /// What refills the L1 goes through the driver, which first starts to listen.
    fn drop_inherited_copies(&self) {
        self.drop_l1_copies(None);
        if let Some(process) = &self.tier().listening_in {
            process.store(Process::number(), Ordering::Release);
        }
    }

    /// Whether this L1 is sure to hold no removed value. If not, it is cleared when possible.
    fn is_trusted(&self, without_blocking: bool) -> bool {
        let tier = self.tier();
        let failed = tier.failed_removals.load(Ordering::SeqCst);
        if tier.mended_removals.load(Ordering::SeqCst) >= failed {
            return true;
        }
        if !without_blocking && tier.clear(&[]).is_ok() {
            tier.mended_removals.fetch_max(failed, Ordering::SeqCst);
        }
        false
    }

    /// Turns what this tier gave into a hit or a miss. `seen` is the epoch from before the fetch.
    #[inline]
    pub(super) fn settle(
        &self,
        key: &Key,
        fetched: Result<Option<Record>>,
        seen: Epoch,
        query: &Query,
        rules: &Rules,
    ) -> Result<Lookup> {
        let mut found = fetched?;
        while let Some(record) = found {
            let settled = match self.judge(key, &record, query, rules)? {
                Verdict::Good => self.use_entry(key, record, seen, query, rules)?,
                Verdict::Expired => self.pass_over(key, record, query, rules)?,
                Verdict::Outdated(reason) => Ok(Lookup::Miss(Miss {
                    is_expired: true,
                    reason: Some(Box::new(reason)),
                    ..Miss::default()
                })),
            };
            match settled {
                Ok(lookup) => return Ok(lookup),
                Err(current) => found = current,
            }
        }
        Ok(Lookup::Miss(Miss::default()))
    }

    /// A hit that has written nothing. `seen` is the epoch from before the fetch.
    #[inline]
    pub(super) fn unchanged_hit(
        &self,
        mut record: Record,
        seen: Epoch,
        query: &Query,
        rules: &Rules,
    ) -> Lookup {
        let copy_after = (self.has_l1() && rules.hits_change_nothing(&record.meta)).then_some(seen);
        record.meta = query.shortened(record.meta);
        Lookup::Hit(
            record,
            Hit {
                depth: 0,
                copy_after,
            },
        )
    }

    /// What one more hit has to write to a good record.
    #[inline]
    fn revision_by_hit(&self, key: &Key, record: &Record, rules: &Rules) -> Result<Revision> {
        if rules.policy.is_none() && rules.hits_change_nothing(&record.meta) {
            return Ok(Revision::Keep);
        }
        Ok(
            match rules.revision_by_hit(key, record, rules.clock.now())? {
                Revision::Retime(used)
                    if !self.is_in_memory() && !rules.is_worth_writing(&record.meta, &used) =>
                {
                    Revision::Keep
                }
                revision => revision,
            },
        )
    }

    #[inline]
    fn use_entry(
        &self,
        key: &Key,
        record: Record,
        seen: Epoch,
        query: &Query,
        rules: &Rules,
    ) -> Result<Settled> {
        let write = match self.revision_by_hit(key, &record, rules)? {
            Revision::Keep => None,
            Revision::Retime(used) if !self.is_in_memory() => {
                self.tier().renewals.begin(key, used, rules).map(Some)
            }
            _ => Some(None),
        };
        match write {
            None => Ok(Ok(self.unchanged_hit(record, seen, query, rules))),
            Some(_renewal) => self.record_use(key, &record, query, rules),
        }
    }

    fn record_use(
        &self,
        key: &Key,
        judged: &Record,
        query: &Query,
        rules: &Rules,
    ) -> Result<Settled> {
        // Other hits may have come between. Only what they changed has to be judged again.
        let is_still_good = |current: &&Record| {
            let (meta, payload) = (&current.meta, &current.payload);
            (meta.created_at, meta.fingerprint) == (judged.meta.created_at, judged.meta.fingerprint)
                && judged.payload.has_same_inputs_as(payload)
                && query.is_alive(meta, rules)
                && (payload.policy_data() == judged.payload.policy_data()
                    || rules.policy_accepts(key, current))
        };
        let mut used = Err(None);
        let stored = self.modify(key, rules, |current| {
            used = (current.filter(is_still_good).cloned()).ok_or_else(|| current.cloned());
            (used.as_ref()).map_or(Ok(Revision::Keep), |it| {
                self.revision_by_hit(key, it, rules)
            })
        })?;
        Ok(used.map(|mut record| {
            record.meta = query.shortened(record.meta);
            // With no room to record the hit, any other entry is gone. A dirty one stays as it was,
            // and would be served without end.
            match record.meta.dirty && stored != Stored::Done {
                true => Lookup::Miss(Miss::expired(record, None)),
                false => Lookup::Hit(record, Hit::HERE),
            }
        }))
    }

    /// Deals with an expired entry: takes its busy lock, removes it, or leaves it.
    fn pass_over(
        &self,
        key: &Key,
        record: Record,
        query: &Query,
        rules: &Rules,
    ) -> Result<Settled> {
        let (stored, meta, now) = (record.meta, query.shortened(record.meta), rules.clock.now());
        // A spent entry gets no busy lock, because its count is exact.
        let busy_lock = query.busy_lock.filter(|_| meta.uses_left != Some(0));
        let busy = busy_lock.map(|span| Meta {
            expires_at: now.plus(span),
            ends_at: meta.stale_at().min(now),
            variance: Variance::NONE,
            ..meta
        });
        let mut changed = None;
        if busy.is_some() || (rules.auto_remove_stale && now >= rules.discard_at(&stored)) {
            self.modify(key, rules, |current| {
                changed = (current.map(|it| it.meta) != Some(stored)).then(|| current.cloned());
                Ok(match changed {
                    Some(_) => Revision::Keep,
                    None => busy.map_or(Revision::Remove, Revision::Retime),
                })
            })?;
        }
        Ok(changed.map_or(
            Ok(Lookup::Miss(Miss::expired(Record { meta, ..record }, busy))),
            Err,
        ))
    }

    /// Gives up a busy lock whose holder stored nothing, so that the next caller can try.
    pub(crate) fn release_busy_lock(&self, key: &Key, busy: Meta, rules: &Rules) -> Result<()> {
        let release = |current: Option<&Record>| match current.map(|current| current.meta) {
            Some(meta)
                if meta.is_busy()
                    && (meta.created_at, meta.expires_at) == (busy.created_at, busy.expires_at) =>
            {
                Ok(Revision::Retime(Meta {
                    expires_at: meta.ends_at,
                    ..meta
                }))
            }
            _ => Ok(Revision::Keep),
        };
        self.modify(key, rules, release).map(drop)
    }

    /// The entry in this cache's own store, expired or not, without using it.
    pub(crate) fn peek(&self, key: &Key) -> Result<Option<Record>> {
        self.damage_is_absence(key, self.tier().fetch(key, ReadAs::Peek))
    }

    /// A damaged entry is a reported miss, also for calls that return other faults.
    pub(super) fn damage_is_absence<T>(
        &self,
        key: &Key,
        read: Result<Option<T>>,
    ) -> Result<Option<T>> {
        match read {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                self.report(Side::Get, Some(key), error);
                Ok(None)
            }
            read => read,
        }
    }

    /// The cache that should pass a hit on to its L1, and the epoch to do that in.
    fn copier(&self, hit: Hit) -> Option<(&Self, Epoch)> {
        Some((self.l1_chain().nth(hit.depth)?, hit.copy_after?))
    }

    /// The L1 that has yet to get a copy of this hit.
    pub(crate) fn l1_lacking(&self, hit: Hit) -> Option<&Self> {
        self.copier(hit)?.0.l1_cache()
    }

    /// Puts a hit into the L1s that missed it, with its expiry unchanged.
    pub(crate) fn promote(&self, key: &Key, record: &Record, hit: Hit) {
        if let Some((source, seen)) = self.copier(hit) {
            source.copy_to_l1(key, record, seen);
        }
    }

    /// This cache, its L1, that one's L1, and so on.
    pub(super) fn l1_chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |cache| cache.l1_cache())
    }

    fn has_l1(&self) -> bool {
        self.l1_cache().is_some()
    }
}

/// The error is the entry as it stands now, if it changed while it was being judged.
type Settled = Result<Lookup, Option<Record>>;
