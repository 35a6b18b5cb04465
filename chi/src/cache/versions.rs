//! Which of a key's entries is this build's own, and what a build does with the others.

use std::sync::Arc;

use super::tier::ReadAs;
use super::{Cache, Fetch, Query, Rules, Side};
use crate::base::Result;
use crate::entry::{Entry, Meta, Record, Slot, Versions};
use crate::inputs::{Inputs, MissReason, SourceDigest};
use crate::key::Key;
use crate::program;

/// The bits of a fingerprint that watched paths leave alone.
const OF_CODE: u64 = 0xfff << 52;

/// What a build and a call decide about the entry that they want.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) fingerprint: u64,
    /// A hash of the attribute's `tags`, or 0.
    tags: u64,
    /// Boxed, since every call outside memory carries a version.
    watched: Option<Box<Watched>>,
    /// What the function can reach, if the call follows that.
    pub(crate) source: Option<Arc<SourceDigest>>,
    /// Entries that have been found to hold a result of another shape.
    pub(crate) unreadable: Option<Arc<Vec<Meta>>>,
}

#[derive(Clone, Copy)]
struct Watched {
    /// Of the paths alone.
    digest: u64,
    /// The fingerprint that format 3 gave the entry, which is as good.
    former_fingerprint: u64,
}

impl Version {
    #[inline]
    pub(crate) fn new(fingerprint: u64, tags: u64) -> Self {
        Self {
            fingerprint,
            tags,
            watched: None,
            source: None,
            unreadable: None,
        }
    }

    /// Takes in the `states` of the watched paths. The fingerprint keeps some bits of the function's own, which
    /// tell a changed path from an edit.
    pub(crate) fn watch(&mut self, states: &[u64]) {
        let fold = |seed| {
            let hash = twox_hash::XxHash3_64::oneshot_with_seed;
            (states.iter()).fold(seed, |so_far, state| hash(so_far, &state.to_le_bytes()))
        };
        let (digest, former_fingerprint) = (fold(0), fold(self.fingerprint));
        self.fingerprint = self.fingerprint & OF_CODE | former_fingerprint & !OF_CODE;
        self.watched = Some(Box::new(Watched {
            digest,
            former_fingerprint,
        }));
    }

    /// The digest for an entry's receipt.
    pub(crate) fn declared(&self) -> Option<u64> {
        Some(self.tags ^ self.watched.as_ref().map_or(0, |it| it.digest)).filter(|&it| it != 0)
    }

    /// Whether another version's entry is known to have been made with the same `tags` and watched paths.
    fn declares_as(&self, meta: &Meta) -> bool {
        self.has_fingerprint(meta.fingerprint) || meta.receipt.has_declared(self.declared())
    }

    /// The same in each process of one build, and seldom in two builds.
    pub(crate) fn mark(&self) -> u16 {
        ((self.fingerprint ^ self.source.as_ref().map_or(0, |it| it.whole)) >> 52) as u16
    }

    #[inline]
    fn has_fingerprint(&self, fingerprint: u64) -> bool {
        fingerprint == self.fingerprint
            || self
                .watched
                .as_ref()
                .is_some_and(|it| it.former_fingerprint == fingerprint)
    }

    /// Whether this version may have made an entry with that `fingerprint`, whatever the watched paths were then.
    pub(super) fn may_have_made(&self, fingerprint: u64) -> bool {
        self.has_fingerprint(fingerprint)
            || (self.watched.is_some() && (self.fingerprint ^ fingerprint) & OF_CODE == 0)
    }

    /// Why the record is not the one that is wanted, leaving aside the code of its callees.
    #[inline]
    pub(super) fn mismatch(&self, record: &Record) -> Option<MissReason> {
        let is_plain = self.source.is_none() && self.unreadable.is_none();
        match self.has_fingerprint(record.meta.fingerprint) {
            true if is_plain => None,
            true => self.edit(record),
            false => self
                .edit(record)
                .or(Some(MissReason::Watched(record.meta.created_at))),
        }
    }

    /// What shows that another build has made the record.
    fn edit(&self, Record { meta, payload, .. }: &Record) -> Option<MissReason> {
        let has_same_code = self.has_fingerprint(meta.fingerprint)
            || (self.may_have_made(meta.fingerprint)
                && !meta.receipt.has_declared(self.declared()));
        if !has_same_code {
            return Some(MissReason::Edited);
        }
        let tracked = payload.inputs().filter(|it| it.has_calls);
        if let Some((own, theirs)) = self.source.as_ref().zip(tracked.map(|it| &it.source)) {
            if theirs.as_ref().is_none_or(|it| it.whole != own.whole) {
                return Some(MissReason::Source(theirs.clone()));
            }
        }
        let mut unreadable = self.unreadable.iter().flat_map(|all| all.iter());
        (unreadable.any(|it| it.is_of_same_entry(meta))).then_some(MissReason::OtherShape)
    }

    /// Whether this version has made the record, good or not.
    pub(super) fn has_made(&self, record: &Record) -> bool {
        let stored = record.payload.inputs().filter(|it| !it.is_vouched());
        self.edit(record).is_none() && stored.and_then(|it| program::edited_function(it)).is_none()
    }
}

impl Cache {
    /// The older entry that the asker's version has made, unless that has made the `newest`. And what the newest
    /// lists, unless it is that version's and has the key to itself.
    pub(super) fn look_behind(
        &self,
        (key, newest): (&Key, &Record),
        query: &Query,
        read_as: ReadAs,
    ) -> Result<(Option<Record>, Option<Box<Versions>>)> {
        let Some(version) = &query.version else {
            return Ok((None, None));
        };
        let others = Versions::of(newest);
        let mut older = self
            .tier()
            .own_older([Some((key, newest, version))], read_as);
        let older = older.pop().map_or(Ok(None), |it| it.1)?;
        let is_alone = others.is_empty() && version.has_made(newest);
        Ok((older, (!is_alone).then(|| Box::new(others))))
    }

    /// Like [`peek`](Self::peek), but for the entry of the asker's version if the key has one.
    pub(crate) fn peek_own(&self, key: &Key, query: &Query) -> Result<Option<Record>> {
        self.own_in(key, query, None)
    }

    /// The same, if the key has been fetched already.
    pub(crate) fn own_in(
        &self,
        key: &Key,
        query: &Query,
        fetch: Option<Fetch>,
    ) -> Result<Option<Record>> {
        let newest = fetch.map_or_else(
            || self.peek(key),
            |it| self.damage_is_absence(key, it.found),
        );
        let Some(newest) = newest? else {
            return Ok(None);
        };
        let (older, _) = self.look_behind((key, &newest), query, ReadAs::Peek)?;
        Ok(older.or(Some(newest)))
    }

    /// The key's newest entry, made out as the asker's own, if another version has made it, or this one without
    /// `track`, and all else about it holds.
    pub(crate) fn adopt(&self, key: &Key, query: &Query, rules: &Rules) -> Result<Option<Record>> {
        let Some((version, mut record)) = query.version.as_ref().zip(self.peek_own(key, query)?)
        else {
            return Ok(None);
        };
        let has_calls = record.payload.inputs().is_some_and(|it| it.has_calls);
        let is_own = version.has_made(&record) && (has_calls || !query.needs_calls);
        if is_own || record.meta.fingerprint == 0 || !version.declares_as(&record.meta) {
            return Ok(None);
        }
        let (meta, most_uses) = (&mut record.meta, rules.lifetime.num_uses);
        meta.uses_left = most_uses.map(|most| meta.uses_left.map_or(most, |left| left.min(most)));
        (meta.fingerprint, meta.slot) = (version.fingerprint, Slot::NEWEST);
        let inputs = record.payload.inputs().map(Arc::as_ref);
        let tracks = query.needs_calls.then(|| version.source.clone());
        let inputs = Inputs::adopted(inputs, tracks, program::code_of);
        record.payload = record.payload.made_from(inputs);
        let is_good = self.why_outdated(None, &record, query, rules)?.is_none()
            && !self.tier().owes_removal_of(key)
            && query.is_in_time(key, &record, rules);
        Ok(is_good.then_some(record))
    }

    /// Frees the room of the versions that a write has dropped.
    pub(crate) fn free_old_versions(&self, keys: &[Key]) {
        self.tier().free_slots(keys);
    }

    /// Whether a key can have entries of several versions.
    pub(crate) fn keeps_versions(&self, rules: &Rules) -> bool {
        self.tier().versions_kept(rules) > 1
    }
}

/// # Versions
///
/// Outside the process, a cached function's key keeps the results of several builds: see
/// [`keep_versions`](crate::CacheBuilder::keep_versions). All other calls of a cache see only the newest.
impl Cache {
    /// The entries that `key` has besides its newest, the most recently stored first.
    pub fn get_old_versions(&self, key: impl serde::Serialize) -> Result<Vec<Entry>> {
        let (key, rules) = (self.key(Side::Get, key)?, self.rules());
        let newest = self.get_result(&key, self.peek(&key))?;
        let others = newest.as_ref().map(Versions::of).unwrap_or_default();
        // One at a time, so that none counts as used.
        let fetch = |&listed| {
            let mut found = self.tier().fetch_listed(&[(&key, listed)], ReadAs::Peek);
            found.pop()?.transpose()
        };
        let entry = |record| rules.entry(&key, record, rules.clock.now());
        let entries = others.stored().filter_map(fetch).map(|it| it.map(entry));
        self.get_result(&key, entries.collect())
    }

    /// Removes all entries but the newest of each key.
    pub fn purge_old_versions(&self) -> Result<()> {
        self.counted(Side::Set, self.tier().purge_old_versions())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::base::Timestamp;
    use crate::entry::Receipt;

    #[test]
    fn an_entry_is_adopted_only_under_the_tags_that_it_was_made_with() {
        let made = |receipt| Meta {
            receipt,
            fingerprint: 1,
            ..Meta::new(Timestamp(0))
        };
        let made_with = |tags| {
            made(Receipt::new(
                Duration::from_secs(1),
                Version::new(1, tags).declared(),
            ))
        };
        for (entry, adopters) in [
            (made_with(0), [true, false, false]),
            (made_with(7), [false, true, false]),
            (made(Receipt::NONE), [true, false, false]),
        ] {
            assert_eq!(
                [0, 7, 8].map(|tags| Version::new(2, tags).declares_as(&entry)),
                adopters
            );
        }
    }

    #[test]
    fn an_entry_of_format_3_with_a_watched_path_is_still_a_hit() {
        let (own, state) = (u64::MAX, 7u64);
        let folded = twox_hash::XxHash3_64::oneshot_with_seed(own, &state.to_le_bytes());
        let mut version = Version::new(own, 0);
        version.watch(&[state]);
        let found = [folded, folded | OF_CODE, own].map(|it| version.has_fingerprint(it));
        assert_eq!(found, [true, true, false]);
    }
}
