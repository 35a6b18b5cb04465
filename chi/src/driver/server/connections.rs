//! Connections to one server: reuse, time limits, and what happens in an outage.

use std::error::Error as StdError;
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};
use std::{io, mem, process, thread};

use parking_lot::{Condvar, Mutex};

use super::breaker::Breaker;
use crate::base::{Error, ErrorKind, Result};

const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// Makes the connections of a [`ConnectionPool`].
pub(crate) trait Connector: Send + Sync + 'static {
    type Connection: Send + 'static;

    const MAX_CONNECTIONS: usize;

    /// A connection on which no call waits longer than `timeout`.
    fn connect(&self, timeout: Duration) -> Result<Self::Connection, Failure>;

    fn ping(connection: &mut Self::Connection) -> Result<(), Failure>;
}

/// Why a call failed. The connection is never used again.
pub(crate) enum Failure {
    /// The connection had ended, as old ones have after a restart. The call may be repeated.
    Closed(String),
    /// No answer came, or the server is not ready.
    Silent(String),
    /// The server answered with an error.
    Refused(String),
    /// What the store holds is broken.
    Damaged(String),
}

impl Failure {
    pub(crate) fn timed_out() -> Self {
        Self::Silent("timed out".to_owned())
    }

    pub(crate) fn from_io(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => Self::timed_out(),
            _ => Self::Closed(error.to_string()),
        }
    }

    /// Looks for an I/O error behind a client's `error`, and otherwise takes it as a refusal.
    pub(crate) fn from_client(error: &(dyn StdError + 'static)) -> Self {
        let chain = || std::iter::successors(Some(error), |&error| error.source());
        match chain().find_map(|error| error.downcast_ref()) {
            Some(error) => Self::from_io(error),
            None => {
                let causes: Vec<_> = chain().map(ToString::to_string).collect();
                Self::Refused(causes.join(": "))
            }
        }
    }

    /// For a call that may have taken effect, and must not do so twice.
    pub(crate) fn unrepeatable(self) -> Self {
        match self {
            Self::Closed(cause) => Self::Silent(cause),
            other => other,
        }
    }
}

/// A server as errors speak of it.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) name: String,
    /// Texts that must not show, even if the server or its client repeats them.
    pub(crate) secrets: Vec<String>,
}

impl Peer {
    pub(crate) fn named(name: String) -> Self {
        let secrets = Vec::new();
        Self { name, secrets }
    }

    pub(crate) fn redact(&self, text: &str) -> String {
        let hide = |text: String, secret: &String| text.replace(secret, "***");
        self.secrets.iter().fold(text.to_owned(), hide)
    }

    pub(crate) fn error(&self, failure: &Failure) -> Error {
        let (kind, state, cause) = match failure {
            Failure::Closed(cause) | Failure::Silent(cause) => {
                (ErrorKind::Unavailable, "is unavailable", cause)
            }
            Failure::Refused(cause) => (ErrorKind::Store, "refused the call", cause),
            Failure::Damaged(cause) => (ErrorKind::Damaged, "is damaged", cause),
        };
        Error::new(kind, format!("{} {state}", self.name)).with_cause(self.redact(cause))
    }
}

/// Connections are made on demand and are not tested before use, so a call is one round trip.
pub(crate) struct ConnectionPool<C: Connector> {
    connector: Arc<C>,
    peer: Peer,
    timeout: Duration,
    stock: Mutex<Stock<C::Connection>>,
    returned: Condvar,
    breaker: Breaker,
}

struct Stock<T> {
    idle: Vec<T>,
    /// The calls under way. A connection is made only when none is idle, so this bounds them too.
    busy: usize,
    process: u32,
}

/// One call's share of a pool. It is given back even if the call panics.
struct Turn<'a, C: Connector> {
    pool: &'a ConnectionPool<C>,
    connection: Option<C::Connection>,
}

impl<C: Connector> ConnectionPool<C> {
    pub(crate) fn new(connector: C, peer: Peer, timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            connector: Arc::new(connector),
            peer,
            // Sockets take zero as no limit, and a deadline must fit in an `Instant`.
            timeout: timeout.clamp(Duration::from_millis(1), Duration::from_secs(86_400)),
            stock: Mutex::new(Stock {
                idle: Vec::new(),
                busy: 0,
                process: process::id(),
            }),
            returned: Condvar::new(),
            breaker: Breaker::default(),
        })
    }

    pub(crate) fn peer(&self) -> &Peer {
        &self.peer
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Whether calls are being tried.
    pub(crate) fn is_up(&self) -> bool {
        self.breaker.admit().is_ok()
    }

    /// Runs `call`, and once more on a new connection if an old one proves to be
    /// [closed](Failure::Closed).
    pub(crate) fn call<T>(
        self: &Arc<Self>,
        mut call: impl FnMut(&mut C::Connection) -> Result<T, Failure>,
    ) -> Result<T> {
        let mut turn = self.take_turn()?;
        loop {
            let is_old = turn.connection.is_some();
            let connection = turn.connection.take().map_or_else(|| self.dial(), Ok);
            let mut connection = connection.map_err(|failure| self.note_outage(&failure))?;
            match call(&mut connection) {
                Ok(answer) => {
                    turn.connection = Some(connection);
                    self.breaker.succeeded();
                    return Ok(answer);
                }
                Err(Failure::Closed(_)) if is_old => self.discard_all(connection),
                Err(failure @ (Failure::Closed(_) | Failure::Silent(_))) => {
                    self.discard_all(connection);
                    return Err(self.note_outage(&failure));
                }
                Err(failure) => return Err(self.peer.error(&failure)),
            }
        }
    }

    pub(crate) fn ping(self: &Arc<Self>) -> Result<()> {
        self.call(C::ping)
    }

    /// A connection outside the pool. A thread makes it, as nothing else can put a time limit on
    /// a name look-up, or one limit on all the steps of a handshake.
    pub(crate) fn dial(&self) -> Result<C::Connection, Failure> {
        let (sender, receiver) = mpsc::channel();
        let (connector, timeout) = (Arc::clone(&self.connector), self.timeout);
        thread::Builder::new()
            .name("chi-connect".to_owned())
            .spawn(move || drop(sender.send(connector.connect(timeout))))
            .map_err(|error| Failure::from_io(&error))?;
        let outcome = receiver.recv_timeout(timeout);
        outcome.unwrap_or_else(|_| Err(Failure::timed_out()))
    }

    fn take_turn(&self) -> Result<Turn<'_, C>> {
        self.breaker.admit()?;
        let process = process::id();
        let mut stock = self.stock.lock();
        if stock.process != process {
            // After a fork, using or closing these would mix up the parent's answers.
            mem::forget(mem::take(&mut stock.idle));
            (stock.busy, stock.process) = (0, process);
        }
        let mut deadline = None;
        while stock.busy >= C::MAX_CONNECTIONS {
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + self.timeout);
            if self.returned.wait_until(&mut stock, deadline).timed_out() {
                let cause = format!("all {} connections stayed busy", C::MAX_CONNECTIONS);
                return Err(self.peer.error(&Failure::Silent(cause)));
            }
            self.breaker.admit()?;
        }
        stock.busy += 1;
        Ok(Turn {
            pool: self,
            connection: stock.idle.pop(),
        })
    }

    /// Closes `failed`, and the idle connections, which are likely to be no better. A thread does
    /// it, because a client's goodbye to a frozen server can wait out the timeout many times.
    fn discard_all(&self, failed: C::Connection) {
        let idle = mem::take(&mut self.stock.lock().idle);
        let closer = thread::Builder::new().name("chi-close".to_owned());
        _ = closer.spawn(move || drop((failed, idle)));
    }

    fn note_outage(self: &Arc<Self>, failure: &Failure) -> Error {
        let error = self.peer.error(failure);
        let verdict = || {
            Error::new(ErrorKind::Unavailable, "not tried, after several failures")
                .with_cause(error.clone())
        };
        if self.breaker.failed(verdict) {
            let pool = Arc::downgrade(self);
            let prober = thread::Builder::new().name("chi-probe".to_owned());
            if prober.spawn(move || Self::probe(&pool)).is_err() {
                self.breaker.close();
            }
        }
        error
    }

    /// Tries the server in the background, so that no caller has to wait to learn that it is back.
    fn probe(pool: &Weak<Self>) {
        loop {
            thread::sleep(PROBE_INTERVAL);
            let Some(pool) = pool.upgrade() else { return };
            if pool.dial().is_ok_and(|mut new| C::ping(&mut new).is_ok()) {
                return pool.breaker.close();
            }
        }
    }
}

impl<C: Connector> Drop for Turn<'_, C> {
    fn drop(&mut self) {
        let mut stock = self.pool.stock.lock();
        stock.busy = stock.busy.saturating_sub(1);
        stock.idle.extend(self.connection.take());
        self.pool.returned.notify_one();
        // Handing the lock over keeps a busy thread from taking every turn.
        parking_lot::MutexGuard::unlock_fair(stock);
    }
}
