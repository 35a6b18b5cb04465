//! The removals that a function's controls ask for. One that fails is not forgotten.

use std::slice;
use std::sync::Arc;

use super::backlog::{Backlog, Debtor};
use super::ledger::Ledger;
use super::{Cache, Tier};
use crate::base::Result;
use crate::inputs::TagId;
use crate::key::Key;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Removed {
    /// The keys that start with these bytes. These sort first.
    Prefix(Vec<u8>),
    Key(Key),
}

/// With the tag by which tracking callers depend on those entries, if the program has any.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Removal(Removed, Option<TagId>);

impl Cache {
    /// Removes entries from every tier. If the store fails, this process takes them for misses until
    /// it has removed them after all, and then invalidates their `callers`.
    pub(crate) fn remove_surely(&self, removed: Removed, callers: Option<TagId>) -> Result<()> {
        self.remove_now(&removed).inspect_err(|_| {
            self.0
                .tier
                .owe([Removal(removed.clone(), callers)].into_iter());
            // The subcaches may have been filled again from the store.
            match &removed {
                Removed::Prefix(prefix) => self.clear_copies(prefix, self.subcaches()),
                Removed::Key(key) => self.drop_copies(key, self.subcaches()),
            }
        })
    }

    fn remove_now(&self, removed: &Removed) -> Result<()> {
        match removed {
            Removed::Prefix(prefix) => self.clear_prefix(prefix),
            Removed::Key(key) => self.remove_keys(slice::from_ref(key)),
        }
    }

    /// Tells the store what it has failed to take, so that what is stored next can stay. Hold no lock.
    pub(super) fn retry_backlog(&self) {
        self.0.tier.retry();
        self.tier().ledger.iter().for_each(Debtor::retry);
    }
}

impl Tier {
    #[inline]
    pub(super) fn owes_removal_of(&self, key: &Key) -> bool {
        self.removals.has(|owed| {
            let own = Removal(Removed::Key(key.clone()), None);
            let mut prefixes = owed.keys().map_while(|removal| match &removal.0 {
                Removed::Prefix(prefix) => Some(prefix),
                Removed::Key(_) => None,
            });
            owed.range(&own..)
                .next()
                .is_some_and(|(next, _)| next.0 == own.0)
                || prefixes.any(|prefix| key.packed().as_ref().starts_with(prefix))
        })
    }
}

impl Debtor for Tier {
    type Debt = Removal;

    fn backlog(&self) -> &Backlog<Removal> {
        &self.removals
    }

    fn in_place_of<'a>(mut removals: impl Iterator<Item = &'a Removal>) -> Removal {
        let callers = removals.any(|it| it.1.is_some()).then_some(TagId::EVERY);
        Removal(Removed::Prefix(Vec::new()), callers)
    }

    fn pay(self: &Arc<Self>, removals: &[Removal]) -> Result<()> {
        let Some(cache) = self.events.cache() else {
            return Ok(());
        };
        removals.iter().try_for_each(|it| cache.remove_now(&it.0))?;
        // Other processes have had the old entries all this while, and may have made others from them.
        let callers = Vec::from_iter(removals.iter().filter_map(|it| it.1));
        if !callers.is_empty() {
            Ledger::invalidate_everywhere(&callers, Ledger::reached);
        }
        Ok(())
    }
}
