//! One Redis server: connecting to it, and sending it commands.

use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::{Client, Connection, ConnectionAddr, ConnectionInfo, RedisError, Value};

use crate::driver::server::{ConnectionPool, Connector, Failure};

pub(super) type Node = ConnectionPool<Endpoint>;

/// Where a server is, and how to log in to it.
pub(super) struct Endpoint(pub(super) ConnectionInfo);

impl Endpoint {
    /// Another server of the same cluster, with the same login and certificates.
    pub(super) fn sibling(info: &ConnectionInfo, name: &str, number: u16) -> Self {
        let mut address = info.addr().clone();
        match &mut address {
            ConnectionAddr::TcpTls { host, port, .. } => (*host, *port) = (name.into(), number),
            other => *other = ConnectionAddr::Tcp(name.into(), number),
        }
        Self(info.clone().set_addr(address))
    }
}

impl Connector for Endpoint {
    type Connection = Connection;

    const MAX_CONNECTIONS: usize = 64;

    fn connect(&self, timeout: Duration) -> Result<Connection, Failure> {
        let login = self.0.redis_settings().clone().set_skip_set_lib_name();
        let info = (self.0.clone())
            .set_tcp_settings(TcpSettings::default().set_nodelay(true))
            .set_redis_settings(login.set_protocol(redis::ProtocolVersion::RESP2));
        let connection = Client::open(info)?.get_connection_with_timeout(timeout)?;
        connection.set_read_timeout(Some(timeout))?;
        connection.set_write_timeout(Some(timeout))?;
        Ok(connection)
    }

    fn ping(connection: &mut Connection) -> Result<(), Failure> {
        connection.send_packed_command(&redis::cmd("PING").get_packed_command())?;
        accept(receive(connection)?).map(drop)
    }
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        if error.is_timeout() {
            Self::timed_out()
        } else if error.is_io_error() {
            Self::Closed(error.to_string())
        } else {
            Self::Refused(error.to_string())
        }
    }
}

/// The next reply. An error reply is left to the caller, unless it is about the server's state.
pub(super) fn receive(connection: &mut Connection) -> Result<Value, Failure> {
    let reply = connection.recv_response()?;
    match error_code(&reply) {
        Some("LOADING" | "BUSY" | "CLUSTERDOWN" | "MASTERDOWN") => {
            Err(Failure::Silent(describe(&reply)))
        }
        // After a failover, a new connection to the same name may reach the new primary.
        Some("READONLY") => Err(Failure::Closed(describe(&reply))),
        _ => Ok(reply),
    }
}

/// Turns an error reply into a failure.
pub(super) fn accept(reply: Value) -> Result<Value, Failure> {
    match reply {
        Value::ServerError(_) => Err(Failure::Refused(describe(&reply))),
        reply => Ok(reply),
    }
}

pub(super) fn error_code(reply: &Value) -> Option<&str> {
    match reply {
        Value::ServerError(error) => Some(error.code()),
        _ => None,
    }
}

pub(super) fn describe(reply: &Value) -> String {
    match reply {
        Value::ServerError(error) => {
            format!("{} {}", error.code(), error.details().unwrap_or_default())
        }
        _ => "its reply is not of the expected type".to_owned(),
    }
}
