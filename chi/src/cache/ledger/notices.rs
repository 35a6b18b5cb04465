//! Bringing a store's invalidations to what this process has in memory and in its L1s.
//!
//! A store that can tell of them sends a *notice* for each write: the new stamp, the count before it,
//! the writer's mark, and then each scope and id.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Form, Ledger, Scoped, TagScope};
use crate::base::fields::{Fields, from_numbers};
use crate::base::{Error, Result};
use crate::cache::Side;
use crate::driver::ledger::Stamp;
use crate::driver::{Discarded, LeaseToken, Listener};
use crate::inputs::{TagId, ticks};

/// What one process has heard from the store.
pub(super) struct Hearing {
    /// Marks this process's own notices.
    origin: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The L1s know of each invalidation up to this one. `None` if that is not known.
    heard: Option<Stamp>,
    /// The numbers of this process's writes that have yet to be applied here.
    under_way: Vec<u64>,
    writes: u64,
}

/// Weak, because the ledger owns the driver that holds this.
pub(super) struct Ear(pub(super) Weak<Ledger>);

impl Ledger {
    fn hearing(&self) -> &Hearing {
        self.shared.hearing.get_or_init(|| Hearing {
            origin: LeaseToken::random().get(),
            state: Mutex::default(),
        })
    }

    /// Has this process hear of others' invalidations from now on, if the store can tell of them.
    pub(in crate::cache) fn listen(self: &Arc<Self>) {
        let is_listening = self.is_listening.get_or_init(AtomicBool::default);
        if !is_listening.load(SeqCst) && matches!(self.form(), Ok(Form::Own(own)) if own.listen()) {
            is_listening.store(true, SeqCst);
            // Any fault will show in the call that this is for.
            _ = self.read_counter(false);
        }
    }

    /// For a ledger that is dropped. Any other way to the store that listens sets it again.
    pub(super) fn stop_hearing(&self) {
        if self.is_listening.get().is_some_and(|it| it.load(SeqCst)) {
            self.hearing().state.lock().heard = None;
        }
    }

    /// How far the L1s have heard, if they listen. Notices of later invalidations are on their way.
    pub(in crate::cache) fn heard(&self) -> Option<Stamp> {
        self.shared.hearing.get()?.state.lock().heard
    }

    /// Whatever came before the first reading is no news to the L1s, which were empty.
    pub(super) fn note_first_heard(&self, stamp: Stamp) {
        let is_listening = self.is_listening.get().is_some_and(|it| it.load(SeqCst));
        let mut state = self.hearing().state.lock();
        state.heard = match state.heard {
            // All the notices of a new ledger are yet to come.
            Some(heard) if heard.epoch != stamp.epoch => Some(Stamp { count: 0, ..stamp }),
            heard => heard.or(is_listening.then_some(stamp)),
        };
    }

    /// Runs `write`, which is given the notice of these `tags`, and then applies them here.
    pub(super) fn announcing(
        &self,
        tags: &[Scoped],
        write: impl FnOnce(Vec<u8>) -> Result<Stamp>,
    ) -> Result<()> {
        let (Hearing { origin, state }, known) = (self.hearing(), self.last_reading());
        let number = {
            let mut state = state.lock();
            state.writes += 1;
            let number = state.writes;
            state.under_way.push(number);
            number
        };
        scopeguard::defer!(state.lock().under_way.retain(|&other| other != number));
        let pairs = tags.iter().flat_map(|Scoped(scope, id)| [scope.0, id.0]);
        let stamp = write(from_numbers([*origin, number].into_iter().chain(pairs)))?;
        self.apply(tags);
        let from = stamp.count.saturating_sub(tags.len() as u64);
        self.note_applied(from, stamp, known);
        state.lock().heard.iter_mut().for_each(|heard| {
            if *heard
                == (Stamp {
                    count: from,
                    ..stamp
                })
            {
                *heard = stamp;
            }
        });
        Ok(())
    }

    fn note_applied(&self, from: u64, stamp: Stamp, known: Option<Stamp>) {
        let mut history = self.shared.history.lock();
        history.note_applied(from, stamp);
        history.note(stamp, known);
    }

    /// Outdates what this process has in memory with these tags.
    pub(super) fn apply(&self, tags: &[Scoped]) {
        for (scope, ids) in by_scope(tags) {
            if scope == TagScope::STORE {
                ticks::invalidate(&ids);
                continue;
            }
            for member in self.members_in(scope) {
                member
                    .l1_chain()
                    .for_each(|tier| tier.ticks.invalidate(&ids));
            }
        }
        if tags.contains(&Scoped(TagScope::STORE, TagId::EVERY)) {
            self.drop_tagged_copies();
        }
    }

    /// For invalidations whose tags are not known.
    fn drop_tagged_copies(&self) {
        for member in self.members_in(TagScope::STORE) {
            (member.l1_chain().skip(1)).for_each(|l1| l1.ticks.invalidate_all_tags());
            if let Some(cache) = member.events.cache().filter(|_| member.has_l1_outside()) {
                cache.drop_l1_copies(None);
            }
        }
    }

    /// Passes another process's invalidations to the L1s that have ledgers of their own.
    fn tell_l1s_outside(&self, tags: &[Scoped]) {
        for (scope, ids) in by_scope(tags) {
            let members = self.members_in(scope);
            let l1s = members.iter().flat_map(|member| member.l1_chain().skip(1));
            let scope_in = |l1_scope| {
                if scope == TagScope::STORE {
                    scope
                } else {
                    l1_scope
                }
            };
            let mut ledgers = Vec::from_iter(
                l1s.filter_map(|l1| Some((l1.ledger.as_ref()?, scope_in(l1.scope)))),
            );
            ledgers.sort_by_key(|(ledger, scope)| (Arc::as_ptr(ledger), *scope));
            ledgers.dedup_by_key(|(ledger, scope)| (Arc::as_ptr(ledger), *scope));
            for (ledger, scope) in ledgers
                .into_iter()
                .filter(|it| !it.0.is_of_same_store(self))
            {
                (ledger.invalidate_in(scope, &ids))
                    .unwrap_or_else(|it| ledger.report(Side::Set, it));
            }
        }
    }

    /// `None` if the notice cannot be read.
    fn hear(&self, notice: &[u8]) -> Option<()> {
        let (Hearing { origin, state }, mut fields) = (self.hearing(), Fields(notice));
        let (stamp, from) = (Stamp::read(&mut fields)?, fields.number()?);
        let (is_own, number) = (fields.number()? == *origin, fields.number()?);
        let pairs = fields.into_pairs()?.into_iter();
        let tags = Vec::from_iter(pairs.map(|(scope, id)| Scoped(TagScope(scope), TagId(id))));
        let (heard, is_applied) = {
            let state = state.lock();
            (state.heard, is_own && !state.under_way.contains(&number))
        };
        // A second tick would outdate what has been computed since the first.
        if !is_applied {
            self.apply(&tags);
        }
        if !is_own && self.has_l1_outside() {
            self.tell_l1s_outside(&tags);
        }
        let count = heard.map_or(
            from,
            |it| if it.epoch == stamp.epoch { it.count } else { 0 },
        );
        if from > count {
            self.drop_tagged_copies();
        }
        self.note_applied(from, stamp, None);
        let mut state = state.lock();
        state.heard = state.heard.filter(|it| it.follows(stamp)).or(Some(stamp));
        Some(())
    }

    pub(in crate::cache) fn report(&self, side: Side, error: Error) {
        self.cache()
            .inspect(|cache| cache.report(side, None, error));
    }
}

fn by_scope(tags: &[Scoped]) -> impl Iterator<Item = (TagScope, Vec<TagId>)> {
    let runs = tags.chunk_by(|first, second| first.0 == second.0);
    runs.map(|run| (run[0].0, run.iter().map(|tag| tag.1).collect()))
}

impl Listener for Ear {
    /// A record that the store drops shows as lost to the entries that need it.
    fn evicted(&self, _: Vec<Discarded>) {}

    fn changed_elsewhere(&self, notice: Option<&[u8]>) {
        let Some(ledger) = self.0.upgrade() else {
            return;
        };
        if notice.and_then(|notice| ledger.hear(notice)).is_none() {
            ledger.hearing().state.lock().heard = None;
            _ = ledger.read_counter(false);
            ledger.drop_tagged_copies();
        }
    }

    /// Each L1 is told so itself.
    fn went_deaf(&self) {
        self.0
            .upgrade()
            .inspect(|it| it.hearing().state.lock().heard = None);
    }

    fn fault(&self, error: Error) {
        self.0.upgrade().inspect(|it| it.report(Side::Get, error));
    }
}
