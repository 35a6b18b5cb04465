//! Invalidating by tag.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::Serialize;

use crate::base::{Error, Mode, Result};
use crate::cache::ledger::Ledger;
use crate::cache::{Cache, Side};
use crate::inputs::TagId;

static HAS_EVER_INVALIDATED: AtomicBool = AtomicBool::new(false);

/// # Tags
impl Cache {
    /// Makes a miss of every entry with this tag, here and in the subcaches, and of those that are
    /// being computed. It costs the same however many there are.
    ///
    /// [`invalidate_tag`](crate::invalidate_tag) does so in all of the program's stores, and says what
    /// follows if one fails.
    ///
    /// ```
    /// # let cache = chi::Cache::builder().build()?;
    /// cache.set_with("page", "text", chi::SetOptions::new().tag(("user", 7)))?;
    /// cache.invalidate_tag(("user", 7))?;
    /// assert_eq!(cache.get::<String>("page")?, None);
    /// # Ok::<(), chi::Error>(())
    /// ```
    pub fn invalidate_tag(&self, tag: impl Serialize) -> Result<()> {
        self.invalidate_tags([tag])
    }

    /// The same for many tags, in one write to the store for each 1,024. If one cannot be encoded, that
    /// is an error, and the others are still invalidated.
    pub fn invalidate_tags(&self, tags: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
        let (ids, encoded) = TagId::of_each(tags);
        self.invalidate_here(&ids)
            .and(self.counted(Side::Set, encoded))
    }

    /// The async form of [`invalidate_tag`](Self::invalidate_tag).
    pub async fn invalidate_tag_async(&self, tag: impl Serialize) -> Result<()> {
        self.invalidate_tags_async([tag]).await
    }

    /// The async form of [`invalidate_tags`](Self::invalidate_tags).
    pub async fn invalidate_tags_async(
        &self,
        tags: impl IntoIterator<Item = impl Serialize>,
    ) -> Result<()> {
        let (cache, (ids, encoded)) = (self.clone(), TagId::of_each(tags));
        // The callers share their writes, so they need not queue for the store's few threads.
        let told = self
            .run_long(Mode::Offloaded, move || cache.invalidate_here(&ids))
            .await;
        told.and(self.counted(Side::Set, encoded))
    }

    /// Invalidates `tag` in the whole store of each of the caches, as one step. Gives a fault for each cache
    /// whose store fails.
    ///
    /// Not public API: it is for `chi-cli`, which is released in step with this crate.
    #[doc(hidden)]
    pub fn invalidate_tag_in_each(caches: &[Self], tag: impl Serialize) -> Result<Vec<Error>> {
        let tiers = Vec::from_iter(caches.iter().flat_map(Self::tiers));
        let ledgers = || Vec::from_iter(tiers.iter().filter_map(|it| it.tier().ledger.clone()));
        let mut faults = Vec::new();
        for (failed, error) in Ledger::invalidate_everywhere(&[TagId::new(&tag)?], ledgers) {
            let is_its = |it: &&&Self| {
                it.tier()
                    .ledger
                    .as_ref()
                    .is_some_and(|it| it.is_of_same_store(&failed))
            };
            let own = Vec::from_iter(
                tiers
                    .iter()
                    .filter(is_its)
                    .map(|it| it.fault(Side::Set, None, error.clone())),
            );
            faults.extend(if own.is_empty() { vec![error] } else { own });
        }
        Ok(faults)
    }

    pub(crate) fn invalidate_here(&self, ids: &[TagId]) -> Result<()> {
        HAS_EVER_INVALIDATED.store(true, Relaxed);
        let mut faults = Vec::new();
        for cache in self.tiers().into_iter().filter(|_| !ids.is_empty()) {
            let tier = cache.tier();
            let told = tier
                .ledger
                .iter()
                .try_for_each(|it| it.invalidate_in(tier.scope, ids));
            faults.extend(cache.counted(Side::Set, told).err());
            tier.ticks.invalidate(ids);
        }
        Error::first_of(faults)
    }

    /// Invalidates the tags in all of this process's memory, in the stores that have been
    /// [named](Self::name_stores), and in any other that has been seen to have tags. The faults of those
    /// others are reported, not returned.
    pub(crate) fn invalidate_everywhere(ids: &[TagId]) -> Vec<Error> {
        HAS_EVER_INVALIDATED.store(true, Relaxed);
        let mut faults = Vec::new();
        for (ledger, error) in Ledger::invalidate_everywhere(ids, Ledger::reached) {
            match ledger.cache() {
                Some(cache) if ledger.is_named() => {
                    faults.push(cache.fault(Side::Set, None, error))
                }
                Some(cache) => cache.report(Side::Set, None, error),
                None => faults.push(error),
            }
        }
        faults
    }

    /// Has [`invalidate_everywhere`](Self::invalidate_everywhere) reach the stores of this cache and its
    /// subcaches, whether or not they have been used.
    pub(crate) fn name_stores(&self) {
        self.tier()
            .ledger
            .iter()
            .for_each(|it| it.name(&self.0.tier));
        self.subcaches().for_each(Self::name_stores);
    }

    /// Whether that call has a store to wait for.
    pub(crate) fn invalidating_may_block() -> bool {
        !Ledger::reached().is_empty()
    }

    /// If so, the program is likely to have tags.
    pub(in crate::cache) fn has_ever_invalidated() -> bool {
        HAS_EVER_INVALIDATED.load(Relaxed)
    }

    /// This cache and all below it, each before its subcaches.
    pub(in crate::cache) fn tiers(&self) -> Vec<&Self> {
        let below = self.subcaches().flat_map(Self::tiers);
        std::iter::once(self).chain(below).collect()
    }
}

impl Error {
    /// The first of an invalidation's faults, whose cause tells of the others.
    pub(crate) fn first_of(mut faults: Vec<Self>) -> Result<()> {
        if faults.len() <= 1 {
            return faults.pop().map_or(Ok(()), Err);
        }
        let first = faults.remove(0);
        let others: Vec<_> = faults.iter().map(Self::to_string).collect();
        let cause = std::error::Error::source(&first).map(|cause| format!("{cause}; "));
        Err(first.with_cause(cause.unwrap_or_default() + "also " + &others.join("; ")))
    }
}
