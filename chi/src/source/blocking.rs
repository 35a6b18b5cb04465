//! The layer for threads.

use std::error::Error as StdError;
use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::layer::{Calls, Layer};
use super::{Reading, Row, SourceError};
use crate::base::{Mode, Result, block_on};
use crate::cache::Cache;

/// The data behind a [`ReadThrough`]. Its own fields hold what it needs, such as a connection.
///
/// Calls about one key come one at a time, also from processes that share the cache.
pub trait Source {
    /// What names an item.
    type Key: Serialize + DeserializeOwned;
    /// An item.
    type Value: Serialize + DeserializeOwned;
    /// It becomes the cause of an error of kind [`Source`](crate::ErrorKind::Source).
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

struct Blocking<S>(S);

impl<S: Source> Calls for Blocking<S> {
    type Key = S::Key;
    type Value = S::Value;
    const CALLER: Mode = Mode::Inline;

    async fn read(&self, key: &S::Key) -> Result<Reading<S::Value>, SourceError> {
        self.0.read(key).map_err(Into::into)
    }

    async fn write(&self, key: &S::Key, value: &S::Value) -> Result<(), SourceError> {
        self.0.write(key, value).map_err(Into::into)
    }

    async fn delete(&self, key: &S::Key, cached: Option<&S::Value>) -> Result<(), SourceError> {
        self.0.delete(key, cached).map_err(Into::into)
    }
}

/// A [`Source`] seen through a [`Cache`], which should have a namespace to itself.
///
/// Expiry, limits and subcaches are the cache's. The source's errors are returned. The cache's
/// faults go to `on_get_error` and `on_set_error`, and the call goes to the source instead, except
/// where a write that awaits write-back could be lost.
///
/// Dropping it flushes a write-back cache in memory. On `mmap`, dirty entries stay in the file.
pub struct ReadThrough<S: Source>(Layer<Blocking<S>>);

impl<S: Source> ReadThrough<S> {
    /// Reads and writes through `cache`, on any driver.
    pub fn new(cache: Cache, source: S) -> Self {
        Self(Layer::new(cache, Blocking(source)))
    }

    super::layer::settings!();

    /// The item under `key`, from the source unless the cache has it. Callers that miss the same
    /// key at once share one read.
    ///
    /// A dirty entry that has expired is written back first. If that fails, the error goes to
    /// `on_set_error` and the entry is served, because the source has only an older value.
    pub fn read<Q>(&self, key: &Q) -> Result<Option<S::Value>>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        block_on(self.0.read(key))
    }

    /// Writes an item to the source, and then to the cache.
    ///
    /// With [`write_back`](Self::write_back) it goes only to the cache, unless it is too large,
    /// no room can be made, or serde would not bring it back. After an error, the dirty entries
    /// are as they were.
    pub fn write<Q>(&self, key: &Q, value: &S::Value) -> Result<()>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        block_on(self.0.write(key, value))
    }

    /// Deletes an item from the source, also with write-back, and then from the cache. Returns the
    /// value that the cache held, expired or not. If the source fails, a dirty entry stays.
    pub fn delete<Q>(&self, key: &Q) -> Result<Option<S::Value>>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        block_on(self.0.delete(key))
    }

    /// Writes every dirty entry to the source, whichever process wrote it. They stay cached.
    ///
    /// An entry that fails stays dirty, and does not hold up the others. The first error is
    /// returned, and any more go to `on_set_error`.
    pub fn flush(&self) -> Result<()> {
        block_on(self.0.flush())
    }

    /// Removes the expired entries, first writing back those that are dirty.
    pub fn purge(&self) -> Result<()> {
        block_on(self.0.purge())
    }

    /// [Flushes](Self::flush), and then empties the cache of all but what is still dirty.
    pub fn clear(&self) -> Result<()> {
        block_on(self.0.clear())
    }

    /// Empties the cache. Dirty entries are thrown away, and never reach the source.
    pub fn quick_clear(&self) -> Result<()> {
        block_on(self.0.quick_clear())
    }

    /// What the cache holds, expired or not, in no particular order. Nothing is used up. An entry
    /// that cannot be read goes to `on_get_error`.
    pub fn entries(&self) -> Result<Vec<Row<S::Key, S::Value>>> {
        block_on(self.0.entries())
    }
}

impl<S: Source> Drop for ReadThrough<S> {
    fn drop(&mut self) {
        if self.0.writes_back_from_memory() {
            if let Err(error) = self.flush() {
                self.0.report_in_drop(error);
            }
        }
    }
}

impl<S: Source> fmt::Debug for ReadThrough<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.debug("ReadThrough", f)
    }
}
