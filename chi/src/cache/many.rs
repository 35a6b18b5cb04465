//! Looking up many keys with one read of the store, and one of its ledger.

use std::sync::Arc;

use super::epochs::Epoch;
use super::inputs::Heard;
use super::{Cache, Lookup, Query, Rules, Search};
use crate::base::Result;
use crate::entry::Record;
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
        mut answer: impl FnMut(Result<Lookup>),
    ) -> bool {
        let mut unfetched = Vec::new();
        let in_l1 = |(key, query, fetch): Wanted<'a>| {
            let search = Search::new(self, key, query, rules);
            let hit = self.l1_cache().and_then(|_| search.in_l1(false));
            let is_unfetched = hit.is_none() && fetch.is_none();
            unfetched.extend(is_unfetched.then_some(key));
            let (found, seen) = (Ok(None), self.epoch(key));
            (
                search,
                hit.ok_or(fetch.unwrap_or(Fetch { found, seen })),
                is_unfetched,
            )
        };
        let mut looks = Vec::from_iter(wanted.map(in_l1));
        if !unfetched.is_empty() {
            let blanks = looks
                .iter_mut()
                .filter(|it| it.2)
                .filter_map(|it| it.1.as_mut().err());
            (blanks.zip(self.tier().fetch_many(&unfetched)))
                .for_each(|(it, found)| it.found = found);
        }
        let records = looks.iter().map(|(search, look, _)| {
            Some((
                look.as_ref().err()?.found.as_ref().ok()?.as_ref()?,
                search.query,
            ))
        });
        let heard = self.hear_of(records);
        let (has_asked, mut heard) = (!heard.is_empty(), heard.into_iter().peekable());
        for (at, (search, look, _)) in looks.into_iter().enumerate() {
            answer(match (look, heard.next_if(|it| it.0 == at)) {
                (Ok(hit), _) => Ok(hit),
                (Err(Fetch { found, seen }), None) => search.settle(found, seen),
                (Err(Fetch { found, seen }), Some((_, heard))) => {
                    let query = &search.query.having(heard);
                    Search::new(self, search.key, query, rules).settle(found, seen)
                }
            });
        }
        has_asked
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
