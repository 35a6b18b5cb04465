//! A value that is primed within a computation does not undo a control's removal since that began.
//!
//! A control first notes its removal, as it would a tag, and then removes. A prime first takes the key's
//! lease or a witness, then looks for such a note, and then writes. So it finds the note, or else the
//! removal reaches its write.

use std::sync::Arc;

use super::ledger::{History, Inquiry, Ledger, TagScope};
use super::{Cache, Caller, Goal, Removed, Revision, Rules};
use crate::base::{Mode, Result, block_on};
use crate::entry::Record;
use crate::flight::Runner;
use crate::inputs::ticks::{self, Tick};
use crate::inputs::{Tag, TagId, frames};
use crate::key::Key;
use crate::program;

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

    /// Where other processes learn of removals. A program that is not known to need it does not pay for it.
    fn ledger_of_removals(&self) -> Option<&Arc<Ledger>> {
        (self.tier().ledger.as_ref()).filter(|_| program::needs_ledger())
    }

    /// Tells the computations under way. If the ledger fails, it is told later.
    pub(super) fn note_removals<'a>(&self, all: impl Iterator<Item = &'a Removed>) -> Result<()> {
        let ids = Vec::from_iter(all.map(|removed| self.id_of(removed)));
        if let Some(ledger) = self.ledger_of_removals() {
            return ledger.invalidate_in(TagScope::STORE, &ids);
        }
        frames::is_any_running().then(|| ticks::invalidate(&ids));
        Ok(())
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
        if self.ledger_of_removals().is_some() {
            block_on(caller.try_lease(self, key))?;
            block_on(Caller::take_witnesses(
                self,
                &mut [(&mut caller, key)],
                true,
            ));
        }
        let is_removed = self.is_removed(key, priming);
        if is_removed.inspect_err(|_| self.drop_copies(key, self.subcaches()))? {
            // The removal may have come before the computation after all, and what is stored be older than this.
            return self.modify(key, rules, |_| Ok(Revision::Remove)).map(drop);
        }
        let is_stored = self.supersede(key, record, caller.ticket.permit(), rules)?;
        caller.ticket.witness.take_if(|_| is_stored);
        Ok(())
    }

    fn is_removed(&self, key: &Key, Priming { since, removals }: &Priming) -> Result<bool> {
        let notes = Vec::from_iter(removals.iter().map(|it| Tag::of_id(self.id_of(it))));
        if let Some(ledger) = self.ledger_of_removals() {
            let known = ledger.started()?;
            // To heed all that came before the first reading would let one `f_clear` stop a program's primes for good.
            let count = |it: &History| it.count_at(it.first_contact().max(*since));
            let Some(after) = ledger.with_history(count) else {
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
