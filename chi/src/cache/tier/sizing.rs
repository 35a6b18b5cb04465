//! A tier's size limits, and the order in which its entries make room.

use std::sync::Arc;

use parking_lot::RwLock;

use super::Tier;
use crate::base::{Meta, Result};
use crate::cache::callbacks;
use crate::cache::counters::Counter;
use crate::cache::store::Store;
use crate::driver::{Discarded, Driver, Hints, Limits, Usage};
use crate::key::Key;
use crate::options::{Candidate, DiscardPolicy, Eviction, EvictionHandler, Plan};

pub(in crate::cache) struct Sizing {
    limits: RwLock<Limits>,
    order: DiscardOrder,
    on_evict: Option<EvictionHandler>,
    /// Each entry has size 1, because `raw_memory` does not look into its values.
    pub(super) counts_entries: bool,
}

enum DiscardOrder {
    /// `"lru"`, and `"arbitrary"` too: it promises nothing, and no order is cheaper to keep.
    Recency,
    NearestExpiry,
    Custom(Arc<dyn DiscardPolicy>),
}

impl Sizing {
    pub(super) fn new(plan: &Plan, store: &Store) -> Self {
        let options = &plan.options;
        let limit = |name| options.number(name).unwrap_or(u64::MAX);
        let usual_factor = if matches!(store, Store::Local(_)) {
            1.0
        } else {
            0.8
        };
        let limits = Limits {
            max: Usage::new(limit("max_size"), limit("max_entries")),
            reduction_factor: options
                .float("max_size_reduction_factor")
                .unwrap_or(usual_factor),
        };
        // A `global` cache that sets no limit leaves the other handles' in force.
        if let (Store::Local(local), true) = (store, plan.is_size_aware()) {
            local.memory.set_limits(limits, true);
        }
        let order = match (
            options.discard_policy("discard_policy"),
            options.text("discard_policy"),
        ) {
            (Some(policy), _) => DiscardOrder::Custom(policy),
            (None, Some("nearest_expiry")) => DiscardOrder::NearestExpiry,
            (None, _) => DiscardOrder::Recency,
        };
        Self {
            limits: RwLock::new(limits),
            order,
            on_evict: options.eviction_handler("on_evict"),
            counts_entries: plan.driver.name() == "raw_memory",
        }
    }

    pub(in crate::cache) fn limits(&self) -> Limits {
        *self.limits.read()
    }

    pub(super) fn rank(&self, key: &Key, meta: &Meta, size: u64) -> u64 {
        match &self.order {
            DiscardOrder::Recency => Hints::UNRANKED,
            // "Never" is `UNRANKED`, so entries without an expiry go last, by recency.
            DiscardOrder::NearestExpiry => meta.expires_at.0,
            DiscardOrder::Custom(policy) => policy.rank(&Candidate {
                key: key.clone(),
                size,
                created_at: meta.created_at.to_system_time(),
                expires_at: meta.expires_at.to_deadline(),
            }),
        }
    }
}

impl Tier {
    pub(in crate::cache) fn usage(&self) -> Result<Usage> {
        match &self.store {
            Store::Local(local) => Ok(local.memory.usage()),
            Store::External(external) => external.driver()?.usage(),
        }
    }

    /// Changes the limits, and discards what no longer fits.
    pub(in crate::cache) fn change_limits(&self, change: impl FnOnce(&mut Usage)) -> Result<()> {
        let mut limits = self.sizing.limits.write();
        change(&mut limits.max);
        match &self.store {
            Store::Local(local) => local.memory.set_limits(*limits, true),
            Store::External(external) => external.make_size_aware(),
        }
        let max = limits.max;
        drop(limits);
        self.discard_to(max, None)
    }

    /// Makes room after a write to a driver, without discarding what was `written`.
    pub(super) fn enforce_limits(&self, driver: &dyn Driver, written: &[u8]) -> Result<()> {
        let limits = self.sizing.limits();
        if !limits.is_limited() {
            return Ok(());
        }
        let usage = driver.usage()?;
        self.fallback.note_write(driver, written, usage)?;
        limits
            .target(usage)
            .map_or(Ok(()), |target| self.discard_to(target, Some(written)))
    }

    pub(in crate::cache) fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<()> {
        match &self.store {
            Store::Local(local) => {
                let evicted = local.memory.discard_to(target, None);
                self.note_evicted(evicted.into_iter().map(|(key, size)| (key.into(), size)));
            }
            Store::External(external) => {
                let driver = external.driver()?;
                let rank = |name: &[u8], meta: &Meta, size| {
                    self.sizing.rank(&Key::from_bytes(name), meta, size)
                };
                self.note_discarded(match driver.discard_to(target, spare)? {
                    Some(discarded) => discarded,
                    None => self.fallback.discard_to(driver, target, spare, rank)?,
                });
            }
        }
        Ok(())
    }

    pub(super) fn note_discarded(&self, entries: Vec<Discarded>) {
        self.note_evicted(
            entries
                .into_iter()
                .map(|entry| (Key::from_bytes(&entry.key), entry.size)),
        );
    }

    pub(super) fn note_evicted(&self, entries: impl ExactSizeIterator<Item = (Key, u64)>) {
        if entries.len() == 0 {
            return;
        }
        self.tally.add(Counter::Evictions, entries.len() as u64);
        if let Some(on_evict) = self.sizing.on_evict.clone() {
            let evictions: Vec<_> = entries.map(|(key, size)| Eviction { key, size }).collect();
            callbacks::run(move || evictions.iter().for_each(&*on_evict));
        }
    }
}
