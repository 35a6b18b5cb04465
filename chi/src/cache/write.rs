//! Writing through the tiers: the cache's own store first, and then its subcaches.

use std::slice;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::epochs::Epoch;
use super::tier::{Permit, Put, ReadAs};
use super::{Cache, KeyRun, Revision, Rules, Side};
use crate::base::{Error, ErrorKind, Mode, Result, callbacks::postponed_during};
use crate::driver::Stored;
use crate::entry::{Meta, Record, Slot};
use crate::flight::{Role, Runner};
use crate::inputs::Inputs;
use crate::key::Key;

impl Cache {
    /// Stores a value that the caller gave. It is newer than any that is being computed.
    pub(crate) fn overwrite(&self, key: &Key, record: &Record, rules: &Rules) -> Result<()> {
        self.retry_for_entry(key, record);
        (self.supersede(key, record, Ok(Permit::Nothing), rules)).map(drop)
    }

    /// Gives whether the value has been stored.
    pub(super) fn supersede(
        &self,
        key: &Key,
        record: &Record,
        permit: Result<Permit>,
        rules: &Rules,
    ) -> Result<bool> {
        self.flights().superseding([key], || {
            let stamped = (self.stamp_or_drop(key, record)?).map(|it| record.with_inputs(it));
            let stored = self.write(key, stamped.as_ref().unwrap_or(record), permit, rules)?;
            self.tier().free_slots_if_likely([key]);
            expect_room(stored)
        })
    }

    /// If the store fails, no subcache keeps the value that was to be replaced.
    fn stamp_or_drop(&self, key: &Key, record: &Record) -> Result<Option<Arc<Inputs>>> {
        (self.stamp_given(record)).inspect_err(|_| self.drop_copies(key, self.subcaches()))
    }

    pub(super) fn overwrite_many(&self, items: &mut [(Key, Record)], rules: &Rules) -> Result<()> {
        items
            .iter()
            .for_each(|(key, record)| self.retry_for_entry(key, record));
        // They were given with one set of options, so one reading of the counter serves all.
        let stamp = |(key, first): &(Key, Record)| self.stamp_or_drop(key, first);
        let stamped = items.first().map_or(Ok(None), stamp)?;
        for (_, record) in items.iter_mut() {
            record.payload = record.payload.clone().made_from(stamped.clone());
        }
        (self.flights()).superseding(items.iter().map(|it| &it.0), || {
            self.write_many(items, rules)
        })
    }

    fn write_many(&self, items: &[(Key, Record)], rules: &Rules) -> Result<()> {
        let epochs = self.epochs_of_writes(items.iter().map(|(key, _)| key));
        let puts = (items.iter()).map(|(key, record)| Put::new(key, record, Permit::Nothing));
        let outcomes = self.tier().put_all(&Vec::from_iter(puts), rules);
        let is_stored = |at: usize| matches!(outcomes[at], Ok(Stored::Done));
        for (at, ((key, record), seen)) in items.iter().zip(epochs).enumerate() {
            self.log_set(key, record, is_stored(at));
            self.pass_on(key, is_stored(at).then_some(record), seen, rules);
        }
        let stored = (0..items.len()).filter(|&at| is_stored(at));
        (self.tier()).free_slots_if_likely(stored.map(|at| &items[at].0));
        (outcomes.into_iter()).try_for_each(|stored| expect_room(stored?).map(drop))
    }

    /// Ends a run that was to replace its key's value. If it has been revoked, the revoker may not
    /// have got to the old value yet, and the run's caller must not be served that again.
    pub(crate) fn drop_replaced(&self, run: &KeyRun) -> Result<()> {
        if run.is_revoked() {
            self.drop_unless_superseded(run, None)
        } else {
            Ok(())
        }
    }

    /// Removes the run's entry, or only an `old` one, unless it is a value which was given during the run. If the store
    /// fails, that is tried again.
    pub(crate) fn drop_unless_superseded(&self, run: &KeyRun, old: Option<Meta>) -> Result<()> {
        let (key, rules) = (run.key(), self.rules());
        let is_later = |it: &Record| old.is_some_and(|old| it.meta.created_at != old.created_at);
        let decide = |current: Option<&Record>| match current.is_some_and(is_later) {
            true => Ok(Revision::Keep),
            false => Ok(Revision::Remove),
        };
        let remove = || match old.filter(|_| self.keeps_versions(&rules)) {
            Some(old) if self.tier().drop_version(key, &old, &rules)? => {
                self.drop_copies(key, self.subcaches());
                Ok(())
            }
            _ => self.modify(key, &rules, decide).map(drop),
        };
        let removed = run.unless_superseded(remove).transpose();
        let owe = |_: &Error| self.owe_removal_of(run.key());
        self.set_result(run.key(), removed.map(drop).inspect_err(owe))
    }

    /// Runs `write`, which changes `key`, where it cannot hold up an executor. The caller may be
    /// gone before it runs, so once a later change of the key has, `otherwise` runs in its place.
    pub(crate) async fn offload_write<R: Send + 'static>(
        &self,
        key: &Key,
        caller: Mode,
        write: impl FnOnce(&Self, &Key) -> R + Send + 'static,
        otherwise: fn(&Self, &KeyRun) -> R,
    ) -> R {
        match self.mode_for(caller) {
            Mode::Inline => write(self, key),
            Mode::Offloaded => self.write_in_run(key, caller, write, otherwise).await,
        }
    }

    /// The same, and a removal in this process comes wholly before `write` or after it.
    pub(crate) async fn write_in_run<R: Send + 'static>(
        &self,
        key: &Key,
        caller: Mode,
        write: impl FnOnce(&Self, &Key) -> R + Send + 'static,
        otherwise: fn(&Self, &KeyRun) -> R,
    ) -> R {
        let run = self.flights().start(key, Role::Write, Runner::of(caller));
        let cache = self.clone();
        let write = move || {
            let written = run.commit(|| write(&cache, run.key()));
            written.unwrap_or_else(|| otherwise(&cache, &run))
        };
        self.run_blocking(caller, write).await
    }

    /// Writes a value of the caller's or a parent cache's. If the store fails, no tier keeps it.
    fn write(
        &self,
        key: &Key,
        record: &Record,
        permit: Result<Permit>,
        rules: &Rules,
    ) -> Result<Stored> {
        let seen = self.epoch(key);
        let stored =
            permit.and_then(|permit| self.tier().put(Put::new(key, record, permit), rules));
        let is_stored = matches!(stored, Ok(Stored::Done));
        self.log_set(key, record, is_stored);
        self.pass_on(key, is_stored.then_some(record), seen, rules);
        stored
    }

    /// Shows `decide` the entry and applies its answer atomically. It may be asked again after a
    /// conflict, and runs under the store's lock.
    pub(crate) fn modify(
        &self,
        key: &Key,
        rules: &Rules,
        decide: impl FnMut(Option<&Record>) -> Result<Revision>,
    ) -> Result<Stored> {
        self.modify_in((key, Slot::NEWEST), rules, decide)
    }

    /// The same for any of the key's entries.
    pub(super) fn modify_in(
        &self,
        (key, slot): (&Key, Slot),
        rules: &Rules,
        mut decide: impl FnMut(Option<&Record>) -> Result<Revision>,
    ) -> Result<Stored> {
        let seen = self.epoch(key);
        // `Some` if the entry changed, with what it became.
        let mut changed = None;
        let stored = self.tier().update((key, slot), rules, &mut |current| {
            changed = None;
            let revision = decide(current)?;
            changed = match &revision {
                Revision::Keep => None,
                Revision::Put(record) | Revision::Annotate(record) => Some(Some(record.clone())),
                &Revision::Retime(meta) => Some(current.cloned().map(|it| Record { meta, ..it })),
                Revision::Remove => Some(None),
            };
            Ok(revision)
        });
        if let Some(record) = changed {
            let is_applied = matches!(stored, Ok(Stored::Done));
            if let Some(older) = record
                .as_ref()
                .filter(|_| is_applied && slot != Slot::NEWEST)
            {
                self.tier().prolong(&[(key, older.meta)], rules);
            }
            self.pass_on(key, record.as_ref().filter(|_| is_applied), seen, rules);
        }
        stored
    }

    /// Removes the keys from every tier. The subcaches drop them even if this one fails.
    pub(crate) fn remove_keys(&self, keys: &[Key]) -> Result<()> {
        keys.iter().for_each(|key| self.flights().revoke(key));
        let removed = self.tier().remove(keys);
        (keys.iter()).for_each(|key| self.drop_copies(key, self.subcaches()));
        removed
    }

    /// Removes the keys that start with `prefix` from every tier.
    pub(crate) fn clear_prefix(&self, prefix: &[u8]) -> Result<()> {
        self.flights().while_clearing(prefix, || {
            let cleared = self.tier().clear(prefix);
            self.clear_copies(prefix, self.subcaches());
            cleared
        })
    }

    /// Drops the L1's copy of `key`, or with `None` all its copies.
    pub(crate) fn drop_l1_copies(&self, key: Option<&Key>) {
        match key {
            Some(key) => self.drop_copies(key, self.l1_cache().into_iter()),
            None => self.clear_copies(&[], self.l1_cache().into_iter()),
        }
    }

    pub(super) fn drop_copies<'a>(&self, key: &Key, subcaches: impl Iterator<Item = &'a Self>) {
        let drop_each = |_| subcaches.for_each(|subcache| subcache.follow(key, None));
        self.after_write(key, drop_each);
    }

    pub(super) fn clear_copies<'a>(
        &self,
        prefix: &[u8],
        subcaches: impl Iterator<Item = &'a Self>,
    ) {
        self.tier().epochs.iter().for_each(|it| it.after_clear());
        for subcache in subcaches {
            if let Err(error) = subcache.clear_prefix(prefix) {
                subcache.handle(Side::Set, subcache.failed_removal(None, error));
            }
        }
    }

    /// Brings the subcaches in line with a write that began in the epoch `seen`.
    pub(super) fn pass_on(&self, key: &Key, written: Option<&Record>, seen: Epoch, rules: &Rules) {
        self.after_write(key, |epoch| {
            // Two writes may reach the subcaches in the opposite order to the store. Then only
            // the store knows which was last.
            let latest = match epoch == seen {
                true => written.cloned(),
                false => self.tier().fetch(key, ReadAs::Peek).ok().flatten(),
            };
            let suits_l1 = |record: &&Record| rules.hits_change_nothing(&record.meta);
            if let Some(l1) = self.l1_cache() {
                l1.follow(key, latest.as_ref().filter(suits_l1));
            }
            if let Some(mirror) = self.mirror_cache() {
                mirror.follow(key, latest.as_ref());
            }
        });
    }

    pub(super) fn after_write(&self, key: &Key, pass_on: impl FnOnce(Epoch)) {
        if let Some(epochs) = &self.tier().epochs {
            postponed_during(|| epochs.after_write(key, pass_on));
        }
    }

    /// As a subcache: takes a copy of `record`, or else makes sure to hold nothing older.
    pub(super) fn follow(&self, key: &Key, record: Option<&Record>) {
        let copy = |record| {
            let Some(mut copy) = self.stamp_copy(record)? else {
                return Ok(false);
            };
            if let Some(took) = copy.meta.receipt.took().filter(|_| self.is_in_memory()) {
                (self.parent_cache()).inspect(|it| it.tier().tally.note_copy(took));
            }
            // Only the original is owed to the write-back source.
            (copy.meta.dirty, copy.meta.slot) = (false, Slot::NEWEST);
            (self.write(key, &copy, Ok(Permit::Nothing), &self.rules())).map(|_| true)
        };
        let is_copied = self.tolerate(Side::Set, key, record.map_or(Ok(false), copy));
        if is_copied == Some(true) {
            return;
        }
        match self.remove_keys(slice::from_ref(key)) {
            Ok(()) => {}
            // The failed write has told of this fault.
            Err(_) if is_copied.is_none() => self.distrust(),
            Err(error) => self.handle(Side::Set, self.failed_removal(Some(key), error)),
        }
    }

    /// Counts the fault of a removal. An L1 that has had one is not read until it has been emptied.
    fn failed_removal(&self, key: Option<&Key>, error: Error) -> Error {
        self.distrust();
        self.fault(Side::Set, key, error)
    }

    fn distrust(&self) {
        self.tier().failed_removals.fetch_add(1, Ordering::SeqCst);
    }

    /// The epoch in which each of these writes is passed on, if no other write comes between.
    pub(super) fn epochs_of_writes<'a, K: Iterator<Item = &'a Key>>(
        &self,
        keys: K,
    ) -> impl Iterator<Item = Epoch> + use<K> {
        let epochs = self.tier().epochs.as_ref().map(|it| it.of_batch(keys));
        (epochs.into_iter().flatten()).chain(std::iter::repeat(Epoch::default()))
    }

    pub(super) fn epoch(&self, key: &Key) -> Epoch {
        (self.tier().epochs.as_ref()).map_or_else(Epoch::default, |epochs| epochs.epoch(key))
    }
}

/// Whether a write was applied. A store with no room for want of a flush is a fault.
pub(crate) fn expect_room(stored: Stored) -> Result<bool> {
    let message = "the store is full of entries that await write-back";
    match stored {
        Stored::Blocked(_) => Err(Error::new(ErrorKind::Store, message)),
        stored => Ok(stored == Stored::Done),
    }
}
