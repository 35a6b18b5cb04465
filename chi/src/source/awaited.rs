//! The layer for tasks.

use std::error::Error as StdError;
use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::back::dirty_keys_in;
use super::layer::{Calls, Layer};
use super::{Reading, Row, SourceError};
use crate::base::{Error, ErrorKind, Mode, Result};
use crate::cache::Cache;

/// The data behind an [`AsyncReadThrough`]: a [`Source`](super::Source) whose calls are awaited.
/// Write them as `async fn`. They run in the caller's own task.
pub trait AsyncSource {
    /// What names an item.
    type Key: Serialize + DeserializeOwned;
    /// An item.
    type Value: Serialize + DeserializeOwned;
    /// It becomes the cause of an error of kind [`Source`](ErrorKind::Source).
    type Error: Into<Box<dyn StdError + Send + Sync>>;

    /// As [`Source::read`](super::Source::read).
    fn read(
        &self,
        key: &Self::Key,
    ) -> impl Future<Output = Result<Reading<Self::Value>, Self::Error>> + Send;

    /// As [`Source::write`](super::Source::write).
    fn write(
        &self,
        _key: &Self::Key,
        _value: &Self::Value,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        async { Ok(()) }
    }

    /// As [`Source::delete`](super::Source::delete).
    fn delete(
        &self,
        _key: &Self::Key,
        _cached: Option<&Self::Value>,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        async { Ok(()) }
    }
}

struct Awaited<S>(S);

impl<S: AsyncSource> Calls for Awaited<S> {
    type Key = S::Key;
    type Value = S::Value;
    const CALLER: Mode = Mode::Offloaded;

    async fn read(&self, key: &S::Key) -> Result<Reading<S::Value>, SourceError> {
        self.0.read(key).await.map_err(Into::into)
    }

    async fn write(&self, key: &S::Key, value: &S::Value) -> Result<(), SourceError> {
        self.0.write(key, value).await.map_err(Into::into)
    }

    async fn delete(&self, key: &S::Key, cached: Option<&S::Value>) -> Result<(), SourceError> {
        self.0.delete(key, cached).await.map_err(Into::into)
    }
}

/// The async form of [`ReadThrough`](super::ReadThrough), whose methods say what these do.
///
/// It runs on any executor and never keeps its thread waiting. A call that is cancelled leaves the
/// cache as a crash would. Dropping the layer cannot flush it, so await [`flush`](Self::flush)
/// first: dirty entries that are left in memory go to `on_set_error`.
pub struct AsyncReadThrough<S: AsyncSource>(Layer<Awaited<S>>);

impl<S: AsyncSource> AsyncReadThrough<S> {
    /// Reads and writes through `cache`, on any driver.
    pub fn new(cache: Cache, source: S) -> Self {
        Self(Layer::new(cache, Awaited(source)))
    }

    super::layer::settings!();

    /// The item under `key`, from the source unless the cache has it.
    pub async fn read<Q>(&self, key: &Q) -> Result<Option<S::Value>>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        self.0.read(key).await
    }

    /// Writes an item to the source and the cache or, with write-back, to the cache alone.
    pub async fn write<Q>(&self, key: &Q, value: &S::Value) -> Result<()>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        self.0.write(key, value).await
    }

    /// Deletes an item from the source and the cache, and returns the value that the cache held.
    pub async fn delete<Q>(&self, key: &Q) -> Result<Option<S::Value>>
    where
        Q: Serialize + ToOwned<Owned = S::Key> + ?Sized,
    {
        self.0.delete(key).await
    }

    /// Writes every dirty entry to the source.
    pub async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }

    /// Removes the expired entries, first writing back those that are dirty.
    pub async fn purge(&self) -> Result<()> {
        self.0.purge().await
    }

    /// [Flushes](Self::flush), and then empties the cache of all but what is still dirty.
    pub async fn clear(&self) -> Result<()> {
        self.0.clear().await
    }

    /// Empties the cache. Dirty entries are thrown away, and never reach the source.
    pub async fn quick_clear(&self) -> Result<()> {
        self.0.quick_clear().await
    }

    /// What the cache holds, expired or not, in no particular order.
    pub async fn entries(&self) -> Result<Vec<Row<S::Key, S::Value>>> {
        self.0.entries().await
    }
}

impl<S: AsyncSource> Drop for AsyncReadThrough<S> {
    fn drop(&mut self) {
        let cache = &self.0.cache;
        if self.0.writes_back_from_memory() {
            if let Ok(dirty @ 1..) = dirty_keys_in(cache, |_| true).map(|keys| keys.len()) {
                let message = format!(
                    "the layer was dropped with dirty entries ({dirty}); await `flush` first"
                );
                self.0
                    .report_in_drop(cache.locate(Error::new(ErrorKind::Source, message), None));
            }
        }
    }
}

impl<S: AsyncSource> fmt::Debug for AsyncReadThrough<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.debug("AsyncReadThrough", f)
    }
}
