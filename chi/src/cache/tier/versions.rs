//! Keeping what other builds have stored under a key.
//!
//! The newest version lies under the key itself, and [lists](Versions) the others. Before another version takes its
//! place, it is copied to a slot, which is a name made from the key.

use std::sync::atomic::Ordering::Relaxed;

use twox_hash::XxHash3_64;

use super::entries::slices;
use super::packing::Outgoing;
use super::witness::{id_of, is_placeholder};
use super::{ReadAs, Tier};
use crate::base::{Error, Result};
use crate::cache::ledger::records::absent_if_damaged;
use crate::cache::{Rules, Version};
use crate::driver::{Change, Driver, Fetched, Hints, Location, Stored, Usage, update_each};
use crate::entry::{Meta, OtherVersion, Record, Slot, Versions};
use crate::inputs::Detail;
use crate::key::Key;

/// What a slot's name has after the key: its hash, the slot, and a hash of all before.
const SUFFIX_LEN: usize = 17;

/// Whether a driver's `name` is that of a slot, and so no key.
pub(super) fn is_slot(name: &[u8]) -> bool {
    let is_sealed = |(rest, seal): (&[u8], &[u8; 8])| hash(rest) == *seal;
    name.len() >= SUFFIX_LEN && name.split_last_chunk().is_some_and(is_sealed)
}

pub(super) fn is_foreign(newest: &Record, asker: &Version) -> bool {
    !is_placeholder(&newest.meta) && !asker.has_made(newest)
}

fn hash(bytes: &[u8]) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(u64::from_le_bytes(*b"versions"), bytes).to_le_bytes()
}

impl Tier {
    /// A name that starts as `key` does, so that a clear reaches it, and is no longer than a key may be.
    fn name_beside(&self, key: &Key, seed: &[u8], slot: Slot) -> Vec<u8> {
        let mut name = key.to_bytes();
        let digest = hash(&[&name, seed].concat());
        let most = self.key_rules.max_length.unwrap_or(usize::MAX);
        name.truncate(most.saturating_sub(SUFFIX_LEN));
        name.extend(digest.into_iter().chain([slot.0]));
        name.extend(hash(&name));
        name
    }

    pub(super) fn name_of(&self, key: &Key, slot: Slot) -> Vec<u8> {
        match slot {
            Slot::NEWEST => key.to_bytes(),
            slot => self.name_beside(key, &[], slot),
        }
    }

    /// What one `version` leases while another has the key's own lease.
    pub(crate) fn name_of_lease(&self, key: &Key, version: u16) -> Vec<u8> {
        self.name_beside(key, &version.to_le_bytes(), Slot::NEWEST)
    }

    /// One answer for each, which is `None` if the slot has lost that entry.
    pub(crate) fn fetch_listed(
        &self,
        listed: &[(&Key, OtherVersion)],
        how: ReadAs,
    ) -> Vec<Result<Option<Record>>> {
        let driver = match self.store.driver() {
            Ok(Some(driver)) => driver,
            none => return vec![none.map(|_| None); listed.len()],
        };
        self.has_met_versions.store(true, Relaxed);
        let names = Vec::from_iter(listed.iter().map(|(key, it)| self.name_of(key, it.slot)));
        let unpack = |((_, it), bytes): (&(_, OtherVersion), Fetched)| {
            self.slots.fetch_max(it.slot.0, Relaxed);
            let mut record = absent_if_damaged(bytes.and_then(|bytes| self.unpack(bytes)))?;
            (record.iter_mut()).for_each(|record| record.meta.slot = it.slot);
            Ok(record.filter(|record| id_of(record) == it.id))
        };
        let found = self.fetch_all(driver, &slices(&names), how);
        listed.iter().zip(found).map(unpack).collect()
    }

    /// Looks behind each key's newest entry, if another version has made that, for one that the asker's has made.
    /// Gives the place of each key that had a slot to read, with its answer, in any order.
    pub(crate) fn own_older<'a>(
        &self,
        newest: impl IntoIterator<Item = Option<(&'a Key, &'a Record, &'a Version)>>,
        how: ReadAs,
    ) -> Vec<(usize, Result<Option<Record>>)> {
        let candidates = |(at, it): (usize, Option<(&'a Key, &Record, &'a Version)>)| {
            let (key, newest, asker) = it?;
            let Versions(mut left) = Versions::of(newest);
            left.retain(|it| !it.is_pending() && asker.may_have_made(it.fingerprint));
            (!left.is_empty() && is_foreign(newest, asker)).then_some((at, key, asker, left))
        };
        let mut open = Vec::from_iter(newest.into_iter().enumerate().filter_map(candidates));
        let mut answers = Vec::with_capacity(open.len());
        while !open.is_empty() {
            let next = open
                .iter_mut()
                .map(|(_, key, _, left)| (*key, left.remove(0)));
            let mut found = self.fetch_listed(&Vec::from_iter(next), how).into_iter();
            open.retain(|(at, _, asker, left)| {
                let found = found.next().unwrap_or(Ok(None));
                let own = found.map(|it| it.filter(|it| asker.has_made(it)));
                let goes_on = matches!(own, Ok(None)) && !left.is_empty();
                answers.extend((!goes_on).then_some((*at, own)));
                goes_on
            });
        }
        answers
    }

    /// Copies each `old` entry to its slot, and gives whether it did. One is not worth an eviction, nor the loss
    /// of the bytes that are to follow it.
    pub(super) fn keep_in_slots<'a>(
        &self,
        driver: &dyn Driver,
        old: impl Iterator<Item = (&'a Key, &'a Record, u64)>,
        rules: &Rules,
    ) -> Vec<bool> {
        let (limits, mut added) = (self.sizing.limits(), Usage::default());
        let log = |error: Error| self.log_passing("an old version could not be kept", &error);
        let mut pack = |(key, record, new): (_, _, u64)| {
            self.has_met_versions.store(true, Relaxed);
            let entry = self.pack((key, record), &Versions::default(), rules, Detail::Exact)?;
            if !limits.is_limited() {
                return Ok(Some(entry));
            }
            driver.remove(&entry.name)?;
            added = Usage::new(added.bytes + new + SUFFIX_LEN as u64, added.entries + 1);
            let Usage { bytes, entries } = driver.usage()?;
            let after = Usage::new(bytes + added.bytes, entries + added.entries);
            Ok(after.is_within(limits.max).then_some(entry))
        };
        let copies = Vec::from_iter(old.map(|it| pack(it).map_err(log).ok().flatten()));
        let writes = Vec::from_iter(copies.iter().flatten().map(Outgoing::as_write));
        let answers = (!writes.is_empty()).then(|| driver.store_if(&writes));
        let mut answers = answers.into_iter().flatten();
        let mut is_done =
            || answers.next().map(|it| it.map_err(log)) == Some(Ok(Some(Stored::Done)));
        copies.iter().map(|it| it.is_some() && is_done()).collect()
    }

    /// How many versions a key keeps under these `rules`.
    pub(crate) fn versions_kept(&self, rules: &Rules) -> usize {
        match self.abilities.may_be_shared() {
            true => rules.keep_versions.unwrap_or(2),
            false => 1,
        }
    }

    /// Notes that a function keeps versions here, so that a removal frees their slots.
    pub(crate) fn expect_versions(&self, rules: &Rules) {
        (self.slots).fetch_max(self.versions_kept(rules) as u8 - 1, Relaxed);
    }

    /// The slots that this program's functions may use, or that it has seen in use.
    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (1..=self.slots.load(Relaxed)).map(Slot)
    }

    /// Frees the slots of keys whose newest entries have been replaced by ones that list none.
    pub(crate) fn free_slots<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) {
        let slots = (keys.into_iter()).flat_map(|key| self.slots().map(move |slot| (key, slot)));
        if let Some(driver) = self.store.opened() {
            self.remove_slots(driver, slots);
        }
    }

    /// On a server that would double the round trips of a `set`, so there it waits for a sign of versions.
    pub(crate) fn free_slots_if_likely<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) {
        if self.abilities.location != Location::Server || self.has_met_versions.load(Relaxed) {
            self.free_slots(keys);
        }
    }

    /// Has each key's newest entry stay for an `older` one whose life a hit has lengthened. It asks for twice as long,
    /// so that this seldom has to write.
    pub(crate) fn prolong(&self, older: &[(&Key, Meta)], rules: &Rules) {
        let prolong = |at: usize, newest: Option<Record>| {
            let (slot, end) = (older[at].1.slot, self.discard_at(&older[at].1, rules));
            let mut others = Versions::of(newest.as_ref()?);
            let listed = (others.0.iter_mut()).find(|it| it.slot == slot && it.until < end)?;
            listed.until = end.plus(end.since(rules.clock.now()));
            Some((newest?, others))
        };
        let keys = Vec::from_iter(older.iter().map(|it| it.0));
        if let Err(error) = Result::<()>::from_iter(self.relist((&keys, true), rules, prolong)) {
            self.log_passing("an old version could not be prolonged", &error);
        }
    }

    /// Drops the `old` entry, wherever it is by now, and leaves those of other versions. Gives false if there are none.
    pub(crate) fn drop_version(&self, key: &Key, old: &Meta, rules: &Rules) -> Result<bool> {
        let mut has_others = false;
        let change = |_, newest: Option<Record>| {
            let mut others = newest.as_ref().map(Versions::of).unwrap_or_default();
            has_others = !others.is_empty();
            let mut newest = newest.filter(|_| has_others)?;
            let slot = Slot::NEWEST;
            if newest.meta.is_of_same_entry(&Meta { slot, ..*old }) {
                // It has to go on listing them, so it becomes a spent entry that is no function's.
                (newest.meta.fingerprint, newest.meta.uses_left) = (0, Some(0));
            } else {
                let is_old = |it: &OtherVersion| it.fingerprint == old.fingerprint;
                (others.0)
                    .retain(|it| !is_old(it) || (old.slot != Slot::NEWEST && it.slot != old.slot));
            }
            Some((newest, others))
        };
        (self.relist((&[key], false), rules, change)).swap_remove(0)?;
        Ok(has_others)
    }

    /// What stays in a slot that is not listed only takes room, and is the first to be evicted.
    pub(super) fn remove_slots<'a>(
        &self,
        driver: &dyn Driver,
        slots: impl Iterator<Item = (&'a Key, Slot)>,
    ) {
        let names = Vec::from_iter(slots.map(|(key, slot)| self.name_of(key, slot)));
        if let Some(Err(error)) = (!names.is_empty()).then(|| driver.remove_many(&slices(&names))) {
            self.log_passing("an old version could not be removed", &error);
        }
    }

    /// Empties every slot. The lists stay, since to rewrite an entry would count as a use of it.
    pub(crate) fn purge_old_versions(&self) -> Result<()> {
        let Some(driver) = self.store.driver()? else {
            return Ok(());
        };
        let names = self.names(driver)?;
        (names.iter().filter(|it| is_slot(it))).try_for_each(|name| driver.remove(name))
    }

    /// Shows `change` the place and the newest entry of each key, even a placeholder, and stores the entry and the list
    /// that it gives. L1s hear of that unless it `is_quiet`. One answer for each, of a page at most.
    pub(super) fn relist(
        &self,
        (keys, is_quiet): (&[&Key], bool),
        rules: &Rules,
        mut change: impl FnMut(usize, Option<Record>) -> Option<(Record, Versions)>,
    ) -> Vec<Result<()>> {
        let driver = match self.store.driver() {
            Ok(Some(driver)) => driver,
            none => return vec![none.map(drop); keys.len()],
        };
        let names = Vec::from_iter(keys.iter().map(|it| it.to_bytes()));
        let mut faults = vec![Ok(()); keys.len()];
        let outcomes = update_each(driver, &slices(&names), &mut |at, found| {
            let found = found.and_then(|it| self.read_any(it.to_vec()));
            let Some((record, versions)) = change(at, found) else {
                return Change::Keep;
            };
            // A placeholder that is stored already, and lists nobody, is being withdrawn.
            let is_stored = record.payload.as_encoded().is_some_and(|it| it.start > 0);
            if is_placeholder(&record.meta) && versions.is_empty() && is_stored {
                return Change::Remove;
            }
            match self.pack((keys[at], &record), &versions, rules, Detail::Exact) {
                Ok(mut entry) => Change::Put(
                    entry.take_bytes(),
                    Hints {
                        is_quiet,
                        ..entry.hints
                    },
                ),
                Err(error) => (faults[at] = Err(error), Change::Keep).1,
            }
        });
        (outcomes.into_iter().zip(faults))
            .map(|(outcome, fault)| outcome.and(fault))
            .collect()
    }

    fn log_passing(&self, what: &str, error: &Error) {
        (self.events.cache()).inspect(|it| it.log_passing(what, error));
    }
}
