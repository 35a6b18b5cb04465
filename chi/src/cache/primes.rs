//! A value that is primed within a computation does not undo a control's removal since that began.
//!
//! A control first notes its removal, as it would a tag, and then removes. A prime first takes the key's
//! lease or a witness, then looks for such a note, and then writes. So it finds the note, or else the
//! removal reaches its write.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::ledger::{Inquiry, TagScope};
use super::{Cache, Caller, Goal, Query, Removed, Rules};
use crate::base::{Mode, Result, block_on};
use crate::entry::Record;
use crate::flight::Runner;
use crate::inputs::ticks::{self, Tick};
use crate::inputs::{Tag, TagId, frames};
use crate::key::Key;
use crate::program;

/// Whether a computation of this process has primed an entry in a store.
static HAS_PRIMED: AtomicBool = AtomicBool::new(false);

/// What stands against a prime: any of these `removals`, `since` its computation began.
pub(crate) struct Priming {
    pub(crate) since: Tick,
    pub(crate) removals: Vec<Removed>,
}

impl Cache {
    fn id_of(&self, removed: &Removed) -> TagId {
        match removed {
            Removed::Prefix(prefix) => TagId::of_removal(self.namespace(), prefix),
            Removed::Key(key) => TagId::of_removal(self.namespace(), &key.to_bytes()),
        }
    }

    /// Tells the computations under way. Those of other processes are told only if the program is known to
    /// need a ledger, since any other is not to pay for one.
    pub(super) fn note_removals<'a>(&self, all: impl Iterator<Item = &'a Removed>) -> Result<()> {
        let ids = Vec::from_iter(all.map(|removed| self.id_of(removed)));
        let is_needed = |_: &_| program::needs_ledger() || HAS_PRIMED.load(SeqCst);
        if let Some(ledger) = self.tier().ledger.as_ref().filter(is_needed) {
            return ledger.invalidate_in(TagScope::STORE, &ids);
        }
        frames::is_any_running().then(|| ticks::invalidate(&ids));
        Ok(())
    }

    /// For a peek within a computation. The ledger can date a value that is primed next only if it has been
    /// read before.
    pub(crate) fn prepare_to_prime(&self, query: &Query) {
        if self.last_reading().is_none() && self.wants_reading(query) {
            self.read_counter(query);
            (self.tier().ledger.iter()).for_each(|ledger| ledger.note_first_peek());
        }
    }

    /// Like [`overwrite`](Self::overwrite). Call it within a run's `commit`, which a removal in this process
    /// waits for.
    pub(crate) fn overwrite_unless_removed(
        &self,
        (key, record): (&Key, &Record),
        priming: &Priming,
        rules: &Rules,
    ) -> Result<()> {
        self.retry_for_entry(key, record);
        let (goal, clock) = (Goal::RunAndLease, rules.clock.monotonic());
        let caller = Caller::new(Runner::thread(), goal, Mode::Inline, None, clock);
        let mut caller = scopeguard::guard(caller, |mut it| it.ticket.release(self, key));
        block_on(caller.try_lease(self, key))?;
        block_on(caller.take_witness(self, key, true));
        let is_removed = self.is_removed(key, priming);
        if is_removed.inspect_err(|_| self.drop_copies(key, self.subcaches()))? {
            return Ok(());
        }
        let is_stored = self.supersede(key, record, caller.ticket.permit(), rules)?;
        caller.ticket.witness.take_if(|_| is_stored);
        Ok(())
    }

    fn is_removed(&self, key: &Key, Priming { since, removals }: &Priming) -> Result<bool> {
        let notes = Vec::from_iter(removals.iter().map(|it| Tag::of_id(self.id_of(it))));
        if let Some(ledger) = &self.tier().ledger {
            HAS_PRIMED.store(true, SeqCst);
            let known = ledger.started()?;
            let Some(after) = ledger.with_history(|it| it.count_for_given(*since)) else {
                return Ok(true);
            };
            let inquiries = Vec::from_iter(notes.iter().map(|note| Inquiry::new(note, after)));
            let answer = ledger.ask(TagScope::STORE, &inquiries)?;
            if !answer.invalidated.is_empty() || !answer.follows(known) {
                return Ok(true);
            }
        }
        // Last, because the history counts on the ticks of whatever has been heard meanwhile.
        Ok(notes.iter().any(|note| note.is_invalidated_since(*since))
            || self.flights().is_clearing(key))
    }
}
