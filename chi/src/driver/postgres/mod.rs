//! PostgreSQL.
//!
//! The blocking client has no time limit on a call, and panics inside a tokio runtime. So each
//! connection's socket is driven by a thread of its own, and a caller only waits for the answer.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, Error as ClientError, NoTls, Statement};

use crate::base::Result;
use crate::driver::server::{Connector, Failure, Registry, Url};
use crate::driver::sql::{
    Cell, Database, Dialect, Parameter, Row, Session, Sql, SqlError, SqlResult,
};
use crate::driver::{Driver, Settings};

static DATABASES: Registry<(String, Duration), Database<Login>> = Registry::new();

struct Login(Config);

pub(super) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    let url = Url::new("postgres", &["postgres", "postgresql"], settings)?;
    let config: Config = url.text.parse().map_err(|error: ClientError| {
        url.rejected(std::error::Error::source(&error).unwrap_or(&error))
    })?;
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        return Err(url.rejected("it names no host"));
    }
    if !matches!(config.get_ssl_mode(), SslMode::Disable | SslMode::Prefer) {
        return Err(url.rejected("its `sslmode` requires TLS, which this driver does not speak"));
    }
    let timeout = settings.timeout();
    let database = DATABASES.share((url.text, timeout), || {
        Ok(Database::new(Login(config), url.peer, timeout))
    })?;
    Ok(Box::new(Sql::new(database, settings)))
}

impl Connector for Login {
    type Connection = Postgres;

    const MAX_CONNECTIONS: usize = 16;

    fn connect(&self, timeout: Duration) -> Result<Postgres, Failure> {
        let (config, (hang_up, hung_up)) = (self.0.clone(), oneshot::channel());
        let (sender, receiver) = mpsc::channel();
        thread::Builder::new()
            .name("chi-postgres".to_owned())
            .spawn(move || drive(&config, &sender, hung_up))
            .map_err(|error| Failure::from_io(&error))?;
        let client = receiver.recv_timeout(timeout);
        let mut session = Postgres {
            client: client.map_err(|_| Failure::timed_out())??,
            statements: HashMap::new(),
            timeout,
            _hang_up: hang_up,
        };
        // The server stops working when the client stops waiting, and ends a frozen client's
        // transaction.
        let millis = timeout.as_millis();
        session.command(&format!(
            "SET statement_timeout = {millis}; SET idle_in_transaction_session_timeout = {}",
            millis + 5000
        ))?;
        Ok(session)
    }

    fn ping(session: &mut Postgres) -> Result<(), Failure> {
        Ok(session.command("SELECT 1")?)
    }
}

/// Connects, hands over the client, and moves its bytes until either side hangs up.
fn drive(
    config: &Config,
    sender: &mpsc::Sender<Result<Client, Failure>>,
    mut hung_up: oneshot::Receiver<()>,
) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let runtime = match runtime {
        Ok(runtime) => runtime,
        Err(error) => return drop(sender.send(Err(Failure::from_io(&error)))),
    };
    let mut work = pin!(async {
        match config.connect(NoTls).await {
            Ok((client, connection)) => {
                _ = sender.send(Ok(client));
                // The client's next call reports how this ended.
                _ = connection.await;
            }
            Err(error) => _ = sender.send(Err(SqlError::from(error).into())),
        }
    });
    runtime.block_on(poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Pending => Pin::new(&mut hung_up).poll(context).map(drop),
        done => done,
    }));
}

struct Postgres {
    client: Client,
    statements: HashMap<String, Statement>,
    timeout: Duration,
    /// Dropped after the client, so that a live server is told goodbye first.
    _hang_up: oneshot::Sender<()>,
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Postgres {
    fn wait<T>(&self, call: impl Future<Output = Result<T, ClientError>>) -> SqlResult<T> {
        let deadline = Instant::now() + self.timeout;
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let mut call = pin!(call);
        loop {
            if let Poll::Ready(answer) = call.as_mut().poll(&mut Context::from_waker(&waker)) {
                return Ok(answer?);
            }
            let left = deadline.checked_duration_since(Instant::now());
            thread::park_timeout(left.ok_or_else(Failure::timed_out)?);
        }
    }

    fn prepare(&mut self, sql: &str) -> SqlResult<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let filled = Self::DIALECT.fill(sql);
        let number = |(at, piece)| match at {
            0 => String::from(piece),
            _ => format!("${at}{piece}"),
        };
        let numbered: String = filled.split('?').enumerate().map(number).collect();
        let statement = self.wait(self.client.prepare(&numbered))?;
        self.statements.insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }
}

fn bind<'a>(parameters: &'a [Parameter]) -> Vec<&'a (dyn ToSql + Sync)> {
    let bind = |parameter: &'a Parameter| match parameter {
        Parameter::Int(number) => number as _,
        Parameter::Bytes(bytes) => bytes as _,
    };
    parameters.iter().map(bind).collect()
}

impl Session for Postgres {
    const DIALECT: Dialect = Dialect {
        schema: include_str!("schema.sql"),
        begin: "BEGIN ISOLATION LEVEL READ COMMITTED",
        for_update: "FOR UPDATE",
        ignore: "",
        on_conflict: "ON CONFLICT DO NOTHING",
        now: "CAST(EXTRACT(EPOCH FROM clock_timestamp()) * 1000 AS BIGINT)",
    };

    fn max_len(&self) -> usize {
        // Both a field and a protocol message must stay under 1 GB.
        1_000_000_000
    }

    fn command(&mut self, sql: &str) -> SqlResult<()> {
        self.wait(self.client.batch_execute(sql))
    }

    fn execute(&mut self, sql: &str, parameters: &[Parameter]) -> SqlResult<u64> {
        let statement = self.prepare(sql)?;
        self.wait(self.client.execute(&statement, &bind(parameters)))
    }

    fn query(&mut self, sql: &str, parameters: &[Parameter]) -> SqlResult<Vec<Row>> {
        let statement = self.prepare(sql)?;
        let rows = self.wait(self.client.query(&statement, &bind(parameters)))?;
        let read = |row: &tokio_postgres::Row| {
            let cell = |at: usize| {
                let bytes = |_| row.try_get(at).map(Cell::Bytes);
                (row.try_get(at).map(Cell::Int).or_else(bytes)).unwrap_or(Cell::Other)
            };
            Row::new((0..row.len()).map(cell).collect())
        };
        Ok(rows.iter().map(read).collect())
    }
}

impl From<ClientError> for SqlError {
    fn from(error: ClientError) -> Self {
        let Some(reply) = error.as_db_error() else {
            return Self::Failed(match error.is_closed() {
                true => Failure::Closed(error.to_string()),
                false => Failure::from_client(&error),
            });
        };
        let cause = format!("{} ({})", reply.message(), reply.code().code());
        Self::Failed(match *reply.code() {
            SqlState::UNDEFINED_TABLE => return Self::NoTable(cause),
            SqlState::T_R_DEADLOCK_DETECTED | SqlState::T_R_SERIALIZATION_FAILURE => {
                return Self::Transient(cause);
            }
            SqlState::ADMIN_SHUTDOWN
            | SqlState::CRASH_SHUTDOWN
            | SqlState::IDLE_SESSION_TIMEOUT
            | SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT => Failure::Closed(cause),
            SqlState::QUERY_CANCELED
            | SqlState::CANNOT_CONNECT_NOW
            | SqlState::TOO_MANY_CONNECTIONS => Failure::Silent(cause),
            _ => Failure::Refused(cause),
        })
    }
}
