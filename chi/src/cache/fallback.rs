//! Purging, sweeping and discarding for a driver that has only the required methods.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use parking_lot::Mutex;

use super::rules::Retention;
use crate::base::{Result, Timestamp};
use crate::driver::{Change, Discarded, Driver, Usage};
use crate::entry::{Meta, stored};

/// More than one, so that sweeping gains on the writes.
const SWEPT_PER_WRITE: usize = 3;

#[derive(Default)]
pub(super) struct Fallback {
    /// The keys that the sweep has yet to visit in this round.
    unswept: Mutex<Vec<Vec<u8>>>,
    /// The longest of any view on the tier, because an entry does not record its own.
    pub(super) retention: Mutex<Retention>,
    /// `Some` once the driver is known to leave discarding to chi.
    recency: OnceLock<Option<Mutex<Recency>>>,
}

/// When this process last used each key. It cannot see other processes' reads.
#[derive(Default)]
struct Recency {
    ticks: HashMap<Vec<u8>, u64>,
    now: u64,
}

impl Fallback {
    pub(super) fn sweep(&self, driver: &dyn Driver, now: Timestamp) -> Result<()> {
        let unswept = (driver.capabilities().lists_keys).then_some(&self.unswept);
        // Whoever has the list is sweeping.
        let Some(mut unswept) = unswept.and_then(Mutex::try_lock) else {
            return Ok(());
        };
        if unswept.is_empty() {
            *unswept = driver.keys()?;
        }
        let rest = unswept.len().saturating_sub(SWEPT_PER_WRITE);
        let batch = unswept.split_off(rest);
        drop(unswept);
        let retention = *self.retention.lock();
        let is_due = |meta: &Meta| now >= retention.end(meta);
        (batch.iter()).try_for_each(|name| remove_if(driver, name, is_due).map(drop))
    }

    pub(super) fn note_use(&self, name: &[u8]) {
        if let Some(Recency { ticks, now }) = self.recency().map(Mutex::lock).as_deref_mut() {
            *now += 1;
            ticks.insert(name.to_vec(), *now);
        }
    }

    /// Notes a write to a tier with limits, which now holds `usage`.
    pub(super) fn note_write(&self, driver: &dyn Driver, name: &[u8], usage: Usage) -> Result<()> {
        if self.recency.get().is_none() {
            let has_own_order = driver.discard_to(Usage::UNLIMITED, None)?.is_some();
            _ = self.recency.set((!has_own_order).then(Mutex::default));
        }
        self.note_use(name);
        let is_bloated = |it: &&Mutex<Recency>| it.lock().ticks.len() as u64 > 2 * usage.entries;
        if let Some(recency) = self.recency().filter(is_bloated) {
            let stored: HashSet<_> = driver.keys()?.into_iter().collect();
            recency.lock().ticks.retain(|name, _| stored.contains(name));
        }
        Ok(())
    }

    pub(super) fn discard_to(
        &self,
        driver: &dyn Driver,
        target: Usage,
        spare: Option<&[u8]>,
        rank: impl Fn(&[u8], &Meta, u64) -> u64,
    ) -> Result<Vec<Discarded>> {
        let mut usage = Usage::default();
        let mut candidates = Vec::new();
        for name in driver.keys()? {
            let Some(bytes) = driver.peek(&name)? else {
                continue;
            };
            let size = (name.len() + bytes.len()) as u64;
            usage = Usage::new(usage.bytes + size, usage.entries + 1);
            // A damaged entry is worth nothing, so it goes first.
            let meta = stored::read_meta(&bytes).ok();
            let last_use = || self.recency()?.lock().ticks.get(&name).copied();
            let place = meta.map(|meta| (rank(&name, &meta, size), last_use(), meta.created_at));
            if Some(&name[..]) != spare && !meta.is_some_and(|meta| meta.dirty) {
                candidates.push((place, name, size));
            }
        }
        candidates.sort();
        let mut discarded = Vec::new();
        for (_, name, size) in candidates {
            if usage.is_within(target) {
                break;
            }
            // The room is free even if another writer got there first.
            usage = Usage::new(usage.bytes - size, usage.entries - 1);
            if remove_if(driver, &name, |_| true)? {
                discarded.push(Discarded::new(name, size));
            }
        }
        Ok(discarded)
    }

    fn recency(&self) -> Option<&Mutex<Recency>> {
        self.recency.get()?.as_ref()
    }
}

pub(super) fn purge(driver: &dyn Driver, now: Timestamp) -> Result<()> {
    let purge = |name: &Vec<u8>| remove_if(driver, name, |meta| meta.is_expired(now)).map(drop);
    driver.keys()?.iter().try_for_each(purge)
}

/// Removes an entry that is damaged, or else clean and doomed. Returns whether it did.
fn remove_if(driver: &dyn Driver, name: &[u8], is_doomed: impl Fn(&Meta) -> bool) -> Result<bool> {
    let mut removed = false;
    driver.update(name, &mut |bytes| {
        let meta = bytes.map(|bytes| stored::read_meta(bytes).ok());
        removed = meta.is_some_and(|meta| meta.is_none_or(|it| !it.dirty && is_doomed(&it)));
        match removed {
            true => Change::Remove,
            false => Change::Keep,
        }
    })?;
    Ok(removed)
}
