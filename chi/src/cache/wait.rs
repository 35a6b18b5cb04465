//! The one loop in which a thread or a task waits for a key: for another caller's run in this
//! process, and for another process's lease.

use std::time::Duration;

use parking_lot::Mutex;

use super::counters::Counter;
use super::ticket::{Refusal, Ticket};
use super::{Cache, Fetch};
use crate::base::platform::HAS_THREADS;
use crate::base::{Error, ErrorKind, Mode, Moment, Monotonic, Result};
use crate::driver::Pending;
use crate::entry::Record;
use crate::flight::{Ending, Joined, Role, Runner, Waited, Waiter};
use crate::key::Key;

/// The pauses between asking for a lease that another process has grow from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_micros(250);
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// What a computation that gives its waiters nothing counts for. After two, they no longer take
/// turns, and each goes its own way. A cancellation counts 1, so that it cannot starve them either.
const FAILURE: u32 = 4;

/// What a caller wants of a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// To be the one caller in this process that computes it.
    Run,
    /// The same among processes.
    RunAndLease,
    /// To have it alone, for work that changes something outside the cache. A run is not enough for
    /// that: `clear` revokes it, and a second caller then starts while the first is still at work.
    Turn,
    /// The lease, for a refresh.
    Refresh,
}

/// One caller's place among those who want a key.
pub(crate) struct Caller {
    pub(crate) runner: Runner,
    pub(crate) goal: Goal,
    /// Where its calls of the store have to run.
    pub(super) mode: Mode,
    /// `None` if it waits for nobody.
    pub(crate) patience: Option<Duration>,
    pub(crate) clock: Monotonic,
    pub(crate) ticket: Ticket,
    /// The [mark](super::Version::mark) of its version, if it is not to wait for another.
    pub(crate) version: Option<u16>,
    /// Its version has a lease of its own for the key, since another version has had the key's.
    pub(crate) is_beside: bool,
    /// False in a batch that calls itself. The outer run may hold keys that the other process is waiting for.
    pub(crate) waits_for_processes: bool,
    /// Ends once the lease is released, if dropping its guard does not wait for that.
    pub(crate) lease_release: Option<Mutex<Pending<()>>>,
    lease_busy_since: Option<Moment>,
    /// The store's answer, if that was no lease.
    pub(super) refusal: Option<Result<Refusal>>,
    /// How often it has waited in vain.
    strikes: u32,
    /// Whom it has last waited for.
    waited_for: Option<&'static str>,
}

/// Whom a caller has to wait for: another's run, or with none another process's lease.
pub(crate) struct Wait {
    waiter: Option<Waiter<Record>>,
    until: Moment,
}

pub(crate) enum Claimed {
    /// The caller has its ticket.
    Cleared,
    /// Another caller's value, which the store would not take.
    Value(Record),
    /// A computation has ended, or the wait has. The store is worth another look.
    LookAgain,
}

impl Caller {
    pub(crate) fn new(
        runner: Runner,
        goal: Goal,
        mode: Mode,
        patience: Option<Duration>,
        clock: Monotonic,
    ) -> Self {
        Self {
            runner,
            goal,
            mode,
            // A wait that nothing could cut short begins only if it is meant to be endless.
            patience: patience.filter(|&span| clock.can_wake() || span == Duration::MAX),
            clock,
            ticket: Ticket::default(),
            version: None,
            is_beside: false,
            waits_for_processes: true,
            lease_release: None,
            lease_busy_since: None,
            refusal: None,
            strikes: 0,
            waited_for: None,
        }
    }

    /// Whether two computations in a row have given this caller nothing.
    pub(crate) fn has_given_up(&self) -> bool {
        self.strikes >= 2 * FAILURE
    }

    /// Gets the caller its ticket, or waits for whoever is ahead, but not past `limit`. A turn is
    /// waited for to the end, and only it can fail.
    pub(crate) async fn claim(
        &mut self,
        cache: &Cache,
        key: &Key,
        limit: Option<Moment>,
    ) -> Result<Claimed> {
        loop {
            let wait = match self.take_run(cache, key) {
                Some(wait) => wait,
                None => {
                    let is_busy = self.goal != Goal::Run && !self.try_lease(cache, key).await?;
                    let Some(wait) = self.wait_for_lease(cache, is_busy) else {
                        return Ok(Claimed::Cleared);
                    };
                    wait
                }
            };
            if let Some(claimed) = self.sit_out(cache, key, wait, limit).await? {
                return Ok(claimed);
            }
        }
    }

    /// Gets the `callers` of a batch the tickets that are free, each with what its key had by then. The others
    /// hold nothing, and are told what to [sit out](Self::sit_out).
    pub(crate) async fn claim_free(
        cache: &Cache,
        callers: &mut [(&mut Self, &Key)],
    ) -> Vec<Result<Option<Fetch>, Wait>> {
        let waits = Vec::from_iter(callers.iter_mut().map(|(it, key)| it.take_run(cache, key)));
        let running = callers.iter_mut().zip(&waits).filter(|it| it.1.is_none());
        let mut running = Vec::from_iter(running.map(|((it, key), _)| (&mut **it, *key)));
        let mut leases = Self::try_leases(cache, &mut running).await.into_iter();
        let answer = |((caller, _), wait): (&mut (&mut Self, _), Option<Wait>)| {
            wait.map_or(Ok(()), Err)?;
            let (is_free, fetch) = leases.next().unwrap_or((true, None));
            let Some(wait) = caller.wait_for_lease(cache, !is_free) else {
                return Ok(fetch);
            };
            // That is no failure, and no reason for its waiters to go their own ways.
            if let Some(mut run) = caller.ticket.run.take() {
                run.end_with(Ending::FewUses);
            }
            Err(wait)
        };
        callers.iter_mut().zip(waits).map(answer).collect()
    }

    /// Waits, but not past `limit`. With `None` the caller is to try for its ticket again at once.
    pub(crate) async fn sit_out(
        &mut self,
        cache: &Cache,
        key: &Key,
        Wait { waiter, until }: Wait,
        limit: Option<Moment>,
    ) -> Result<Option<Claimed>> {
        let is_turn = self.goal == Goal::Turn;
        let holder = match waiter {
            Some(_) if is_turn => "another thread",
            Some(_) => "another caller",
            None => "another process",
        };
        let is_late = limit.is_some_and(|limit| limit <= self.clock.now());
        if is_late || (waiter.is_none() && !HAS_THREADS) {
            return match is_turn {
                true => Err(still_at_work(holder)),
                false => Ok(Some(Claimed::LookAgain)),
            };
        }
        self.count_wait(cache, key, holder);
        let until = limit.map_or(until, |limit| limit.min(until));
        match self.wait(waiter, until).await {
            Waited::Deadlock if is_turn => {
                let holder = "an outer call on this thread, or one that waits for it,";
                return Err(still_at_work(holder));
            }
            Waited::Deadlock => {
                self.patience = None;
                self.ticket.run = Some(cache.flights().start(key, Role::Nested, self.runner));
                return Ok(None);
            }
            _ if is_turn => return Ok(None),
            Waited::Ended(Ending::Value(record)) => return Ok(Some(Claimed::Value(record))),
            Waited::TimedOut | Waited::Ended(Ending::FewUses) => {}
            Waited::Ended(Ending::Cancelled) => self.strikes += 1,
            Waited::Ended(_) => self.strikes += FAILURE,
        }
        Ok(Some(Claimed::LookAgain))
    }

    /// Waits until `end`, or until the run of any `waiter` ends.
    pub(crate) async fn wait(&self, waiter: Option<Waiter<Record>>, end: Moment) -> Waited<Record> {
        let timeout = self.clock.sleep_until(end);
        if let Some(waiter) = waiter {
            return waiter.wait(self.runner, timeout).await;
        }
        timeout.await;
        Waited::TimedOut
    }

    /// A task that stores nothing lets go of its key in the background. This waits for that, so
    /// that the next call does not take what is left for a sign that someone is computing.
    pub(crate) async fn await_release(&self, cache: &Cache, key: &Key) {
        if self.mode == Mode::Offloaded {
            let end = self.clock.now().plus(cache.patience_span());
            if let waiter @ Some(_) = cache.flights().await_abandoned(key, end) {
                self.wait(waiter, end).await;
            }
        }
    }

    /// Counts the caller among those who waited, once, and logs whom it waits for.
    pub(crate) fn count_wait(&mut self, cache: &Cache, key: &Key, holder: &'static str) {
        let before = self.waited_for.replace(holder);
        if before.is_none() && self.goal != Goal::Turn {
            cache.count(Counter::Waits);
        }
        if before != Some(holder) {
            cache.log("turn", key, format_args!("waits for {holder}"));
        }
    }

    /// Starts the caller's run if it has none, unless there is another to wait for.
    fn take_run(&mut self, cache: &Cache, key: &Key) -> Option<Wait> {
        let role = match self.goal {
            _ if self.ticket.run.is_some() => return None,
            Goal::Turn => Role::Turn,
            Goal::Run | Goal::RunAndLease | Goal::Refresh => Role::Compute,
        };
        self.patience = self.patience.filter(|_| !self.has_given_up());
        let Some(patience) = self.patience else {
            self.ticket.run = Some(cache.flights().start(key, role, self.runner));
            return None;
        };
        let (caller, now) = ((role, self.runner), self.clock.now());
        let (run, overtakes) = match cache.flights().join(key, caller, now, patience) {
            Joined::Lead(run, overtakes) => (run, overtakes),
            Joined::Wait(waiter) => {
                let (until, waiter) = (waiter.deadline, Some(waiter));
                return Some(Wait { waiter, until });
            }
        };
        self.ticket.run = Some(run);
        if overtakes {
            cache.count(Counter::Overtaken);
            if cache.patience().note_overtaking(now) {
                let advice = "a computation outlasted its waiters' patience, so one of them started its own; if its body can wait for other callers, as under rayon, write `single_flight = false`";
                cache.advise(Error::config(advice));
            }
        }
        None
    }

    /// `None` unless the lease `is_busy`, and worth waiting for.
    fn wait_for_lease(&mut self, cache: &Cache, is_busy: bool) -> Option<Wait> {
        // A computation does not wait for a lease that this process may hold itself.
        let is_alone = || self.ticket.run.as_ref().is_some_and(|it| it.is_alone());
        let may_wait =
            || self.goal == Goal::Turn || (HAS_THREADS && self.waits_for_processes && is_alone());
        let patience = self.patience.filter(|_| is_busy && may_wait())?;
        let now = self.clock.now();
        let since = *self.lease_busy_since.get_or_insert(now);
        if now >= since.plus(patience) {
            cache.count(Counter::Overtaken);
            return None;
        }
        self.ticket.run.iter().for_each(|run| run.restart());
        let pause = now.since(since).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        let (until, waiter) = (now.plus(pause).min(since.plus(patience)), None);
        Some(Wait { waiter, until })
    }
}

fn still_at_work(holder: &str) -> Error {
    let message = format!("{holder} is still at work on the key");
    Error::new(ErrorKind::Store, message)
}
