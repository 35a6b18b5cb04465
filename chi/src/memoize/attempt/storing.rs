//! The end of an attempt: what is to be stored of what the body gave.

use std::sync::Arc;
use std::time::Duration;

use super::Attempt;
use super::holdings::{Holdings, Outcome, report};
use crate::base::{Mode, Result};
use crate::cache::{AmongVersions, Side};
use crate::driver::Over;
use crate::driver::ledger::Stamp;
use crate::flight::Ending;
use crate::inputs::{Inputs, Stamped, frames};
use crate::memoize::explain;
use crate::memoize::output::{Typed, ValueKind};
use crate::memoize::request::Request;

impl Attempt {
    pub(in crate::memoize) fn start_computing(&mut self) {
        let has_use_for_old = !self.request.rules.stale.is_off();
        let old = self.seen.old().map(|old| old.meta);
        self.backs_off = self.refresh.due.or(old.filter(|_| has_use_for_old));
        self.replaced = self.backs_off.or(self.seen.miss.busy_lock);
    }

    /// [Settles](Self::settle) the call, and writes its value unless that would hold up an executor.
    pub(in crate::memoize) fn store(
        &mut self,
        place: &mut dyn Typed,
        inputs: Result<Option<Arc<Inputs>>>,
        outcome: (bool, Duration),
    ) {
        self.settle(place, inputs, outcome);
        let request = &self.request;
        let may_block = request.mode == Mode::Offloaded || !request.watches.is_empty();
        if !may_block || request.caller == Mode::Inline {
            self.commit_now();
        }
    }

    /// Makes a record of the computed value in `place`, or after a failure may put the old one there. An error that `is_final`
    /// is no failure: it outdates the old value as a new one would.
    pub(in crate::memoize) fn settle(
        &mut self,
        place: &mut dyn Typed,
        inputs: Result<Option<Arc<Inputs>>>,
        (is_final, took): (bool, Duration),
    ) {
        self.end_with(Ending::Nothing);
        (self.request.explained()).inspect(|site| explain::note_run(site, took));
        if self.upholds_hit(place, is_final) {
            return;
        }
        let is_failure =
            !is_final && matches!(place.inspect().0, ValueKind::Nothing | ValueKind::Error);
        let (request, is_background) = (Arc::clone(&self.request), self.refresh.is_background);
        if is_background && request.has_other_key() {
            return;
        }
        self.note_end_of_try(is_failure);
        // A refresh stores no error, because the value that it was to replace is still good.
        if is_failure && (is_background || self.fall_back(place)) {
            return;
        }
        if !is_failure && (self.refresh.is_awaited || !is_background) {
            self.backs_off = None;
        }
        let outcome = inputs.and_then(|inputs| {
            let reading = self.reading.filter(|reading| *reading != Stamp::default());
            let stamp = reading.map_or(Stamped::No, Stamped::At);
            let inputs = inputs.map(|inputs| inputs.with_stamp(stamp));
            request.record(place, inputs, (u64::from(!is_background), took))
        });
        let replaces = !is_failure && (request.is_forced || self.replaced.is_some());
        match outcome {
            Ok(Some(ref record)) => frames::inherit(None, record.meta.expires_at),
            _ if replaces => {}
            Ok(None) => return,
            Err(error) => return request.report(Side::Set, error),
        }
        self.unstored = Some(outcome);
    }

    /// Writes what is left to write, on this thread.
    pub(in crate::memoize) fn commit_now(&mut self) {
        if self.unstored.is_some() {
            report(Holdings::commit_all(vec![self.take_outcome()]));
        }
    }

    /// The same, for a write that would have held up an executor.
    pub(in crate::memoize) async fn commit_async(&mut self) {
        if self.unstored.is_none() {
            return;
        }
        let outcome = vec![self.take_outcome()];
        report(
            self.request
                .run_write(|| Holdings::commit_all(outcome))
                .await,
        );
        // The program may end with this call. If the release fails, the lease lapses.
        if let Some(release) = self.caller.lease_release.take() {
            _ = release.into_inner().await;
        }
    }

    /// How to store beside other versions, if the key may have any that are to stay.
    fn among_versions(&mut self) -> Option<AmongVersions> {
        let (Request { cache, rules, .. }, miss) = (&*self.request, &mut self.seen.miss);
        // Only a store that tells who has a lease can have been given another version since the look. A refresh takes none.
        let is_unsure = cache.abilities().is_shared() || self.refresh.is_background;
        let may_have_others = miss.others.is_some() || (is_unsure && cache.keeps_versions(rules));
        if !may_have_others || self.drops_others {
            return None;
        }
        let is_known =
            miss.others.is_none() && miss.busy_lock.is_none() && !self.refresh.is_background;
        Some(AmongVersions {
            expected: is_known.then(|| miss.start.take().unwrap_or(Over::Nothing)),
            writer: self.request.query_without(&self.seen.unreadable).version?,
        })
    }

    pub(super) fn take_outcome(&mut self) -> (Holdings, Option<Outcome>) {
        let among = (self.unstored.is_some()).then(|| self.among_versions());
        (self.take_holdings(among.flatten()), self.unstored.take())
    }

    /// For an attempt that will store nothing more.
    pub(super) fn give_up(&mut self) -> Holdings {
        if let Some(due) = self
            .refresh
            .due
            .filter(|_| std::mem::take(&mut self.refresh.is_lost))
        {
            (self.request.cache).note_lost_refresh(&self.request.key, &due);
        }
        let mut holdings = self.take_holdings(None);
        holdings.back_off();
        holdings
    }

    fn take_holdings(&mut self, among: Option<AmongVersions>) -> Holdings {
        Holdings {
            among,
            drops_others: self.drops_others,
            request: Arc::clone(&self.request),
            busy_lock: self.seen.miss.busy_lock.take(),
            backs_off: self.backs_off.take(),
            replaced: self.replaced.take(),
            unmarked: self.refresh.unmarked.take(),
            ticket: std::mem::take(&mut self.caller.ticket),
        }
    }
}

/// After an error, a panic or a cancellation, the next caller takes over.
impl Drop for Attempt {
    fn drop(&mut self) {
        let holdings = self.give_up();
        holdings
            .is_in_store()
            .then(|| Holdings::let_go(vec![holdings]));
    }
}
