//! What the drivers of shared stores have in common.

mod backoff;
mod breaker;
#[cfg(any(feature = "sqlite", feature = "lmdb"))]
mod identity;
mod lease;
mod pool;
mod registry;
mod space;
#[cfg(any(feature = "redis", feature = "postgres", feature = "mysql"))]
mod url;

pub(super) use backoff::Backoff;
#[cfg(any(feature = "sqlite", feature = "lmdb"))]
pub(super) use identity::Identity;
pub(super) use lease::{Keeper, LEASE_TERM, Leases};
pub(super) use pool::{Connector, Failure, Peer, Pool};
pub(super) use registry::Registry;
pub(super) use space::{Id, Space, next_use};
#[cfg(any(feature = "redis", feature = "postgres", feature = "mysql"))]
pub(super) use url::Url;
