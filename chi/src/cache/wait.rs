//! One caller's place among those who want a key computed.

use std::time::Duration;

use super::counters::Counter;
use super::{Cache, Run};
use crate::base::{Error, Moment, Monotonic};
use crate::entry::Record;
use crate::flight::{Ending, Joined, Owner, Role, Strikes, Waited};
use crate::key::Key;

pub(crate) struct Queue {
    pub(crate) owner: Owner,
    /// `None` if the caller waits for nobody.
    pub(crate) patience: Option<Duration>,
    pub(crate) clock: Monotonic,
    strikes: Strikes,
    has_waited: bool,
}

/// Where one step has taken a caller.
pub(crate) enum QueueStep {
    /// The computation is the caller's.
    Run(Run),
    /// Another caller's value, which the store would not take.
    Value(Record),
    /// A computation has ended, or the wait has. The store is worth another look.
    LookAgain,
}

impl Queue {
    pub(crate) fn new(owner: Owner, patience: Option<Duration>, clock: Monotonic) -> Self {
        // A wait that nothing could cut short begins only if it is meant to be endless.
        let patience = patience.filter(|&span| clock.can_wake() || span == Duration::MAX);
        Self {
            owner,
            patience,
            clock,
            strikes: Strikes::default(),
            has_waited: false,
        }
    }

    /// Whether two computations in a row have given this caller nothing.
    pub(crate) fn has_given_up(&self) -> bool {
        self.strikes.are_out()
    }

    /// Counts the caller among those who waited, once.
    pub(crate) fn count_wait(&mut self, cache: &Cache, key: &Key) {
        if !std::mem::replace(&mut self.has_waited, true) {
            cache.tier().tally.add(Counter::Waits, 1);
            cache.log_wait(key, "another caller");
        }
    }

    /// Takes the key's computation, or waits for another caller's, but not past `limit`.
    pub(crate) async fn step(
        &mut self,
        cache: &Cache,
        key: &Key,
        limit: Option<Moment>,
    ) -> QueueStep {
        let (flights, owner) = (cache.flights(), self.owner);
        self.patience = self.patience.filter(|_| !self.strikes.are_out());
        let Some(patience) = self.patience else {
            return QueueStep::Run(flights.start(key, Role::Compute, owner));
        };
        let now = self.clock.now();
        let waiter = match flights.join(key, owner, now, patience) {
            Joined::Lead(run) => return QueueStep::Run(run),
            Joined::Overtake(run) => {
                cache.note_overtaking();
                return QueueStep::Run(run);
            }
            Joined::Wait(waiter) => waiter,
        };
        if limit.is_some_and(|limit| limit <= now) {
            return QueueStep::LookAgain;
        }
        self.count_wait(cache, key);
        let deadline = limit.map_or(waiter.deadline(), |limit| limit.min(waiter.deadline()));
        match waiter.wait(owner, self.clock.sleep_until(deadline)).await {
            Waited::Ended(Ending::Value(record)) => return QueueStep::Value(record),
            Waited::Ended(ending) => self.strikes.count(&ending),
            Waited::TimedOut => {}
            Waited::Deadlock => {
                self.patience = None;
                return QueueStep::Run(flights.start(key, Role::Nested, owner));
            }
        }
        QueueStep::LookAgain
    }
}

impl Cache {
    pub(crate) fn count_overtaking(&self) {
        self.tier().tally.add(Counter::Overtaken, 1);
    }

    fn note_overtaking(&self) {
        self.count_overtaking();
        if self.patience().note_overtaking() {
            let advice = "a computation outlasted its waiters' patience, so one of them started its own; if its body can wait for other callers, as under rayon, write `single_flight = false`";
            self.advise(Error::config(advice));
        }
    }
}
