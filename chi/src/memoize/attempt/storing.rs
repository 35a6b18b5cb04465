//! The end of an attempt: storing what the body gave, and letting go of the key.

use std::sync::Arc;
use std::time::Duration;

use super::Attempt;
use crate::base::{BLOCKING, ErrorKind, Mode, Result};
use crate::cache::{AmongVersions, Side, Ticket, expect_room};
use crate::driver::ledger::Stamp;
use crate::driver::{Over, Stored};
use crate::entry::{Meta, Record};
use crate::flight::Ending;
use crate::inputs::{Inputs, Stamped, frames};
use crate::memoize::explain;
use crate::memoize::output::{Typed, ValueKind};
use crate::memoize::request::Request;

/// All that an attempt has to let go of, which may take calls of the store on another thread.
struct Holdings {
    request: Arc<Request>,
    busy_lock: Option<Meta>,
    backs_off: Option<Meta>,
    replaced: Option<Meta>,
    unmarked: Option<Meta>,
    among: Option<AmongVersions>,
    drops_others: bool,
    ticket: Ticket,
}

/// What a body has left to store: a record, nothing, or the fault in making one.
pub(super) type Outcome = Result<Option<Record>>;

impl Attempt {
    pub(in crate::memoize) fn start_computing(&mut self) {
        let has_use_for_old = !self.request.rules.stale.is_off();
        let old = self.seen.old().map(|old| old.meta);
        self.backs_off = self.refresh.due.or(old.filter(|_| has_use_for_old));
        self.replaced = self.backs_off.or(self.seen.miss.busy_lock);
    }

    /// Stores the computed value in `place`, or after a failure may put the old one there. An error that `is_final`
    /// is no failure: it outdates the old value as a new one would.
    pub(in crate::memoize) fn store(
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
        let may_block = request.mode == Mode::Offloaded || !request.watches.is_empty();
        if !may_block || request.caller == Mode::Inline {
            self.commit_now();
        }
    }

    /// Writes what is left to write, on this thread.
    pub(in crate::memoize) fn commit_now(&mut self) {
        let committed = self
            .unstored
            .take()
            .map(|it| self.take_holdings(true).commit(it));
        if let Some(Err(error)) = committed {
            self.request.report(Side::Set, error);
        }
    }

    /// The same, for a write that would have held up an executor.
    pub(in crate::memoize) async fn commit_async(&mut self) {
        let Some(outcome) = self.unstored.take() else {
            return;
        };
        let holdings = self.take_holdings(true);
        let commit = move || holdings.commit(outcome);
        let stored = match self.request.mode {
            mode @ Mode::Offloaded => self.request.cache.run_blocking(mode, commit).await,
            // Only the look at the watched paths can block.
            Mode::Inline => BLOCKING.run(commit).await,
        };
        if let Err(error) = stored {
            self.request.report(Side::Set, error);
        }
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

    fn take_holdings(&mut self, has_outcome: bool) -> Holdings {
        Holdings {
            among: has_outcome.then(|| self.among_versions()).flatten(),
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

impl Holdings {
    /// An old value that the outcome was to replace goes, even if nothing can take its place.
    fn commit(mut self, outcome: Outcome) -> Result<()> {
        let stored = outcome.and_then(|record| record.map_or(Ok(false), |it| self.write(it)));
        let Request {
            cache,
            key,
            is_forced,
            ..
        } = &*self.request;
        let replaces = *is_forced || self.replaced.is_some();
        match (&stored, self.ticket.run.as_ref().filter(|_| replaces)) {
            (Ok(true), _) => (self.busy_lock, self.backs_off, self.unmarked) = (None, None, None),
            (_, None) => {}
            // To ask again would take as long. An expired value is still of use while the store is down.
            (Err(error), _) if error.kind() == ErrorKind::Unavailable => {
                is_forced.then(|| cache.owe_removal_of(key));
            }
            (_, Some(run)) => {
                let old = self.replaced.filter(|_| !self.drops_others);
                match cache.drop_unless_superseded(run, old) {
                    Err(error) if stored.is_ok() => cache.handle(Side::Set, error),
                    _ => {}
                }
            }
        }
        stored.map(drop)
    }

    fn write(&mut self, record: Record) -> Result<bool> {
        let Request {
            cache,
            key,
            rules,
            watches,
            ..
        } = &*self.request;
        // The body may have seen something else than the fingerprint says.
        if let Some(watch) = watches.iter().find(|it| it.has_changed()) {
            cache.note_changed_meanwhile(key, &watch.path);
            return Ok(false);
        }
        let stored = self
            .ticket
            .commit(cache, (record, self.among.as_ref()), rules)?;
        self.drops_others.then(|| cache.free_old_versions(key));
        // Whoever has revoked it has seen to the old value, or has only given up the lease.
        self.replaced.take_if(|_| stored == Stored::Revoked);
        let is_stored = expect_room(stored)?;
        let table = self
            .request
            .function
            .as_ref()
            .and_then(|it| it.table.as_ref());
        table
            .filter(|_| is_stored)
            .inspect(|it| it.resume_marking());
        Ok(is_stored)
    }

    fn back_off(&mut self) {
        let Request {
            cache, key, rules, ..
        } = &*self.request;
        if let Some(old) = self.backs_off.take() {
            cache.note_failure(key, &old, rules.stale.retry_after);
        }
    }
}

impl Drop for Holdings {
    fn drop(&mut self) {
        self.back_off();
        let it = &*self.request;
        (self.unmarked).inspect(|old| it.cache.mark_refresh(&it.key, old, false, &it.rules));
        let released =
            (self.busy_lock).map(|busy| it.cache.release_busy_lock(&it.key, busy, &it.rules));
        self.ticket.release(&it.cache, &it.key);
        if let Some(Err(error)) = released.filter(|_| !std::thread::panicking()) {
            it.report(Side::Set, error);
        }
    }
}

/// After an error, a panic or a cancellation, the next caller takes over.
impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(due) = self.refresh.due.filter(|_| self.refresh.is_lost) {
            (self.request.cache).note_lost_refresh(&self.request.key, &due);
        }
        let mut holdings = self.take_holdings(false);
        holdings.back_off();
        if holdings.busy_lock.or(holdings.unmarked).is_some() || holdings.ticket.is_in_store() {
            holdings.ticket.run.iter().for_each(|run| run.abandon());
            (self.request.cache).spawn_blocking(self.request.mode, || drop(holdings));
        }
    }
}
