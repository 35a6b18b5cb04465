//! What the drivers of servers have in common. SQLite and LMDB borrow what fits them.

mod backoff;
mod breaker;
mod connections;
mod lease;
mod registry;
mod space;
#[cfg(any(feature = "redis", feature = "postgres", feature = "mysql"))]
mod url;

pub(super) use backoff::Backoff;
pub(super) use connections::{ConnectionPool, Connector, Failure, Peer};
pub(super) use lease::{LEASE_TERM, Leases, Renewer};
pub(super) use registry::Registry;
pub(super) use space::{Id, Space, next_use};
#[cfg(any(feature = "redis", feature = "postgres", feature = "mysql"))]
pub(super) use url::Url;
