//! The count of one server's connections, and the queue of callers who wait for one.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::Failure;
use crate::base::QueueDeadline;

/// A burst is met by doubling the connections, but by no more than this at a time.
const MAX_DIALS: usize = 4;
/// How long callers make do with the connections that are open, once the server refuses more.
const DIAL_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Inventory<T> {
    max: usize,
    /// With the time of their last use. The newest is taken first, so spare ones grow old.
    idle: Vec<(T, Instant)>,
    pub(super) lent: usize,
    dialing: usize,
    /// Connections that have left the pool for one long job, and still count towards `max`.
    pub(super) dedicated: usize,
    /// First come, first served. Only the first is woken when a connection is free.
    queue: VecDeque<Arc<Condvar>>,
    paused_until: Option<Instant>,
    /// How many dials have failed with no connection to fall back on, and why the last did.
    outages: (u64, Failure),
    returns: u64,
    /// A connection lent in an earlier epoch is closed when it comes back.
    pub(super) epoch: u64,
    /// How often the address has come to mean another server.
    pub(super) moves: u64,
    pub(super) has_upkeep: bool,
}

pub(super) enum Grant<T> {
    Idle(T),
    /// The caller must connect, and then tell [`dialed`](Inventory::dialed) how it went.
    Dial,
}

/// What a failed dial means for its caller.
#[derive(PartialEq)]
pub(super) enum Fallback {
    /// Nothing is open, so the server is out of reach.
    Nothing,
    /// Other connections will serve. `is_news` on the first refusal of a run.
    Share { is_news: bool },
}

impl<T> Inventory<T> {
    pub(super) fn new(max: usize) -> Self {
        Self {
            max,
            idle: Vec::new(),
            lent: 0,
            dialing: 0,
            dedicated: 0,
            queue: VecDeque::new(),
            paused_until: None,
            outages: (0, Failure::timed_out()),
            returns: 0,
            epoch: 0,
            moves: 0,
            has_upkeep: false,
        }
    }

    /// The connections that callers share.
    pub(super) fn open(&self) -> usize {
        self.idle.len() + self.lent
    }

    pub(super) fn has_idle(&self) -> bool {
        !self.idle.is_empty()
    }

    pub(super) fn has_room(&self) -> bool {
        self.open() + self.dialing + self.dedicated < self.max
    }

    /// Waits its turn for a connection, or for leave to make one. `is_urgent` goes first.
    pub(super) fn wait(
        mut this: MutexGuard<'_, Self>,
        timeout: Duration,
        is_urgent: bool,
    ) -> Result<(Grant<T>, u64), Failure> {
        if is_urgent || this.queue.is_empty() {
            if let Some(grant) = this.grant() {
                return Ok((grant, this.epoch));
            }
        }
        let (turn, outages) = (Arc::new(Condvar::new()), this.outages.0);
        let mut deadline = QueueDeadline::new(timeout, this.returns);
        let place = if is_urgent { 0 } else { this.queue.len() };
        this.queue.insert(place, Arc::clone(&turn));
        let outcome = loop {
            if this.outages.0 != outages {
                break Err(this.outages.1.clone());
            }
            if Arc::ptr_eq(&this.queue[0], &turn) {
                if let Some(grant) = this.grant() {
                    break Ok((grant, this.epoch));
                }
            }
            let Some(left) = deadline.left(this.returns, this.open()) else {
                break Err(match this.open() {
                    0 => Failure::timed_out(),
                    open => Failure::Silent(format!("all {open} connections stayed busy")),
                });
            };
            let woken = turn.wait_timeout(this, left);
            (this, _) = woken.unwrap_or_else(PoisonError::into_inner);
        };
        if let Some(place) = this.queue.iter().position(|it| Arc::ptr_eq(it, &turn)) {
            this.queue.remove(place);
        }
        this.wake_next();
        outcome
    }

    fn grant(&mut self) -> Option<Grant<T>> {
        if let Some((connection, _)) = self.idle.pop() {
            self.lent += 1;
            return Some(Grant::Idle(connection));
        }
        let is_paused = self.lent > 0 && self.paused_until.is_some_and(|at| Instant::now() < at);
        // The first dial goes alone: near its limit, PostgreSQL may refuse all that come at once.
        let may_dial = !is_paused && self.dialing < self.lent.clamp(1, MAX_DIALS);
        (may_dial && self.has_room()).then(|| {
            self.dialing += 1;
            Grant::Dial
        })
    }

    pub(super) fn wake_next(&self) {
        self.queue.front().inspect(|turn| turn.notify_one());
    }

    pub(super) fn dialed(&mut self) {
        self.dialing -= 1;
        self.lent += 1;
        self.wake_next();
    }

    /// Whatever the reason, a failed dial is no outage while other connections are open. If the
    /// server is down, the calls on those will show it.
    pub(super) fn dial_failed(&mut self, failure: &Failure) -> Fallback {
        self.dialing -= 1;
        self.wake_next();
        if self.open() + self.dialing == 0 {
            self.outages = (self.outages.0 + 1, failure.clone());
            return Fallback::Nothing;
        }
        let now = Instant::now();
        let before = self.paused_until.replace(now + DIAL_PAUSE);
        let is_news = before.is_none_or(|before| now > before + 60 * DIAL_PAUSE);
        Fallback::Share { is_news }
    }

    /// Ends a loan. The connection is handed back if it is to be closed.
    pub(super) fn give_back(&mut self, connection: Option<T>, epoch: u64) -> Option<T> {
        self.lent -= 1;
        self.returns += 1;
        self.wake_next();
        if epoch != self.epoch {
            return connection;
        }
        self.idle.extend(connection.map(|it| (it, Instant::now())));
        None
    }

    /// Takes out the connections that have been unused for `span`, for the caller to close.
    pub(super) fn take_idle(&mut self, span: Duration) -> Vec<T> {
        let old = (self.idle).partition_point(|(_, since)| since.elapsed() >= span);
        self.wake_next();
        self.idle.drain(..old).map(|(it, _)| it).collect()
    }
}
