//! Reading through the tiers: finding an entry, and acting on its verdict.

use std::sync::atomic::Ordering;

use super::epochs::Epoch;
use super::renewals::is_mere_renewal;
use super::tier::ReadAs;
use super::{Cache, Query, Revision, Rules, Side, Verdict};
use crate::base::fork::Process;
use crate::base::{ErrorKind, Result, callbacks};
use crate::driver::{Over, Stored};
use crate::entry::{Meta, Record, Slot, Variance, Versions};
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
    /// What the key's newest entry lists, if it lists any or is itself of another version.
    pub(crate) others: Option<Box<Versions>>,
    /// The start of the newest entry, if the key had one outside memory.
    pub(crate) start: Option<Over>,
}

impl Miss {
    /// Whether the key had nothing at all.
    pub(crate) fn is_blank(&self) -> bool {
        matches!(
            self,
            Self {
                is_expired: false,
                reason: None,
                stale: None,
                busy_lock: None,
                others: None,
                start: None
            }
        )
    }
}

/// One call's look for a key in one cache.
#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub(super) cache: &'a Cache,
    pub(super) key: &'a Key,
    pub(super) query: &'a Query,
    pub(super) rules: &'a Rules,
}

/// The error is the entry as it stands now, if it changed while it was being judged.
type Settled = Result<Lookup, Option<Record>>;

impl Lookup {
    fn expired(stale: Record, busy_lock: Option<Meta>) -> Self {
        Self::Miss(Miss {
            is_expired: true,
            stale: Some(stale),
            busy_lock,
            ..Miss::default()
        })
    }
}

impl Cache {
    /// Looks in the L1s and then here. A hit uses the entry up by one, but is not yet counted.
    pub(crate) fn look_up(&self, key: &Key, query: &Query, rules: &Rules) -> Result<Lookup> {
        let search = Search::new(self, key, query, rules);
        if let Some(hit) = self.l1_cache().and_then(|_| search.in_l1(false)) {
            return Ok(hit);
        }
        let seen = self.epoch(key);
        search.settle(self.tier().fetch(key, ReadAs::Use), seen)
    }

    /// Finds a hit that needs only memory: in an L1, or here if only a mirror is outside.
    pub(crate) fn look_in_memory(&self, key: &Key, query: &Query, rules: &Rules) -> Option<Lookup> {
        let search = Search::new(self, key, query, rules);
        if self.l1_cache().is_some() || !self.is_in_memory() {
            return search.in_l1(true);
        }
        // With no subcache outside, the whole lookup will run on the caller's thread.
        let fetched = (!self.is_local()).then(|| self.tier().fetch(key, ReadAs::Use))?;
        let record = fetched.ok()??;
        (search.is_unchanged_hit(&record, true)).then(|| Lookup::Hit(record, Hit::HERE))
    }

    /// Whether the L1 was filled before a fork. It has heard of no change since.
    pub(super) fn has_inherited_l1(&self) -> bool {
        let listening_in = self.tier().listening_in.as_ref();
        listening_in.is_some_and(|process| process.load(Ordering::Acquire) != Process::number())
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

    /// Gives up a busy lock whose holder stored nothing, so that the next caller can try.
    pub(crate) fn release_busy_lock(&self, key: &Key, busy: Meta, rules: &Rules) -> Result<()> {
        let times = |meta: &Meta| (meta.created_at, meta.expires_at);
        let is_ours = |meta: &Meta| meta.is_busy() && times(meta) == times(&busy);
        let release = |current: Option<&Record>| match current.map(|it| it.meta).filter(is_ours) {
            Some(meta) => Ok(Revision::expire_at(meta.ends_at, meta)),
            None => Ok(Revision::Keep),
        };
        self.modify_in((key, busy.slot), rules, release).map(drop)
    }

    /// The entry in this cache's own store, expired or not, without using it.
    pub(crate) fn peek(&self, key: &Key) -> Result<Option<Record>> {
        self.damage_is_absence(key, self.tier().fetch(key, ReadAs::Peek))
    }

    /// A damaged entry is a reported miss, also for calls that return other faults.
    pub(super) fn damage_is_absence<T: Default>(&self, key: &Key, read: Result<T>) -> Result<T> {
        match read {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                self.report(Side::Get, Some(key), error);
                Ok(T::default())
            }
            read => read,
        }
    }

    /// The L1 that has yet to get a copy of this hit.
    pub(crate) fn l1_lacking(&self, hit: Hit) -> Option<&Self> {
        (hit.copy_after).and_then(|_| self.l1_chain().nth(hit.depth + 1))
    }

    /// Puts a hit into the L1s that missed it, with its expiry unchanged.
    pub(crate) fn promote(&self, key: &Key, record: &Record, hit: Hit) {
        let Some(seen) = hit.copy_after else { return };
        let epochs = (self.l1_chain().nth(hit.depth)).and_then(|it| it.tier().epochs.as_ref());
        if let (Some(epochs), Some(l1)) = (epochs, self.l1_lacking(hit)) {
            let copy = || l1.follow(key, Some(record));
            callbacks::postponed_during(|| epochs.after_read(key, seen, copy));
        }
    }

    /// This cache, its L1, that one's L1, and so on.
    pub(super) fn l1_chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |cache| cache.l1_cache())
    }
}

impl<'a> Search<'a> {
    #[inline]
    pub(super) fn new(cache: &'a Cache, key: &'a Key, query: &'a Query, rules: &'a Rules) -> Self {
        Self {
            cache,
            key,
            query,
            rules,
        }
    }

    /// Looks only in the L1s. With `without_blocking`, only in those that are in memory.
    pub(super) fn in_l1(self, without_blocking: bool) -> Option<Lookup> {
        let l1 = self.cache.l1_cache()?;
        if self.cache.has_inherited_l1() {
            if !without_blocking || l1.is_local() {
                // What refills the L1 goes through the driver, which first starts to listen.
                self.cache.drop_l1_copies(None);
                let listening_in = self.cache.tier().listening_in.as_ref()?;
                listening_in.store(Process::number(), Ordering::Release);
            }
            return None;
        }
        let below = (l1.is_trusted(without_blocking)).then_some(Self { cache: l1, ..self })?;
        let mut found = (below.in_l1(without_blocking)).or_else(|| below.as_l1(without_blocking));
        if let Some(Lookup::Hit(_, hit)) = &mut found {
            hit.depth += 1;
        }
        found
    }

    /// Looks at an L1's own store, which serves only what a hit leaves unchanged.
    fn as_l1(self, without_blocking: bool) -> Option<Lookup> {
        let Self { cache, key, .. } = self;
        let (seen, in_reach) = (cache.epoch(key), !without_blocking || cache.is_in_memory());
        let fetched = in_reach.then(|| cache.tier().fetch(key, ReadAs::Use))?;
        let record = cache.tolerate(Side::Get, key, fetched)??;
        let serves = self.rules.hits_change_nothing(&record.meta)
            && self.is_unchanged_hit(&record, without_blocking);
        serves.then(|| self.unchanged_hit(record, seen))
    }

    /// Whether the record is good, and a hit on it has nothing to write. With `without_blocking`,
    /// false if that cannot be told at once.
    pub(super) fn is_unchanged_hit(self, record: &Record, without_blocking: bool) -> bool {
        !(without_blocking && self.cache.judging_may_block(record))
            && matches!(self.verdict_on(record), Some(Verdict::Good))
            && matches!(self.revision_by_hit(record), Ok(Revision::Keep))
    }

    /// `None` after a fault, which is reported.
    #[inline]
    pub(super) fn verdict_on(self, record: &Record) -> Option<Verdict> {
        let verdict = self.cache.judge(self.key, record, self.query, self.rules);
        self.cache.tolerate(Side::Get, self.key, verdict)
    }

    /// Turns what this tier gave into a hit or a miss. `seen` is the epoch from before the fetch.
    #[inline]
    pub(super) fn settle(self, fetched: Result<Option<Record>>, seen: Epoch) -> Result<Lookup> {
        self.settle_with(fetched, None, None, seen)
    }

    /// The same for one key of a page. With the `others` that the newest entry lists, `fetched` is what has come of
    /// looking behind that. A hit that only has to renew its entry leaves the `renewed` one for the caller to store.
    #[inline]
    pub(super) fn settle_with(
        self,
        fetched: Result<Option<Record>>,
        mut others: Option<Box<Versions>>,
        mut renewed: Option<&mut Option<Record>>,
        seen: Epoch,
    ) -> Result<Lookup> {
        let (mut found, mut start, mut has_looked_behind) = (fetched?, None, others.is_some());
        while let Some(record) = found {
            let (cache, slot) = (self.cache, record.meta.slot);
            let may_hide_own = !std::mem::take(&mut has_looked_behind) && slot == Slot::NEWEST;
            let verdict = cache.judge(self.key, &record, self.query, self.rules)?;
            if may_hide_own && !matches!(verdict, Verdict::Good) {
                start = (record.payload.as_encoded()).map(|it| Over::entry(Some(&it.buffer)));
                (found, others) =
                    cache.look_behind((self.key, &record), self.query, ReadAs::Use)?;
                if found.is_some() {
                    continue;
                }
            }
            let settled = match verdict {
                Verdict::Good => match self.record_hit(&record, renewed.as_deref_mut())? {
                    Some(settled) => settled,
                    None => return Ok(self.unchanged_hit(record, seen)),
                },
                Verdict::Expired => self.pass_over(record)?,
                Verdict::Outdated(reason) => {
                    // The store has just answered, so it may take the invalidation too.
                    matches!(reason, MissReason::InBacklog)
                        .then(|| cache.retry_backlog(self.key, &record));
                    Ok(Lookup::Miss(Miss {
                        is_expired: true,
                        reason: Some(Box::new(reason)),
                        ..Miss::default()
                    }))
                }
            };
            found = match settled {
                Ok(Lookup::Miss(miss)) => {
                    return Ok(Lookup::Miss(Miss {
                        others,
                        start,
                        ..miss
                    }));
                }
                Ok(hit) => return Ok(hit),
                Err(current) if slot == Slot::NEWEST => current,
                // Only the newest entry says what a slot is to hold.
                Err(_) => cache.tier().fetch(self.key, ReadAs::Use)?,
            };
        }
        Ok(Lookup::Miss(Miss::default()))
    }

    /// A hit that has written nothing. `seen` is the epoch from before the fetch.
    #[inline]
    pub(super) fn unchanged_hit(self, mut record: Record, seen: Epoch) -> Lookup {
        let mut hit = Hit::HERE;
        if self.cache.l1_cache().is_some() && self.rules.hits_change_nothing(&record.meta) {
            hit.copy_after = Some(seen);
        }
        record.meta = self.query.shortened(record.meta);
        Lookup::Hit(record, hit)
    }

    /// What one more hit has to write to a good record.
    #[inline]
    fn revision_by_hit(self, record: &Record) -> Result<Revision> {
        let Self { cache, rules, .. } = self;
        if rules.policy.is_none() && rules.hits_change_nothing(&record.meta) {
            return Ok(Revision::Keep);
        }
        let is_worth = |used| cache.is_in_memory() || rules.is_worth_writing(&record.meta, &used);
        match rules.revision_by_hit(self.key, record)? {
            Revision::Retime(used) if !is_worth(used) => Ok(Revision::Keep),
            revision => Ok(revision),
        }
    }

    /// `None` if this hit on a good record has written nothing.
    #[inline]
    fn record_hit(
        self,
        record: &Record,
        renewed: Option<&mut Option<Record>>,
    ) -> Result<Option<Settled>> {
        match self.revision_by_hit(record)? {
            Revision::Keep => Ok(None),
            Revision::Retime(used) if !self.cache.is_in_memory() => {
                if let Some(renewed) =
                    renewed.filter(|_| is_mere_renewal(&used, self.rules) && !used.dirty)
                {
                    *renewed = Some(Record {
                        meta: used,
                        ..record.clone()
                    });
                    return Ok(None);
                }
                let renewal = self.cache.tier().renewals.begin(self.key, used, self.rules);
                renewal.map(|_renewal| self.record_use(record)).transpose()
            }
            _ => self.record_use(record).map(Some),
        }
    }

    fn record_use(self, judged: &Record) -> Result<Settled> {
        // Other hits may have come between. Only what they changed has to be judged again.
        let is_still_good = |current: &&Record| {
            let (meta, payload) = (&current.meta, &current.payload);
            meta.is_of_same_entry(&judged.meta)
                && judged.payload.has_same_inputs_as(payload)
                && self.query.is_alive(meta, self.rules)
                && (payload.policy_data() == judged.payload.policy_data()
                    || self.rules.policy_accepts(self.key, current))
        };
        let mut used = Err(None);
        let stored = self
            .cache
            .modify_in((self.key, judged.meta.slot), self.rules, |current| {
                used = (current.filter(is_still_good).cloned()).ok_or_else(|| current.cloned());
                (used.as_ref()).map_or(Ok(Revision::Keep), |it| self.revision_by_hit(it))
            })?;
        Ok(used.map(|mut record| {
            record.meta = self.query.shortened(record.meta);
            // With no room to record the hit, any other entry is gone. A dirty one stays as it was,
            // and would be served without end.
            match record.meta.dirty && stored != Stored::Done {
                true => Lookup::expired(record, None),
                false => Lookup::Hit(record, Hit::HERE),
            }
        }))
    }

    /// Deals with an expired entry: takes its busy lock, removes it, or leaves it.
    fn pass_over(self, record: Record) -> Result<Settled> {
        let Self { query, rules, .. } = self;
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
        let is_due = now >= rules.discard_at(&stored).max(Versions::of(&record).until());
        if busy.is_some() || (rules.auto_remove_stale && is_due) {
            self.cache
                .modify_in((self.key, stored.slot), rules, |current| {
                    changed = (current.map(|it| it.meta) != Some(stored)).then(|| current.cloned());
                    Ok(match changed {
                        Some(_) => Revision::Keep,
                        None => busy.map_or(Revision::Remove, Revision::Retime),
                    })
                })?;
        }
        Ok(changed.map_or(Ok(Lookup::expired(Record { meta, ..record }, busy)), Err))
    }
}
