//! Invalidating by tag.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use serde::Serialize;

use crate::base::fork_gate::Registry;
use crate::base::{Error, Mode, Result};
use crate::cache::{Cache, Side, View};
use crate::inputs::Tag;
use crate::inputs::ticks::Hold;

/// The caches outside memory that this process has seen tags in, and still has open.
static WITH_TAGS: Registry<Vec<Weak<View>>> = Registry::new(Vec::new());

/// # Tags
impl Cache {
    /// Makes a miss of every entry with this tag, here and in the subcaches, and of those that are
    /// being computed. It costs the same however many there are.
    ///
    /// [`invalidate_tag`](crate::invalidate_tag) does so in all of the program's stores.
    ///
    /// ```
    /// # let cache = chi::Cache::builder().build()?;
    /// cache.set_with("page", "text", chi::SetOptions::new().tag(("user", 7)))?;
    /// cache.invalidate_tag(("user", 7))?;
    /// assert_eq!(cache.get::<String>("page")?, None);
    /// # Ok::<(), chi::Error>(())
    /// ```
    pub fn invalidate_tag(&self, tag: impl Serialize) -> Result<()> {
        self.invalidate_here(&self.counted(Side::Set, Tag::new(&tag))?)
    }

    /// The async form of [`invalidate_tag`](Self::invalidate_tag).
    pub async fn invalidate_tag_async(&self, tag: impl Serialize) -> Result<()> {
        let (cache, tag) = (self.clone(), self.counted(Side::Set, Tag::new(&tag))?);
        (self.run_blocking(Mode::Offloaded, move || cache.invalidate_here(&tag))).await
    }

    /// Invalidates `tag` in each of the caches as one step, and gives the faults of those that fail.
    ///
    /// Not public API: it is for `chi-cli`, which is released in step with this crate.
    #[doc(hidden)]
    pub fn invalidate_tag_in_each(caches: &[Self], tag: impl Serialize) -> Result<Vec<Error>> {
        Ok(Self::invalidate_everywhere(caches, &Tag::new(&tag)?))
    }

    pub(crate) fn invalidate_here(&self, tag: &Tag) -> Result<()> {
        let mut faults = Vec::new();
        for cache in self.tiers() {
            if cache.tier().has_ledger() {
                let error = cache.tier().invalidate_tag(tag.id(), false).err();
                faults.extend(error.map(|error| cache.failed_removal(None, error)));
            }
            cache.tier().ticks.invalidate(tag);
        }
        Error::first_of(faults)
    }

    /// Invalidates `tag` in all of this process's memory, in the `named` caches, and in any other
    /// that has been seen to have tags. The faults of those others are reported, not returned.
    pub(crate) fn invalidate_everywhere(named: &[Self], tag: &Tag) -> Vec<Error> {
        // Before the list is taken: a cache that joins it later finds the tag invalid here.
        let in_memory = Hold::new(tag);
        let seen: Vec<_> = (WITH_TAGS.lock().iter().filter_map(Weak::upgrade).map(Self)).collect();
        let named: Vec<_> = named.iter().flat_map(Self::tiers).collect();
        let (mut stores, mut known) = (named.clone(), HashSet::new());
        stores.extend(seen.iter().flat_map(Self::tiers));
        stores.retain(|it| it.tier().has_ledger() && known.insert(Arc::as_ptr(&it.0.tier)));

        // Told one by one, a store could take a new entry made from an old one of the next. So the
        // tag is first held invalid in all but the last, which is then the first to be told.
        let (id, last) = (tag.id(), stores.pop());
        let holds: Vec<_> = stores.iter().map(|it| it.tier().hold_tag(id)).collect();
        let mut outcomes = Vec::from_iter(last.map(|it| (it, it.tier().invalidate_tag(id, false))));
        for (cache, held) in stores.into_iter().zip(holds) {
            let told = held.and_then(|()| cache.tier().invalidate_tag(id, true));
            outcomes.push((cache, told));
        }
        drop(in_memory);

        let mut faults = Vec::new();
        for (cache, told) in outcomes {
            let is_named = || named.iter().any(|it| Arc::ptr_eq(&it.0, &cache.0));
            match told.err().map(|error| cache.failed_removal(None, error)) {
                Some(fault) if !is_named() => cache.handle(Side::Set, fault),
                fault => faults.extend(fault),
            }
        }
        faults
    }

    pub(crate) fn any_has_tags_outside() -> bool {
        !WITH_TAGS.lock().is_empty()
    }

    /// This cache and all below it, each before its subcaches.
    fn tiers(&self) -> Vec<&Self> {
        let below = self.subcaches().flat_map(Self::tiers);
        std::iter::once(self).chain(below).collect()
    }

    pub(crate) fn note_use_of_tags(&self) {
        let has_seen_tags = &self.tier().has_seen_tags;
        if !has_seen_tags.load(Ordering::Relaxed) && self.tier().has_ledger() {
            let mut with_tags = WITH_TAGS.lock();
            with_tags.retain(|view| view.strong_count() > 0);
            with_tags.push(Arc::downgrade(&self.0));
            has_seen_tags.store(true, Ordering::Relaxed);
        }
    }

    /// Another process has changed the ledger, which does not say for which tag.
    pub(crate) fn drop_tagged_l1_copies(&self) {
        for l1 in self.l1_chain().skip(1) {
            match l1.tier().has_ledger() {
                true => self.drop_l1_copies(None),
                false => l1.tier().ticks.invalidate_all_tags(),
            }
        }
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
