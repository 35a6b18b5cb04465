//! What a driver must do, and what it may do better than the default.

use std::fmt;
use std::pin::Pin;
use std::time::SystemTime;

use super::many::{lease_each_and_fetch, store_each_if};
use super::{Discardable, Discarded, Fetched, Hints, Lease, LeaseToken, Usage, Write};
use crate::base::{Error, Result};

/// One namespace of a store: a map from bytes to bytes.
///
/// Five methods are required. The others have defaults, which a driver overrides to be faster or
/// to do more. Calls may block: chi keeps them off async executors.
///
/// A driver that wraps another returns it from [`inner`](Self::inner). The optional methods that
/// carry no value then go straight to it, so a wrapper that rewrites keys must override them too.
///
/// ```
/// use std::collections::HashMap;
/// use std::sync::Mutex;
///
/// use chi::Result;
/// use chi::driver::{Change, Driver, Hints, Stored};
///
/// #[derive(Default)]
/// struct Map(Mutex<HashMap<Vec<u8>, Vec<u8>>>);
///
/// impl Driver for Map {
///     fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
///         Ok(self.0.lock().unwrap().get(key).cloned())
///     }
///
///     fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
///         self.update(key, &mut |_| Change::Put(value.to_vec(), *hints))
///     }
///
///     fn update(&self, key: &[u8], decide: &mut dyn FnMut(Option<&[u8]>) -> Change) -> Result<Stored> {
///         let mut map = self.0.lock().unwrap();
///         match decide(map.get(key).map(Vec::as_slice)) {
///             Change::Keep => None,
///             Change::Put(value, _) => map.insert(key.to_vec(), value),
///             Change::Remove => map.remove(key),
///         };
///         Ok(Stored::Done)
///     }
///
///     fn remove(&self, key: &[u8]) -> Result<()> {
///         self.update(key, &mut |_| Change::Remove).map(drop)
///     }
///
///     fn keys(&self) -> Result<Vec<Vec<u8>>> {
///         Ok(self.0.lock().unwrap().keys().cloned().collect())
///     }
/// }
///
/// let config = chi::Config::new().driver("my_map", |_| Ok(Box::new(Map::default())));
/// let cache = config.builder().driver("my_map").build()?;
/// cache.set("k", 1)?;
/// assert_eq!(cache.get("k")?, Some(1));
/// # Ok::<(), chi::Error>(())
/// ```
pub trait Driver: Send + Sync + 'static {
    /// The bytes stored under `key`. Counts as a use for the discard order.
    ///
    /// A record that the driver finds broken is an error of kind
    /// [`Damaged`](crate::ErrorKind::Damaged); the next store must replace it.
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Stores `value` under `key`, whole or not at all.
    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored>;

    /// Shows `decide` the bytes under `key` and applies its answer, as one step that no other
    /// thread or process can come between.
    ///
    /// `decide` may run again after a conflict; its last answer is the one applied. A broken
    /// record counts as absent. The result is [`Stored::Done`] unless a put was turned away.
    fn update(&self, key: &[u8], decide: &mut dyn FnMut(Option<&[u8]>) -> Change)
    -> Result<Stored>;

    /// Removes `key` if it is there, and revokes any [lease](Self::lease) on it.
    fn remove(&self, key: &[u8]) -> Result<()>;

    /// Every key of the namespace, in any order.
    fn keys(&self) -> Result<Vec<Vec<u8>>>;

    /// The driver that this one wraps.
    fn inner(&self) -> Option<&dyn Driver> {
        None
    }

    /// What this driver can do.
    fn capabilities(&self) -> Capabilities {
        self.inner()
            .map_or_else(Capabilities::new, Driver::capabilities)
    }

    /// Like [`fetch`](Self::fetch), but leaves the discard order alone.
    fn peek(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.fetch(key)
    }

    /// One answer for each key, in order.
    fn fetch_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Vec<u8>>>> {
        keys.iter().map(|key| self.fetch(key)).collect()
    }

    /// Stores each `(key, value, hints)`, with one answer for each, in order.
    fn store_many(&self, items: &[(&[u8], &[u8], Hints)]) -> Result<Vec<Stored>> {
        let store = |(key, value, hints): &(&[u8], &[u8], Hints)| self.store(key, value, hints);
        items.iter().map(store).collect()
    }

    /// Stores each value if its key has what the write expects, with one answer for each, in order. `None` says
    /// that it has not. A write that is done may end its lease. Not public API. A wrapper does not pass it on, as it
    /// must see every value.
    #[doc(hidden)]
    fn store_if(&self, writes: &[Write]) -> Vec<Result<Option<Stored>>> {
        store_each_if(self, writes)
    }

    /// Removes each key.
    fn remove_many(&self, keys: &[&[u8]]) -> Result<()> {
        keys.iter().try_for_each(|key| self.remove(key))
    }

    /// Removes the keys that start with `prefix`, except [pinned](Hints::is_pinned) ones, and
    /// revokes at least their leases. Other namespaces are untouched.
    fn clear(&self, prefix: &[u8]) -> Result<()> {
        if let Some(inner) = self.inner() {
            return inner.clear(prefix);
        }
        let keys = self.keys()?;
        let doomed = keys.iter().filter(|key| key.starts_with(prefix));
        self.remove_many(&doomed.map(Vec::as_slice).collect::<Vec<_>>())
    }

    /// Removes the unpinned entries whose [`Hints::expires_at`] is at or before `now`, and
    /// returns how many. With `None`, chi does it entry by entry.
    fn purge(&self, now: SystemTime) -> Result<Option<u64>> {
        self.inner().map_or(Ok(None), |inner| inner.purge(now))
    }

    /// Looks at a few entries and removes those whose [`Hints::discard_at`] is at or before `now`.
    ///
    /// chi calls it after each write of an entry that has such a time. It must be cheap and, over
    /// many calls, keep up with the writes. Returns `false` to have chi do it entry by entry; a
    /// store that drops entries by their [`Hints::time_to_live`] does nothing and returns `true`.
    fn sweep(&self, now: SystemTime) -> Result<bool> {
        self.inner().map_or(Ok(false), |inner| inner.sweep(now))
    }

    /// The namespaces of the store that this one is in.
    fn namespaces(&self) -> Result<Vec<String>> {
        let unable = || Error::unsupported("this driver cannot list namespaces");
        self.inner().ok_or_else(unable)?.namespaces()
    }

    /// How much the namespace holds, each entry counting the lengths of its key and value.
    ///
    /// chi calls it after each write to a cache with a size limit.
    fn usage(&self) -> Result<Usage> {
        if let Some(inner) = self.inner() {
            return inner.usage();
        }
        let mut usage = Usage::default();
        for key in self.keys()? {
            if let Some(value) = self.peek(&key)? {
                usage.entries += 1;
                usage.bytes += (key.len() + value.len()) as u64;
            }
        }
        Ok(usage)
    }

    /// Discards entries until [`usage`](Self::usage) is within `target`, never `spare` and never
    /// a pinned one. The lowest [`Hints::rank`] goes first and, among equals, the least recently
    /// used. With `None`, chi reads every entry to choose.
    fn discard_to(&self, target: Usage, spare: Option<&[u8]>) -> Result<Option<Vec<Discarded>>> {
        self.inner()
            .map_or(Ok(None), |inner| inner.discard_to(target, spare))
    }

    /// Asks, without waiting, to be the one process that computes `key`.
    ///
    /// A lease must end soon after its holder dies. Once [`remove`](Self::remove) or
    /// [`clear`](Self::clear) has revoked it, the key is free for a new lease, and a store whose
    /// [`Hints::lease`] is the old token is [`Stored::Revoked`]. Nothing else revokes a lease.
    fn lease(&self, key: &[u8], token: LeaseToken) -> Result<Claim> {
        self.inner()
            .map_or(Ok(Claim::Unsupported), |inner| inner.lease(key, token))
    }

    /// Asks for each [lease](Self::lease), and after that fetches its key, with one answer for each, in order.
    /// Not public API. A wrapper does not pass it on, as it must see every value.
    #[doc(hidden)]
    fn lease_and_fetch(&self, leases: &[Lease]) -> Vec<(Result<Claim>, Fetched)> {
        lease_each_and_fetch(self, leases)
    }

    /// Ends these leases together, so that their guards have nothing left to do. Not public API.
    #[doc(hidden)]
    fn release_many(&self, _leases: &[Lease]) {}

    /// The token that holds each key's lease, if the driver can tell. Not public API. A wrapper does not pass it on,
    /// as it may rewrite keys.
    #[doc(hidden)]
    fn lease_holders(&self, keys: &[&[u8]]) -> Result<Vec<Option<LeaseToken>>> {
        Ok(vec![None; keys.len()])
    }

    /// Proves that the store can be reached. [`check`](crate::check) calls it, and then tries an entry.
    fn check(&self) -> Result<()> {
        self.inner().map_or(Ok(()), Driver::check)
    }

    /// One error for each record so broken that [`keys`](Self::keys) leaves it out. It changes
    /// nothing. Not public API: only `file` has such records.
    #[doc(hidden)]
    fn unlisted_damage(&self) -> Result<Vec<Error>> {
        self.inner().map_or(Ok(Vec::new()), Driver::unlisted_damage)
    }

    /// The entries that [`discard_to`](Self::discard_to) can take, in any order. `None` unless the store knows the
    /// time of each one's last use. Not public API.
    #[doc(hidden)]
    fn discardable(&self) -> Result<Option<Vec<Discardable>>> {
        self.inner().map_or(Ok(None), Driver::discardable)
    }

    /// The layout of a store that is divided into buckets.
    fn geometry(&self) -> Option<Geometry> {
        self.inner()?.geometry()
    }

    /// The calls that a task can await with no thread standing by. Not public API. A wrapper does
    /// not pass it on, as it must see every value.
    #[doc(hidden)]
    fn nonblocking(&self) -> Option<&dyn Nonblocking> {
        None
    }
}

/// An answer on its way. The call is under way already, and any executor can wait for it.
pub(crate) type Pending<T> = Pin<Box<dyn Future<Output = Result<T>> + Send>>;

/// The methods of [`Driver`] of the same names, returning at once.
#[allow(unreachable_pub, reason = "a hidden method of a public trait names it")]
pub trait Nonblocking: Sync {
    fn fetch(&self, key: &[u8]) -> Pending<Option<Vec<u8>>>;

    /// Dropping a guard only starts its release, which is what the second future waits for.
    fn lease(&self, key: &[u8], token: LeaseToken) -> Pending<(Claim, Pending<()>)>;
}

/// The answer that [`Driver::update`] applies.
#[derive(Debug)]
#[allow(clippy::exhaustive_enums, reason = "a driver must handle every answer")]
pub enum Change {
    /// Leave the entry, or its absence, as it is.
    Keep,
    /// Store these bytes.
    Put(Vec<u8>, Hints),
    /// Remove the entry. Its lease, if any, stands.
    Remove,
}

/// What became of a write.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stored {
    /// It was applied.
    Done,
    /// The value can never fit. Any older value is gone, unless it is pinned.
    TooLarge,
    /// The [lease](Hints::lease) was revoked. Nothing changed.
    Revoked,
    /// Only the pinned entries under these keys stand in the way. Any older value is gone,
    /// unless it is pinned.
    Blocked(Vec<Vec<u8>>),
}

/// The answer to [`Driver::lease`].
#[non_exhaustive]
pub enum Claim {
    /// The lease is the caller's until this guard is dropped, on any thread.
    Granted(Box<dyn Send>),
    /// Another holder has it.
    Busy,
    /// The driver has no leases, so each process computes for itself.
    Unsupported,
}

impl fmt::Debug for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Granted(_) => "Granted",
            Self::Busy => "Busy",
            Self::Unsupported => "Unsupported",
        })
    }
}

/// What a driver can do. Change the fields of [`Capabilities::new`] that differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// What is stored can be fetched. Default: true.
    pub stores: bool,
    /// [`Driver::keys`] works, and so do the calls built on it. Default: true.
    pub lists_keys: bool,
    /// [Pinned](Hints::is_pinned) entries are kept. Default: false. Write-back needs this, and
    /// [one of four drivers](crate::source::ReadThrough::write_back) too.
    pub pins: bool,
}

impl Capabilities {
    /// The capabilities of a driver that has only the required methods.
    pub const fn new() -> Self {
        Self {
            stores: true,
            lists_keys: true,
            pins: false,
        }
    }
}

impl Default for Capabilities {
    fn default() -> Self {
        Self::new()
    }
}

/// The layout of a memory-mapped file, as the file itself records it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Geometry {
    /// The number of buckets.
    pub buckets: u64,
    /// The bytes in each bucket.
    pub bucket_size: u64,
    /// The alignment of the buckets.
    pub page_size: u64,
}
