//! An attempt under `CHI_ADOPT` or `CHI_VERIFY`.
//!
//! Its large futures are boxed, since each async miss would otherwise allocate room for them.

use std::pin::Pin;
use std::sync::Arc;

use super::{Attempt, Seen};
use crate::base::{Error, ErrorKind};
use crate::cache::{Hit, Side};
use crate::entry::Record;
use crate::inputs::{MissReason, Stamped};
use crate::memoize::output::{Typed, ValueKind};
use crate::memoize::request::Request;
use crate::value::Encoding;

impl Attempt {
    /// Whether a caller that is cleared to compute should first try to adopt. It tries once.
    pub(super) fn begins_to_adopt(&mut self) -> bool {
        let Seen {
            miss, unreadable, ..
        } = &self.seen;
        let is_untracked = matches!(miss.reason.as_deref(), Some(MissReason::Untracked));
        self.request.switches().is_some_and(|it| it.adopts)
            && (is_untracked || miss.others.is_some())
            // An entry whose busy lock it has taken is its own version's.
            && (unreadable.is_empty() && miss.busy_lock.is_none())
            && !std::mem::replace(&mut self.seen.has_adopted, true)
    }

    pub(super) async fn adoptable(&self) -> Option<Record> {
        let adopt = |it: &Request| {
            let adopted = it.cache.adopt(&it.key, &it.query, &it.rules);
            it.cache.tolerate(Side::Get, &it.key, adopted).flatten()
        };
        self.request.run(adopt).await
    }

    /// Stores an adopted entry that has answered the call, as if this attempt had computed it.
    pub(super) fn store_adopted(
        &mut self,
        mut record: Record,
    ) -> Pin<Box<impl Future<Output = ()>>> {
        record.meta.uses_left = record.meta.uses_left.map(|uses| uses.saturating_sub(1));
        if let Some((inputs, reading)) = record.payload.inputs().zip(self.reading) {
            record = record.with_inputs(inputs.with_stamp(Stamped::At(reading)));
        }
        self.unstored = Some(Ok(Some(record)));
        Box::pin(self.commit_async())
    }

    /// Whether this hit is to run the body too.
    pub(super) fn begins_to_verify(&mut self, hit: &(Record, Hit)) -> bool {
        let verifier = self.request.switches().and_then(|it| it.verifier.as_ref());
        if !verifier.is_some_and(|it| it.picks(&self.request.key)) {
            return false;
        }
        (self.verified, self.caller.patience) = (Some(Box::new(hit.clone())), None);
        true
    }

    /// Compares what the body has left in `place` with the hit that was being verified. Unless they differ, the hit
    /// answers the call after all, and this gives true. A body that fails says nothing about the hit.
    pub(super) fn upholds_hit(&mut self, place: &mut dyn Typed, is_final: bool) -> bool {
        let Some((old, hit)) = self.verified.take().map(|it| *it) else {
            return false;
        };
        let request = Arc::clone(&self.request);
        let encoding = &Encoding {
            verify: true,
            ..request.rules.encoding.clone()
        };
        let has_failed = matches!(place.inspect().0, ValueKind::Nothing | ValueKind::Error);
        let (mut differs, meta) = (is_final, old.meta);
        if let Some(Ok(new)) = (!has_failed).then(|| place.encode(encoding)) {
            let old = place.encode_alike(&old.payload, encoding);
            differs = old.is_ok_and(|old| !old.shows_as(&new));
        }
        if !differs && request.serve(old, hit, place).is_ok() {
            return true;
        }
        (self.replaced, self.drops_others) = (Some(meta), differs);
        self.count_miss();
        if let Some(site) = request.site().filter(|_| differs) {
            let message = format!(
                "CHI_VERIFY: {} has computed another result than the one that was stored; it may read something that chi has not been told of, or have been edited where chi does not follow",
                site.describe()
            );
            request.report(Side::Get, Error::new(ErrorKind::Outdated, message));
        }
        false
    }
}
