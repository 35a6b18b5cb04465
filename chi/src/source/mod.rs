//! A cache in front of a data source, which it reads through, and writes through or back.
//!
//! ```
//! use std::collections::HashMap;
//! use std::convert::Infallible;
//! use std::sync::Mutex;
//!
//! use chi::source::{ReadThrough, Reading, Source};
//!
//! #[derive(Default)]
//! struct Scores(Mutex<HashMap<String, u32>>);
//!
//! impl Source for Scores {
//!     type Key = String;
//!     type Value = u32;
//!     type Error = Infallible;
//!
//!     fn read(&self, team: &String) -> Result<Reading<u32>, Infallible> {
//!         Ok(self.0.lock().unwrap().get(team).copied().into())
//!     }
//!
//!     fn write(&self, team: &String, score: &u32) -> Result<(), Infallible> {
//!         self.0.lock().unwrap().insert(team.clone(), *score);
//!         Ok(())
//!     }
//! }
//!
//! let cache = chi::Cache::builder().max_entries(1000).build()?;
//! let scores = ReadThrough::new(cache, Scores::default()).write_back()?;
//!
//! scores.write("red", &3)?;
//! assert_eq!(scores.read("red")?, Some(3));
//! assert!(scores.source().0.lock().unwrap().is_empty());
//!
//! scores.flush()?;
//! assert_eq!(scores.source().0.lock().unwrap()["red"], 3);
//! # Ok::<(), chi::Error>(())
//! ```

// Whoever calls the source about a key, or stores it, holds that key's turn, and waits for no
// other turn meanwhile. So the source and the cache see a key's changes in the same order.
mod back;
mod doubts;
mod read;
mod row;
mod write;

use std::error::Error as StdError;
use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::{Error, ErrorKind, Result};
use crate::cache::{Cache, Side};
use crate::key::Key;
use doubts::Doubts;
pub use row::Row;

/// How long a call waits for whoever else is at work on its key.
const PATIENCE: Duration = Duration::from_secs(30);

/// The data behind a [`ReadThrough`]. Its own fields hold what it needs, such as a connection.
///
/// Calls about one key come one at a time, also from processes that share the cache.
pub trait Source {
    /// What names an item.
    type Key: Serialize + DeserializeOwned;
    /// An item.
    type Value: Serialize + DeserializeOwned;
    /// It becomes the cause of an error of kind [`Source`](ErrorKind::Source).
    type Error: Into<Box<dyn StdError + Send + Sync>>;

    /// Fetches an item that the cache lacks, or holds expired.
    fn read(&self, key: &Self::Key) -> Result<Reading<Self::Value>, Self::Error>;

    /// Stores an item. After a crash, the same value may come twice. By default nothing is
    /// stored, and a write reaches only the cache.
    fn write(&self, _key: &Self::Key, _value: &Self::Value) -> Result<(), Self::Error> {
        Ok(())
    }

    /// Deletes an item, given the value that the cache holds for it. By default nothing is
    /// deleted, and the item only leaves the cache.
    fn delete(&self, _key: &Self::Key, _cached: Option<&Self::Value>) -> Result<(), Self::Error> {
        Ok(())
    }
}

/// The answer to [`Source::read`]. An `Option` converts to one of the first two.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reading<V> {
    /// The item.
    Found(V),
    /// There is no such item.
    NotFound,
    /// Serve the expired value, and ask again next time. Without one, the read finds nothing.
    KeepExpired,
    /// Serve the expired value, and give it a new lifetime. Without one, the read finds nothing.
    KeepExpiredAndRefresh,
}

impl<V> From<Option<V>> for Reading<V> {
    fn from(value: Option<V>) -> Self {
        value.map_or(Self::NotFound, Self::Found)
    }
}

/// A [`Source`] seen through a [`Cache`], which should have a namespace to itself.
///
/// Expiry, limits and subcaches are the cache's. The source's errors are returned. The cache's
/// faults go to `on_get_error` and `on_set_error`, and the call goes to the source instead, except
/// where a write that awaits write-back could be lost.
///
/// Dropping it flushes a write-back cache in memory. On `mmap`, dirty entries stay in the file.
pub struct ReadThrough<S: Source> {
    cache: Cache,
    source: S,
    caches_negative: bool,
    writes_back: bool,
    doubts: Doubts,
}

impl<S: Source> ReadThrough<S> {
    /// Reads and writes through `cache`, on any driver.
    pub fn new(cache: Cache, source: S) -> Self {
        Self {
            cache,
            source,
            caches_negative: false,
            writes_back: false,
            doubts: Doubts::default(),
        }
    }

    /// Whether to cache the answer that there is no such item. Default: false.
    #[must_use]
    pub fn cache_negative(mut self, on: bool) -> Self {
        self.caches_negative = on;
        self
    }

    /// Keeps writes in the cache, as dirty entries, until they are flushed or have to leave it.
    ///
    /// # Errors
    ///
    /// [`Unsupported`](ErrorKind::Unsupported) unless the driver is `memory`, `raw_memory`,
    /// `mmap` or `shared_mem`.
    pub fn write_back(mut self) -> Result<Self> {
        if !self.may_hold_dirty() {
            let message = format!(
                "write-back needs `memory`, `raw_memory`, `mmap` or `shared_mem`; \
                 the `{}` driver can only write through",
                self.cache.driver_name()
            );
            return Err(self.cache.locate(Error::unsupported(message), None));
        }
        self.writes_back = true;
        Ok(self)
    }

    /// Whether [`cache_negative`](Self::cache_negative) is on.
    pub fn caches_negative(&self) -> bool {
        self.caches_negative
    }

    /// Whether [`write_back`](Self::write_back) is on.
    pub fn writes_back(&self) -> bool {
        self.writes_back
    }

    /// The cache, for its stats and settings. Its [`remove`](Cache::remove) forgets one item
    /// without telling the source, even a dirty one.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// The source.
    pub fn source(&self) -> &S {
        &self.source
    }

    /// The source, to change or replace it.
    pub fn source_mut(&mut self) -> &mut S {
        &mut self.source
    }

    /// Even a layer that writes through may share its store with one that writes back.
    fn may_hold_dirty(&self) -> bool {
        self.cache.is_in_memory() || matches!(self.cache.driver_name(), "mmap" | "shared_mem")
    }

    fn source_error(&self, message: &str, key: &Key, cause: S::Error) -> Error {
        let error = Error::new(ErrorKind::Source, message).with_cause(cause);
        self.cache.locate(error, Some(key))
    }

    /// Reports a fault that the call can do without.
    fn tolerate<T>(&self, side: Side, key: &Key, outcome: Result<T>) -> Option<T> {
        outcome
            .map_err(|error| self.cache.report(side, Some(key), error))
            .ok()
    }
}

impl<S: Source> Drop for ReadThrough<S> {
    fn drop(&mut self) {
        if self.writes_back
            && self.cache.is_in_memory()
            && let Err(error) = self.flush()
        {
            // The handler may panic, and a second panic would abort.
            if std::thread::panicking() {
                log::error!(target: "chi", "{error}");
            } else {
                self.cache.handle(Side::Set, error);
            }
        }
    }
}

impl<S: Source> fmt::Debug for ReadThrough<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadThrough")
            .field("cache", &self.cache)
            .field("caches_negative", &self.caches_negative)
            .field("writes_back", &self.writes_back)
            .finish_non_exhaustive()
    }
}
