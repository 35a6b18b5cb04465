//! Looking up many keys with one read of the store, one of its older versions and one of its ledger.

use std::sync::Arc;

use super::epochs::Epoch;
use super::inputs::Heard;
use super::tier::ReadAs;
use super::{Cache, Lookup, Query, Rules, Search};
use crate::base::Result;
use crate::driver::{Stored, for_each};
use crate::entry::{Record, Slot, Versions};
use crate::key::Key;

/// What a cache's own store has given for a key.
pub(crate) struct Fetch {
    pub(super) found: Result<Option<Record>>,
    /// The key's epoch from before that.
    pub(super) seen: Epoch,
}

/// One key of a lookup, which may have been fetched already.
pub(crate) type Wanted<'a> = (&'a Key, &'a Query, Option<Fetch>);

impl Cache {
    /// [`look_up`](Self::look_up) for each key, in order. Also gives whether the ledger has been asked.
    pub(crate) fn look_up_all<'a>(
        &self,
        wanted: impl Iterator<Item = Wanted<'a>>,
        rules: &Rules,
    ) -> (Vec<Result<Lookup>>, bool) {
        let len = wanted.size_hint().0;
        let (mut searches, mut in_l1) = (Vec::with_capacity(len), Vec::new());
        // What the store has for each search, and the places and the keys that it has yet to be asked about.
        let (mut found, mut unfetched) = (
            Vec::with_capacity(len),
            (Vec::with_capacity(len), Vec::with_capacity(len)),
        );
        for (at, (key, query, fetch)) in wanted.enumerate() {
            let search = Search::new(self, key, query, rules);
            if let Some(hit) = self.l1_cache().and_then(|_| search.in_l1(false)) {
                in_l1.push((at, hit));
                continue;
            }
            let fetch = fetch.unwrap_or_else(|| {
                unfetched.extend([(found.len(), key)]);
                let (found, seen) = (Ok(None), self.epoch(key));
                Fetch { found, seen }
            });
            searches.push((key, query, fetch.seen));
            found.push(fetch.found);
        }
        if !unfetched.1.is_empty() {
            let fetched = self.tier().fetch_many(&unfetched.1);
            (unfetched.0.into_iter().zip(fetched)).for_each(|(at, it)| found[at] = it);
        }
        let mut listed = self.look_behind_all(&searches, &mut found).into_iter();
        let records = found.iter().zip(&searches);
        let heard =
            self.hear_of(records.map(|(found, it)| Some((found.as_ref().ok()?.as_ref()?, it.1))));
        let (has_asked, mut heard) = (!heard.is_empty(), heard.into_iter().peekable());
        let (mut lookups, mut in_l1) = (
            Vec::with_capacity(found.len() + in_l1.len()),
            in_l1.into_iter().peekable(),
        );
        let mut due = Vec::new();
        for (at, (found, (key, query, seen))) in found.into_iter().zip(searches).enumerate() {
            while let Some((_, hit)) = in_l1.next_if(|it| it.0 == lookups.len()) {
                lookups.push(Ok(hit));
            }
            let having = heard.next_if(|it| it.0 == at).map(|it| query.having(it.1));
            let search = Search::new(self, key, having.as_ref().unwrap_or(query), rules);
            let (others, mut renewed) = (listed.next().flatten(), None);
            let lookup = search.settle_with(found, others, Some(&mut renewed), seen);
            if let Some(record) = renewed {
                due.push((lookups.len(), Search::new(self, key, query, rules), record));
            }
            lookups.push(lookup);
        }
        lookups.extend(in_l1.map(|it| Ok(it.1)));
        if !due.is_empty() {
            self.renew_all(due, &mut lookups, rules);
        }
        (lookups, has_asked)
    }

    /// Stores the records that the hits in these places of `lookups` have renewed. A search whose entry has changed
    /// meanwhile looks again by itself.
    fn renew_all<'a>(
        &'a self,
        due: Vec<(usize, Search<'a>, Record)>,
        lookups: &mut [Result<Lookup>],
        rules: &Rules,
    ) {
        let (tier, mut renewals) = (self.tier(), Vec::new());
        let is_first = |(_, search, record): &(_, Search<'a>, Record)| {
            let renewal = tier.renewals.begin(search.key, record.meta, rules);
            renewal.map(|it| renewals.push(it)).is_some()
        };
        let (searches, records): (Vec<_>, Vec<_>) = (due.into_iter().filter(is_first))
            .map(|(at, search, record)| ((at, search), (search.key, record)))
            .unzip();
        let epochs = self.epochs_of_writes(records.iter().map(|it| it.0));
        let answers = (tier.store_retimed(&records, rules))
            .unwrap_or_else(|error| for_each(Err(error), records.len()));
        let mut older = Vec::new();
        for (((key, record), answer), seen) in records.iter().zip(&answers).zip(epochs) {
            if matches!(answer, Ok(Some(Stored::Done))) {
                older.extend((record.meta.slot != Slot::NEWEST).then_some((*key, record.meta)));
                self.pass_on(key, Some(record), seen, rules);
            } else {
                // The epoch moves all the same, as the later writes of this page expect.
                self.after_write(key, drop);
            }
        }
        tier.prolong(&older, rules);
        drop(renewals);
        for ((at, search), answer) in searches.into_iter().zip(answers) {
            match answer {
                Ok(Some(_)) => {}
                Ok(None) => lookups[at] = self.look_up(search.key, search.query, rules),
                Err(error) => lookups[at] = Err(error),
            }
        }
    }

    /// Replaces each entry that another version has made by the search's own older one, if there is one. Gives what
    /// each entry that has been looked behind lists, up to the last of those.
    fn look_behind_all(
        &self,
        searches: &[(&Key, &Query, Epoch)],
        found: &mut [Result<Option<Record>>],
    ) -> Vec<Option<Box<Versions>>> {
        let newest = found.iter().zip(searches).map(|(found, (key, query, _))| {
            Some((
                *key,
                found.as_ref().ok()?.as_ref()?,
                query.version.as_ref()?,
            ))
        });
        let mut listed = Vec::new();
        for (at, older) in self.tier().own_older(newest, ReadAs::Use) {
            listed.resize(listed.len().max(at + 1), None);
            listed[at] = (found[at].iter().flatten().next()).map(|it| Versions::of(it).into());
            if !matches!(older, Ok(None)) {
                found[at] = older;
            }
        }
        listed
    }
}

impl Query {
    /// The same, for a caller that has the ledger's answer about the entry that it will meet.
    pub(crate) fn having(&self, heard: Arc<Heard>) -> Self {
        let mut query = self.clone();
        query.heard = Some(heard);
        query
    }
}
