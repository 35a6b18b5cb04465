//! One memcached server, spoken to in the meta protocol.

use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use memcache::exp::{Error as ClientError, MetaCommand, MetaConnection, MetaOp, ReturnCode};
use twox_hash::XxHash3_64;

use super::address::with_port;
use crate::base::{Error, Result};
use crate::driver::credentials::Login;
use crate::driver::server::{
    ConnectionPool, Connector, Failure, Id, Peer, PoolKey, PoolOptions, Registry, Renewer,
};

/// The highest `item_size_max` that a server accepts.
const MAX_ITEM_LEN: usize = 1 << 30;
/// The server takes any longer expiry as a date.
const LONGEST_SPAN: u64 = 30 * 24 * 60 * 60;

static SERVERS: Registry<PoolKey, Server> = Registry::new();

pub(super) struct Server {
    pool: Arc<ConnectionPool<Address>>,
    /// Stands for the server in the choice of an entry's home.
    seed: u64,
    pub(super) renewer: Renewer,
}

struct Address(String);

pub(super) struct Item {
    pub(super) bytes: Vec<u8>,
    /// Changes with every write to the item.
    pub(super) cas: u64,
}

/// What an item must be for a write to happen.
#[derive(Clone, Copy)]
pub(super) enum Expect {
    Anything,
    Absent,
    Cas(u64),
}

#[derive(PartialEq)]
pub(super) enum Outcome {
    Done,
    Conflict,
    TooLarge,
}

impl Server {
    pub(super) fn open(text: &str, options: PoolOptions) -> Result<Arc<Self>> {
        let address = with_port(text.trim()).ok_or_else(|| {
            // Not quoted: it may be a URL with a password.
            Error::config("each of the memcached driver's `servers` must be host or host:port")
        })?;
        SERVERS.share(options.key(&address), || {
            let peer = Peer::named(format!("memcached at {address}"));
            Ok(Self {
                seed: XxHash3_64::oneshot(address.as_bytes()),
                pool: ConnectionPool::new(Address(address), peer, options),
                renewer: Renewer::default(),
            })
        })
    }

    /// The server with the highest bid has the entry, so one that joins or leaves moves no others.
    pub(super) fn bid(&self, id: &Id) -> u64 {
        XxHash3_64::oneshot_with_seed(self.seed, id)
    }

    pub(super) fn ping(&self) -> Result<()> {
        self.pool.ping()
    }

    /// Reads the items in order, in one round trip.
    pub(super) fn get_all(&self, names: &[&str]) -> Result<Vec<Option<Item>>> {
        self.pool.call(|connection| get_all(connection, names))
    }

    /// Gives a new time to live to each item that ends as its pair says, ahead of other callers.
    pub(super) fn prolong(&self, items: &[(&str, [u8; 8])], time_to_live: Duration) -> Result<()> {
        let names: Vec<_> = items.iter().map(|&(name, _)| name).collect();
        let expiry = format!("T{}", expiry(Some(time_to_live), SystemTime::now()));
        self.pool.call_in_order(true, |connection| {
            let found = items.iter().zip(get_all(connection, &names)?);
            let commands = found.filter_map(|((name, end), item)| {
                let Item { bytes, cas } = item.filter(|item| item.bytes.ends_with(end))?;
                let command = MetaCommand::new(MetaOp::Set, *name).value(bytes);
                Some(command.flag(expiry.clone()).flag(format!("C{cas}")))
            });
            connection.execute_batch(&commands.collect::<Vec<_>>())?;
            Ok(())
        })
    }

    pub(super) fn get<const N: usize>(&self, names: [&str; N]) -> Result<[Option<Item>; N]> {
        let mut items = self.get_all(&names)?.into_iter();
        Ok(std::array::from_fn(|_| items.next().flatten()))
    }

    pub(super) fn set(
        &self,
        name: &str,
        bytes: Vec<u8>,
        time_to_live: Option<Duration>,
        expect: Expect,
    ) -> Result<Outcome> {
        if bytes.len() > MAX_ITEM_LEN {
            return Ok(Outcome::TooLarge);
        }
        let expiry = expiry(time_to_live, SystemTime::now());
        let command = MetaCommand::new(MetaOp::Set, name).value(bytes);
        self.write(command.flag(format!("T{expiry}")), expect)
    }

    pub(super) fn delete(&self, name: &str, expect: Expect) -> Result<Outcome> {
        match expect {
            Expect::Absent => Ok(Outcome::Done),
            _ => self.write(MetaCommand::new(MetaOp::Delete, name), expect),
        }
    }

    fn write(&self, command: MetaCommand, expect: Expect) -> Result<Outcome> {
        let command = match expect {
            Expect::Anything => command,
            Expect::Absent => command.flag("ME"),
            Expect::Cas(cas) => command.flag(format!("C{cas}")),
        };
        self.pool.call(|connection| {
            match (connection.execute(&command).map(|reply| reply.rc()), expect) {
                (Ok(ReturnCode::Hd), _) | (Ok(ReturnCode::Nf), Expect::Anything) => {
                    Ok(Outcome::Done)
                }
                (Ok(_), Expect::Anything) => Err(Failure::Refused("not stored".to_owned())),
                (Ok(_), _) => Ok(Outcome::Conflict),
                (Err(ClientError::Server(why)), _) if why.contains("too large") => {
                    Ok(Outcome::TooLarge)
                }
                // Such as a lack of memory. The server has read the whole command all the same.
                (Err(ClientError::Server(why)), _) => Err(Failure::Refused(why)),
                (Err(error), Expect::Anything) => Err(error.into()),
                (Err(error), _) => Err(Failure::from(error).unrepeatable()),
            }
        })
    }
}

fn get_all(connection: &mut MetaConnection, names: &[&str]) -> Result<Vec<Option<Item>>, Failure> {
    let get = |name: &&str| MetaCommand::new(MetaOp::Get, *name).flag("v").flag("c");
    let replies = connection.execute_batch(&names.iter().map(get).collect::<Vec<_>>())?;
    let items = replies.into_iter().map(|reply| {
        let cas = reply.flags().find_map(|flag| flag.strip_prefix(b"c"));
        let cas = cas.and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok());
        match (reply.into_value(), cas) {
            (None, _) => Ok(None),
            (Some(bytes), Some(cas @ 1..)) => Ok(Some(Item { bytes, cas })),
            _ => Err(Failure::Refused("it runs with CAS disabled".to_owned())),
        }
    });
    items.collect()
}

impl Connector for Address {
    type Connection = MetaConnection;

    const MAX_CONNECTIONS: usize = 64;

    fn connect(&self, timeout: Duration, _: Option<&Login>) -> Result<MetaConnection, Failure> {
        let dial = || {
            let mut stream = Err(std::io::ErrorKind::NotFound.into());
            for address in self.0.to_socket_addrs()? {
                stream = stream.or_else(|_| TcpStream::connect_timeout(&address, timeout));
            }
            stream.and_then(|stream| stream.set_nodelay(true).map(|()| stream))
        };
        let stream = dial().map_err(|error| Failure::from_io(&error))?;
        let mut connection = MetaConnection::from_stream(stream);
        connection.set_io_timeout(Some(timeout));
        // A full server accepts the socket, and only then says no.
        Self::ping(&mut connection)?;
        Ok(connection)
    }

    fn ping(connection: &mut MetaConnection) -> Result<(), Failure> {
        connection.execute(&MetaCommand::new(MetaOp::Noop, ""))?;
        Ok(())
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Io(error) => Self::from_io(&error),
            ClientError::Rejected(why) if why == "ERROR" => {
                Self::Unusable("it lacks the meta protocol of memcached 1.6.10".to_owned())
            }
            other => Self::Unusable(other.to_string()),
        }
    }
}

/// The expiry as the server reads it: 0 for never, seconds up to 30 days, and then a date.
fn expiry(time_to_live: Option<Duration>, now: SystemTime) -> u64 {
    let Some(span) = time_to_live else { return 0 };
    // The server's clock moves in whole seconds, so it may drop an item up to one early.
    let seconds = span.as_nanos().div_ceil(1_000_000_000) as u64 + 1;
    if seconds <= LONGEST_SPAN {
        return seconds;
    }
    let now = now.duration_since(UNIX_EPOCH).unwrap_or_default();
    let date = now.as_secs() + 1 + seconds;
    // A date is a signed 32-bit number.
    if date > i32::MAX as u64 { 0 } else { date }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_is_never_early_and_never_misread() {
        let now = UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        let after = |seconds| expiry(Some(Duration::from_secs_f64(seconds)), now);
        assert_eq!(expiry(None, now), 0);
        assert_eq!([after(0.0), after(0.25), after(60.0)], [1, 2, 61]);
        assert_eq!(after(2_591_999.0), 2_592_000);
        assert_eq!(after(2_592_000.0), 1_802_592_002);
        assert_eq!(after(1e9), 0);
    }
}
