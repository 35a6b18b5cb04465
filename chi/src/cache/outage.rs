//! What an L1 is good for while its parent's store cannot be heard.
//!
//! Its copies expire, since others may change the originals unheard, but stay for `stale_if_error`.
//! What is computed meanwhile is kept. All of it goes once the store is heard again.

use std::sync::atomic::Ordering;

use super::tier::ReadAs;
use super::{Cache, Query, Revision, Rules, Search, Verdict};
use crate::base::Result;
use crate::entry::{Record, Slot};
use crate::key::Key;

impl Cache {
    /// Expires the L1's copies, unless the store has given it none since that was last done.
    pub(super) fn expire_l1_copies(&self) {
        if self.tier().has_answered.swap(false, Ordering::SeqCst) {
            self.tier().epochs.iter().for_each(|it| it.after_clear());
            if self
                .l1_chain()
                .skip(1)
                .try_for_each(Self::expire_all)
                .is_err()
            {
                self.drop_l1_copies(None);
            }
        }
    }

    fn expire_all(&self) -> Result<()> {
        // An entry does not say which function's `stale_if_error` it is kept for.
        let mut rules = Rules::new(self.rules().options.clone());
        rules
            .retention
            .cover(*self.tier().fallback.retention.lock());
        let now = rules.clock.now();
        let decide = &mut |current: Option<&Record>| Ok(Revision::expire_by(now, current));
        (self.tier().keys()?.iter()).try_for_each(|key| {
            self.tier()
                .update((key, Slot::NEWEST), &rules, decide)
                .map(drop)
        })
    }

    /// The expired value that an L1 in memory has, for a call that the store has failed.
    pub(crate) fn old_value_in_l1(
        &self,
        key: &Key,
        query: &Query,
        rules: &Rules,
    ) -> Option<Record> {
        let mut l1s = self
            .l1_chain()
            .skip(1)
            .filter(|it| it.is_in_memory() && !self.has_inherited_l1());
        l1s.find_map(|l1| {
            let record = l1.tier().fetch(key, ReadAs::Peek).ok()??;
            let verdict = Search::new(l1, key, query, rules).verdict_on(&record)?;
            let meta = query.shortened(record.meta);
            matches!(verdict, Verdict::Expired).then_some(Record { meta, ..record })
        })
    }
}
