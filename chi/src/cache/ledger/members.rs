//! The caches that rely on a ledger, and the ledgers that `chi::invalidate_tag` reaches.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use super::{Ledger, TagScope};
use crate::base::fork_gate::Registry;
use crate::cache::Cache;
use crate::cache::tier::Tier;

/// The ledgers that have had members, in the order of their first.
static REACHED: Registry<Vec<Weak<Ledger>>> = Registry::new(Vec::new());

#[derive(Default)]
pub(super) struct Members {
    /// The tiers in which this process has met tags, by scope and address.
    tiers: BTreeMap<(TagScope, usize), Weak<Tier>>,
    /// How many of them have an L1 outside memory.
    with_l1_outside: usize,
    /// The first of the program's own namespaces in the store, whether it has met tags or not.
    named: Weak<Tier>,
}

impl Ledger {
    pub(in crate::cache) fn join(self: &Arc<Self>, tier: &Arc<Tier>) {
        let mut members = self.shared.members.lock();
        let place = (tier.scope, Arc::as_ptr(tier).addr());
        if members.tiers.insert(place, Arc::downgrade(tier)).is_none() {
            members.with_l1_outside += usize::from(tier.has_l1_outside());
        }
        self.list();
    }

    pub(in crate::cache) fn leave(&self, tier: &Tier) {
        let mut members = self.shared.members.lock();
        if (members
            .tiers
            .remove(&(tier.scope, std::ptr::from_ref(tier).addr())))
        .is_some()
        {
            members.with_l1_outside -= usize::from(tier.has_l1_outside());
        }
    }

    /// Notes that one of the program's own namespaces is in the store.
    pub(in crate::cache) fn name(self: &Arc<Self>, tier: &Arc<Tier>) {
        let mut members = self.shared.members.lock();
        if members.named.strong_count() == 0 {
            members.named = Arc::downgrade(tier);
        }
        self.list();
    }

    fn list(self: &Arc<Self>) {
        if !self.is_listed.swap(true, SeqCst) {
            let mut reached = REACHED.lock();
            reached.retain(|ledger| ledger.strong_count() > 0);
            reached.push(Arc::downgrade(self));
        }
    }

    /// The ledgers of the program's own namespaces, and of the open caches that have met tags.
    pub(in crate::cache) fn reached() -> Vec<Arc<Self>> {
        let mut reached = Vec::from_iter(REACHED.lock().iter().filter_map(Weak::upgrade));
        reached
            .retain(|ledger| ledger.is_named() || !ledger.shared.members.lock().tiers.is_empty());
        Self::one_for_each_store(reached)
    }

    pub(super) fn one_for_each_store(
        ledgers: impl IntoIterator<Item = Arc<Self>>,
    ) -> Vec<Arc<Self>> {
        let mut distinct = Vec::<Arc<Self>>::new();
        for ledger in ledgers {
            if !distinct.iter().any(|known| known.is_of_same_store(&ledger)) {
                distinct.push(ledger);
            }
        }
        distinct
    }

    pub(in crate::cache) fn is_named(&self) -> bool {
        self.shared.members.lock().named.strong_count() > 0
    }

    /// The cache that the store's faults are put down to.
    pub(in crate::cache) fn cache(&self) -> Option<Cache> {
        let members = self.shared.members.lock();
        let tier = [&members.named]
            .into_iter()
            .chain(members.tiers.values())
            .find_map(Weak::upgrade);
        drop(members);
        tier?.events.cache()
    }

    /// The members that an invalidation with this `scope` concerns.
    pub(super) fn members_in(&self, scope: TagScope) -> Vec<Arc<Tier>> {
        let last = if scope == TagScope::STORE {
            TagScope(u64::MAX)
        } else {
            scope
        };
        let members = self.shared.members.lock();
        let tiers = members.tiers.range((scope, 0)..=(last, usize::MAX));
        tiers.filter_map(|(_, tier)| tier.upgrade()).collect()
    }

    pub(in crate::cache) fn has_l1_outside(&self) -> bool {
        self.shared.members.lock().with_l1_outside > 0
    }
}
