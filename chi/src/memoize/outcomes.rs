//! Counting a call's hit or miss, and finding the words for why it was a miss.

use super::explain;
use super::request::Request;
use super::watch::Watch;
use crate::base::watch::last_changed;
use crate::base::{Timekeeper, Timestamp};
use crate::cache::{Cache, Hit, Miss};
use crate::entry::Receipt;
use crate::inputs::{MissReason, SourceDigest};

impl Request {
    #[inline]
    pub(super) fn count_hit(&self, hit: Hit, receipt: Receipt) {
        self.cache.count_hit(&self.key, hit, receipt);
        (self.explained()).inspect(|site| explain::note_hit(site, receipt.took()));
    }

    pub(super) fn count_miss(&self, miss: &Miss) {
        let explained = self.explained();
        let is_told = explained.is_some() || Cache::is_logging();
        let named = match miss.reason.as_deref().filter(|_| is_told) {
            Some(&MissReason::Watched(made)) => Some(self.changed_file(made)),
            Some(MissReason::Source(Some(then))) => self.changed_items(then),
            _ => None,
        };
        let reason = named.as_ref().or(miss.reason.as_deref());
        self.cache.count_miss(&self.key, miss.is_expired, reason);
        let Some(site) = explained else { return };
        let reason = match reason {
            Some(MissReason::Edited) => {
                "it was edited, or its `version` or `release` changed".to_owned()
            }
            Some(reason) => reason.to_string(),
            None if miss.is_expired => "expired".to_owned(),
            None => "no entry".to_owned(),
        };
        explain::note_miss(site, (!self.cache.is_local()).then_some(reason));
    }

    /// The nearest few items that are not as they were `then`. One that has only been removed has no name here.
    fn changed_items(&self, then: &SourceDigest) -> Option<MissReason> {
        const MOST_NAMED: usize = 3;
        let items = self.function.as_ref()?.source()?.items.iter();
        let changed = Vec::from_iter(items.filter(|it| then.lacks(it.1)).map(|it| &*it.0));
        let (named, more) = changed.split_at(changed.len().min(MOST_NAMED));
        let more = (!more.is_empty()).then(|| format!(" and {} more", more.len()));
        (!named.is_empty()).then(|| MissReason::Items(named.join(", ") + &more.unwrap_or_default()))
    }

    /// The watched file that has changed since an entry was `made`.
    fn changed_file(&self, made: Timestamp) -> MissReason {
        // A file's time may trail the system's clock by a tick, and has nothing to do with any other.
        let since = match self.rules.clock {
            Timekeeper::System => Timestamp(made.0.saturating_sub(20_000_000)),
            Timekeeper::Custom(_) => Timestamp(0),
        };
        let name = |watch: &Watch| match last_changed(&watch.path, since.to_system_time())
            .filter(|it| **it != *watch.path)
        {
            Some(file) => format!("{file:?} in {:?}", watch.path),
            None => format!("{:?}", watch.path),
        };
        MissReason::WatchedFile(Vec::from_iter(self.watches.iter().map(name)).join(" or "))
    }
}
