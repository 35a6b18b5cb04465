//! The main calls, for async code.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::{Mode, Result};
use crate::cache::{Cache, Lookup, Query, Search, Side};
use crate::entry::{Payload, Record};
use crate::inputs::Tracker;
use crate::inputs::strays::Place;
use crate::key::Key;
use crate::options::{GetOptions, SetOptions};

/// # Async
///
/// These run on any executor and never keep its thread waiting: disk and network calls go to
/// chi's own threads. A call that needs only memory, such as an L1 hit, is ready on the first poll.
impl Cache {
    /// The async form of [`get`](Self::get).
    #[track_caller]
    pub fn get_async<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
    ) -> impl Future<Output = Result<Option<T>>> {
        self.get_with_async(key, GetOptions::new())
    }

    /// The async form of [`get_with`](Self::get_with).
    #[track_caller]
    pub fn get_with_async<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
        options: GetOptions,
    ) -> impl Future<Output = Result<Option<T>>> {
        self.read_async(key, options, Place::of_caller())
    }

    async fn read_async<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
        options: GetOptions,
        called_at: Place,
    ) -> Result<Option<T>> {
        let (key, rules) = (self.key(Side::Get, key)?, self.rules());
        let query = self.get_result(&key, Query::with_options(&rules, options))?;
        let is_copied_in_memory = |hit| self.l1_lacking(hit).is_none_or(Self::is_local);
        let found = match self.look_in_memory(&key, &query, &rules) {
            Some(found @ Lookup::Hit(_, hit)) if is_copied_in_memory(hit) => Some(Ok(found)),
            _ => self.look_up_nonblocking(&key, &query, &rules).await,
        };
        let lookup = match found {
            Some(lookup) => self.promoted(&key, lookup),
            None => {
                let (cache, key, rules) = (self.clone(), key.clone(), rules.clone());
                let query = query.clone();
                let look_up = move || cache.promoted(&key, cache.look_up(&key, &query, &rules));
                self.run_blocking(Mode::Offloaded, look_up).await
            }
        };
        Search::new(self, &key, &query, &rules).serve(lookup, Payload::decode, &called_at)
    }

    /// The async form of [`set`](Self::set).
    pub async fn set_async(&self, key: impl Serialize, value: impl Serialize) -> Result<()> {
        self.set_with_async(key, value, ()).await
    }

    /// The async form of [`set_with`](Self::set_with).
    pub async fn set_with_async(
        &self,
        key: impl Serialize,
        value: impl Serialize,
        options: impl Into<SetOptions>,
    ) -> Result<()> {
        let (key, record) = self.encode(key, value, options.into())?;
        let store = move |cache: &Self, key: &Key| cache.store(key, &record);
        (self.offload_write(&key, Mode::Offloaded, store, Self::drop_replaced)).await
    }

    /// The async form of [`add`](Self::add).
    pub async fn add_async(
        &self,
        key: impl Serialize,
        value: impl Serialize,
        options: impl Into<SetOptions>,
    ) -> Result<bool> {
        let (key, record) = self.encode(key, value, options.into())?;
        self.store_if_async(key, record, |is_valid| !is_valid).await
    }

    /// The async form of [`replace`](Self::replace).
    pub async fn replace_async(
        &self,
        key: impl Serialize,
        value: impl Serialize,
        options: impl Into<SetOptions>,
    ) -> Result<bool> {
        let (key, record) = self.encode(key, value, options.into())?;
        self.store_if_async(key, record, |is_valid| is_valid).await
    }

    async fn store_if_async(&self, key: Key, new: Record, when: fn(bool) -> bool) -> Result<bool> {
        loop {
            let new = new.clone();
            let store = move |cache: &Self, key: &Key| Some(cache.store_if(key, new, when));
            // If another change came between, the answer depends on it.
            let writing = self.offload_write(&key, Mode::Offloaded, store, |_, _| None);
            if let Some(is_stored) = writing.await {
                return is_stored;
            }
        }
    }

    /// The async form of [`remove`](Self::remove).
    pub async fn remove_async(&self, key: impl Serialize) -> Result<()> {
        let (cache, key) = (self.clone(), self.key(Side::Set, key)?);
        (self.run_blocking(Mode::Offloaded, move || cache.remove(key))).await
    }

    /// The async form of [`clear`](Self::clear).
    pub async fn clear_async(&self) -> Result<()> {
        self.offload(Self::clear).await
    }

    /// Runs any other calls on this cache where they cannot hold up the executor. They are part of
    /// the caller's computation, as under a [`Tracker`].
    ///
    /// ```
    /// # async fn count(cache: &chi::Cache) -> chi::Result<usize> {
    /// let keys = cache.offload(|cache| cache.get_keys()).await?;
    /// # Ok(keys.len()) }
    /// ```
    pub async fn offload<R: Send + 'static>(
        &self,
        calls: impl FnOnce(&Self) -> R + Send + 'static,
    ) -> R {
        let (cache, tracker) = (self.clone(), Tracker::current());
        self.run_long(Mode::Offloaded, move || tracker.run(|| calls(&cache)))
            .await
    }
}
