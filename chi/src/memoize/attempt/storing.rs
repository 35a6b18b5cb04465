//! The end of an attempt: storing what the body gave, and letting go of the key.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Attempt;
use crate::base::{BLOCKING, Mode, Result};
use crate::cache::{Side, Ticket, expect_room};
use crate::driver::ledger::Stamp;
use crate::entry::{Meta, Record};
use crate::flight::Ending;
use crate::inputs::{Inputs, Stamped, frames};
use crate::memoize::output::{Typed, ValueKind};
use crate::memoize::request::Request;
use crate::memoize::watch::Watch;

/// All that an attempt has to let go of, which may take calls of the store on another thread.
struct Holdings {
    request: Arc<Request>,
    busy_lock: Option<Meta>,
    backs_off: Option<Meta>,
    ticket: Ticket,
}

impl Attempt {
    pub(in crate::memoize) fn start_computing(&mut self) {
        let has_use_for_old = !self.request.rules.stale.is_off();
        let old = self.seen.old().filter(|_| has_use_for_old);
        self.backs_off = self.refresh.due.or(old.map(|old| old.meta));
    }

    /// Stores the computed value in `place`, or after a failure may put the old one there.
    pub(in crate::memoize) fn store(
        &mut self,
        place: &mut dyn Typed,
        inputs: Result<Option<Arc<Inputs>>>,
    ) {
        self.end_with(Ending::Nothing);
        let is_failure = matches!(place.inspect().0, ValueKind::Nothing | ValueKind::Error);
        let is_background = self.refresh.is_background;
        // A refresh stores no error, because the value that it was to replace is still good.
        if (is_failure && (is_background || self.fall_back(place)))
            || (is_background && self.request.key_has_changed.load(Ordering::Relaxed))
        {
            return;
        }
        if !is_failure && (self.refresh.is_awaited || !is_background) {
            self.backs_off = None;
        }
        let request = Arc::clone(&self.request);
        let record = inputs.and_then(|inputs| {
            let reading = self.reading.filter(|reading| *reading != Stamp::default());
            let stamp = reading.map_or(Stamped::No, Stamped::At);
            let inputs = inputs.map(|inputs| inputs.with_stamp(stamp));
            request.record(place, inputs, u64::from(!is_background))
        });
        let stored = record.and_then(|record| {
            let Some(record) = record else { return Ok(()) };
            frames::inherit(None, record.meta.expires_at);
            let may_block = request.mode == Mode::Offloaded || !request.watches.is_empty();
            if may_block && request.caller == Mode::Offloaded {
                self.unstored = Some(record);
                return Ok(());
            }
            self.take_holdings().commit(record)
        });
        if let Err(error) = stored {
            request.report(Side::Set, error);
        }
    }

    /// Stores a value whose write would have held up an executor.
    pub(in crate::memoize) async fn commit_async(&mut self) {
        let Some(record) = self.unstored.take() else {
            return;
        };
        let holdings = self.take_holdings();
        let commit = move || holdings.commit(record);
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

    fn take_holdings(&mut self) -> Holdings {
        Holdings {
            request: Arc::clone(&self.request),
            busy_lock: self.seen.miss.busy_lock.take(),
            backs_off: self.backs_off.take(),
            ticket: std::mem::take(&mut self.caller.ticket),
        }
    }
}

impl Holdings {
    fn commit(mut self, record: Record) -> Result<()> {
        let Request { cache, rules, .. } = &*self.request;
        // The body may have seen something else than the fingerprint says.
        if self.request.watches.iter().any(Watch::has_changed) {
            return Ok(());
        }
        if expect_room(self.ticket.commit(cache, record, rules)?)? {
            (self.busy_lock, self.backs_off) = (None, None);
        } else if let Some(run) = self.ticket.run.as_ref().filter(|_| self.request.is_forced) {
            let dropped = match self.ticket.witness {
                // Another process has stored a value meanwhile, which may be from before this one.
                Some(_) => cache.drop_unless_superseded(run),
                None => cache.drop_replaced(run),
            };
            dropped.unwrap_or_else(|error| cache.handle(Side::Set, error));
        }
        Ok(())
    }

    fn back_off(&mut self) {
        let (Request { cache, key, .. }, stale) = (&*self.request, &self.request.rules.stale);
        if let Some(old) = self.backs_off.take() {
            (cache.failures()).note(key, &old, stale.retry_after, cache.now_for_waits());
        }
    }
}

impl Drop for Holdings {
    fn drop(&mut self) {
        self.back_off();
        let it = &*self.request;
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
        let mut holdings = self.take_holdings();
        holdings.back_off();
        if holdings.busy_lock.is_some() || holdings.ticket.is_in_store() {
            holdings.ticket.run.iter().for_each(|run| run.abandon());
            (self.request.cache).spawn_blocking(self.request.mode, || drop(holdings));
        }
    }
}
