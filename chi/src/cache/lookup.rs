//! Reading through the tiers: finding an entry, judging it, and using it.

use std::sync::atomic::Ordering;

use super::epochs::Epoch;
use super::tier::Reading;
use super::{Cache, Query, Revision, Rules, Side};
use crate::base::fork::Process;
use crate::base::{ErrorKind, Result, Timestamp};
use crate::driver::Stored;
use crate::entry::{Meta, Record, Variance};
use crate::inputs::Cause;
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
    /// A value that came from another caller, not from any tier.
    pub(crate) const HANDED_OVER: Self = Self {
        depth: 0,
        copy_after: None,
    };
}

#[derive(Clone, Default)]
pub(crate) struct Miss {
    /// There was an entry, but it had expired.
    pub(crate) is_expired: bool,
    /// Why it was passed over, if not for its time.
    pub(crate) cause: Option<Box<Cause>>,
    /// The expired entry, if the same code made it.
    pub(crate) stale: Option<Record>,
    /// This call took the entry's busy lock, and left it with this lifespan.
    pub(crate) busy_lock: Option<Meta>,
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
        match self.tier().fetch(key, Reading::Use) {
            Ok(None) => Ok(Lookup::Miss(Miss::default())),
            Ok(Some(record)) if query.plainly_accepts(&record, rules) => {
                Ok(self.unchanged_hit(record, seen, rules))
            }
            fetched => self.judge(key, fetched, seen, query, rules),
        }
    }

    /// Finds a hit that needs only memory: in an L1, or here if only a mirror is outside.
    pub(crate) fn look_in_memory(&self, key: &Key, query: &Query, rules: &Rules) -> Option<Lookup> {
        if self.has_l1() || !self.is_in_memory() {
            return self.look_in_l1(key, query, rules, true);
        }
        // With no subcache outside, the whole lookup will run on the caller's thread.
        let fetched = (!self.is_local()).then(|| self.tier().fetch(key, Reading::Use))?;
        let record = fetched.ok()??;
        let hit = Hit {
            depth: 0,
            copy_after: None,
        };
        (query.accepts_unchanged(key, &record, rules)
            && self.is_current_at_hand(key, &record, query, rules))
        .then_some(Lookup::Hit(record, hit))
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
        let fetched = in_reach.then(|| l1.tier().fetch(key, Reading::Use))?;
        let record = fetched
            .map_err(|error| l1.report(Side::Get, Some(key), error))
            .ok()??;
        let serves = rules.may_copy(&record.meta)
            && query.accepts_unchanged(key, &record, rules)
            && match without_blocking {
                true => l1.is_current_at_hand(key, &record, query, rules),
                false => l1.is_current(key, &record, query, rules),
            };
        serves.then(|| {
            Lookup::Hit(
                record,
                Hit {
                    depth: 1,
                    copy_after: l1.has_l1().then_some(seen),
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
    pub(super) fn judge(
        &self,
        key: &Key,
        fetched: Result<Option<Record>>,
        seen: Epoch,
        query: &Query,
        rules: &Rules,
    ) -> Result<Lookup> {
        let mut found = fetched?;
        loop {
            let Some(record) = found else {
                return Ok(Lookup::Miss(Miss::default()));
            };
            let objection = match query.matches(&record.meta) {
                true => self.objection(&record, query, rules)?,
                false => Some(Cause::Edited),
            };
            if let Some(cause) = objection {
                return Ok(Lookup::Miss(Miss {
                    is_expired: true,
                    cause: Some(Box::new(cause)),
                    ..Miss::default()
                }));
            }
            let now = rules.clock.now();
            let verdict = if query.accepts(key, &record, rules, now) {
                self.use_entry(key, record, seen, query, rules, now)?
            } else {
                self.pass_over(key, record, query, rules, now)?
            };
            match verdict {
                Verdict::Settled(lookup) => return Ok(lookup),
                Verdict::Changed(current) => found = current,
            }
        }
    }

    /// A hit that has written nothing. `seen` is the epoch from before the fetch.
    pub(super) fn unchanged_hit(&self, record: Record, seen: Epoch, rules: &Rules) -> Lookup {
        let copy_after = (self.has_l1() && rules.may_copy(&record.meta)).then_some(seen);
        Lookup::Hit(
            record,
            Hit {
                depth: 0,
                copy_after,
            },
        )
    }

    fn use_entry(
        &self,
        key: &Key,
        record: Record,
        seen: Epoch,
        query: &Query,
        rules: &Rules,
        now: Timestamp,
    ) -> Result<Verdict> {
        let revise = |record: &Record| {
            let revision = rules.revision_by_hit(key, record, now);
            revision.map(|revision| match revision {
                Revision::Retime(used)
                    if !self.is_in_memory() && !rules.is_worth_writing(&record.meta, &used) =>
                {
                    Revision::Keep
                }
                revision => revision,
            })
        };
        let write = match revise(&record)? {
            Revision::Keep => None,
            Revision::Retime(used) if !self.is_in_memory() => {
                self.tier().renewals.begin(key, used, rules).map(Some)
            }
            _ => Some(None),
        };
        let Some(_renewal) = write else {
            return Ok(Verdict::Settled(self.unchanged_hit(record, seen, rules)));
        };
        // Other hits may have come between. Only what they changed has to be judged again.
        let is_still_good = |current: &&Record| {
            (current.meta.created_at, current.meta.fingerprint)
                == (record.meta.created_at, record.meta.fingerprint)
                && record.payload.has_same_inputs_as(&current.payload)
                && query.is_alive(&current.meta, now)
                && (current.payload.policy_data() == record.payload.policy_data()
                    || rules.policy_accepts(key, current, now))
        };
        let mut verdict = Verdict::Changed(None);
        let stored = self.modify(key, rules, |current| {
            let Some(current) = current.filter(is_still_good) else {
                verdict = Verdict::Changed(current.cloned());
                return Ok(Revision::Keep);
            };
            verdict = Verdict::Settled(Lookup::Hit(
                current.clone(),
                Hit {
                    depth: 0,
                    copy_after: None,
                },
            ));
            revise(current)
        })?;
        Ok(match verdict {
            // With no room to record the hit, any other entry is gone. A dirty one stays as it was,
            // and would be served without end.
            Verdict::Settled(Lookup::Hit(record, _))
                if record.meta.dirty && stored != Stored::Done =>
            {
                Verdict::Settled(Lookup::Miss(Miss {
                    is_expired: true,
                    stale: Some(record),
                    ..Miss::default()
                }))
            }
            verdict => verdict,
        })
    }

    /// Deals with an entry that may not be served: takes its busy lock, removes it, or leaves it.
    fn pass_over(
        &self,
        key: &Key,
        record: Record,
        query: &Query,
        rules: &Rules,
        now: Timestamp,
    ) -> Result<Verdict> {
        let meta = record.meta;
        // A spent entry gets no busy lock, because its count is exact.
        let busy = query
            .busy_lock
            .filter(|_| meta.uses_left != Some(0))
            .map(|span| Meta {
                expires_at: now.plus(span),
                ends_at: meta.stale_at().min(now),
                variance: Variance::NONE,
                ..meta
            });
        let is_due = rules.auto_remove_stale && now >= rules.discard_at(&meta);
        let mut verdict = Verdict::Settled(Lookup::Miss(Miss {
            is_expired: true,
            cause: None,
            stale: Some(record),
            busy_lock: busy,
        }));
        if busy.is_some() || is_due {
            let mut changed = None;
            self.modify(key, rules, |current| {
                changed =
                    (current.map(|current| current.meta) != Some(meta)).then(|| current.cloned());
                Ok(if changed.is_some() {
                    Revision::Keep
                } else {
                    busy.map_or(Revision::Remove, Revision::Retime)
                })
            })?;
            verdict = changed.map_or(verdict, Verdict::Changed);
        }
        Ok(verdict)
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
        self.damage_is_absence(key, self.tier().fetch(key, Reading::Peek))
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

enum Verdict {
    Settled(Lookup),
    /// The entry changed while it was being judged. This is how it stands now.
    Changed(Option<Record>),
}
