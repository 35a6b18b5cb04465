//! One Redis server: connecting to it, and sending it commands.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::{Client, Connection, ConnectionInfo, RedisError, Value};

use super::address::HostPort;
use super::multiplexer::Multiplexer;
use super::request::{self, Request};
use super::sentinel::Sentinels;
use crate::base::Result;
use crate::driver::credentials::Login;
use crate::driver::server::{ConnectionPool, Connector, Failure, Peer, PoolOptions};

pub(super) struct Node {
    pub(super) address: HostPort,
    pub(super) pool: Arc<ConnectionPool<Endpoint>>,
    pub(super) multiplexer: Multiplexer,
}

/// Where a server is, and how to log in to it.
pub(super) enum Endpoint {
    Fixed(ConnectionInfo),
    /// Wherever these sentinels say.
    Watched(Sentinels),
}

impl Node {
    pub(super) fn new(
        address: HostPort,
        endpoint: Endpoint,
        peer: Peer,
        options: PoolOptions,
    ) -> Arc<Self> {
        Arc::new(Self {
            address,
            pool: ConnectionPool::new(endpoint, peer, options),
            multiplexer: Multiplexer::new(),
        })
    }

    /// The reply, which may be an error reply or a redirection.
    pub(super) fn ask(&self, request: &Request) -> Result<Value> {
        Ok(self.exchange(&[request])?.pop().unwrap_or_default())
    }

    /// Writes all the requests, then reads all the replies.
    pub(super) fn exchange(&self, requests: &[&Request]) -> Result<Vec<Value>> {
        let is_repeatable = requests.iter().all(|request| request.is_repeatable);
        let is_urgent = requests.iter().any(|request| request.is_urgent);
        self.pool.call_in_order(is_urgent, |connection| {
            let replies = talk(connection, requests).map_err(|failure| match is_repeatable {
                true => failure,
                false => failure.unrepeatable(),
            })?;
            // A command that got such a reply did not run, so any may be repeated.
            replies.iter().try_for_each(request::check_state)?;
            Ok(replies)
        })
    }
}

fn talk(connection: &mut Connection, requests: &[&Request]) -> Result<Vec<Value>, Failure> {
    if let [request] = requests {
        connection.send_packed_command(&request.packed)?;
    } else {
        let packed: Vec<_> = requests.iter().map(|it| it.packed.as_slice()).collect();
        connection.send_packed_command(&packed.concat())?;
    }
    let receive = |_| Ok(connection.recv_response()?);
    requests.iter().map(receive).collect()
}

/// Connects, and returns the server's reply to `HELLO` too.
pub(super) fn connect(
    info: &ConnectionInfo,
    timeout: Duration,
    login: Option<&Login>,
) -> Result<(Connection, Value), Failure> {
    let mut settings = info.redis_settings().clone().set_skip_set_lib_name();
    if let Some(Login { user, password }) = login {
        settings = settings.set_password(password);
        if !user.is_empty() {
            settings = settings.set_username(user);
        }
    }
    let info = (info.clone())
        .set_tcp_settings(TcpSettings::default().set_nodelay(true))
        .set_redis_settings(settings.set_protocol(redis::ProtocolVersion::RESP2));
    let mut connection = Client::open(info)?.get_connection_with_timeout(timeout)?;
    connection.set_read_timeout(Some(timeout))?;
    connection.set_write_timeout(Some(timeout))?;
    // A full server accepts the socket, and only then says no. With no login, nothing has read that.
    connection.send_packed_command(&redis::cmd("HELLO").arg(2).get_packed_command())?;
    let hello = connection.recv_response()?;
    match request::describe(&hello) {
        refusal if refusal.contains(FULL) => Err(Failure::NotReady(refusal)),
        _ => Ok((connection, hello)),
    }
}

const FULL: &str = "max number of clients";

impl Connector for Endpoint {
    type Connection = Connection;

    const MAX_CONNECTIONS: usize = 64;

    fn connect(&self, timeout: Duration, login: Option<&Login>) -> Result<Connection, Failure> {
        match self {
            Self::Fixed(info) => Ok(connect(info, timeout, login)?.0),
            Self::Watched(sentinels) => sentinels.connect(timeout, login),
        }
    }

    fn ping(connection: &mut Connection) -> Result<(), Failure> {
        connection.send_packed_command(&redis::cmd("PING").get_packed_command())?;
        request::accept(connection.recv_response()?).map(drop)
    }

    fn has_moved(&self) -> bool {
        matches!(self, Self::Watched(sentinels) if sentinels.has_moved())
    }
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        let cause = error.to_string();
        let inner =
            (error.source()).and_then(|it| it.downcast_ref::<Arc<dyn Error + Send + Sync>>());
        let io_error = inner.and_then(|it| it.downcast_ref::<io::Error>());
        if error.is_timeout() {
            Self::timed_out()
        } else if io_error.is_some_and(|it| it.kind() == io::ErrorKind::Interrupted) {
            Self::Interrupted(cause)
        } else if error.is_io_error() || cause.contains(FULL) {
            Self::Closed(cause)
        } else {
            Self::Unusable(cause)
        }
    }
}
