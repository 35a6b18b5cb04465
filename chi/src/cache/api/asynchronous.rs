//! The main calls, for async code.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::atomic::Condition;
use crate::base::platform::HAS_THREADS;
use crate::base::{Mode, Result};
use crate::cache::{Cache, Lookup, Query, Rules, Side};
use crate::entry::Record;
use crate::key::Key;
use crate::options::{GetOptions, SetOptions};

/// # Async
///
/// These run on any executor and never keep its thread waiting: disk and network calls go to
/// chi's own threads. A call that needs only memory, such as an L1 hit, is ready on the first poll.
impl Cache {
    /// The async form of [`get`](Self::get).
    pub async fn get_async<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
    ) -> Result<Option<T>> {
        self.get_with_async(key, GetOptions::new()).await
    }

    /// The async form of [`get_with`](Self::get_with).
    pub async fn get_with_async<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
        options: GetOptions,
    ) -> Result<Option<T>> {
        let (key, rules) = (self.key(Side::Get, key)?, self.rules());
        let query = self.get_result(&key, Query::with_options(&rules, options))?;
        let is_served_in_memory = |lookup: &Lookup| match lookup {
            Lookup::Hit(_, hit) => self.l1_lacking(*hit).is_none_or(Self::is_local),
            Lookup::Miss(_) => false,
        };
        let lookup = match self
            .look_in_memory(&key, &query, &rules)
            .filter(is_served_in_memory)
        {
            Some(hit) => self.promoted(&key, Ok(hit)),
            None => match self.look_up_nonblocking(&key, &query, &rules).await {
                Some(lookup) => self.promoted(&key, lookup),
                None => {
                    let (cache, key, rules) = (self.clone(), key.clone(), Arc::clone(&rules));
                    let look_up = move || cache.promoted(&key, cache.look_up(&key, &query, &rules));
                    self.run_blocking(Mode::Offloaded, look_up).await
                }
            },
        };
        self.serve(&key, lookup, |payload| payload.decode(&rules.encoding))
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
        let rules = self.rules();
        let (key, record) = self.encode(key, value, options.into(), &rules)?;
        let store = move |cache: &Self, key: &Key| cache.store(key, &record, &rules);
        (self.offload_write(&key, Mode::Offloaded, store).await).unwrap_or(Ok(()))
    }

    /// The async form of [`add`](Self::add).
    pub async fn add_async(
        &self,
        key: impl Serialize,
        value: impl Serialize,
        options: impl Into<SetOptions>,
    ) -> Result<bool> {
        let rules = self.rules();
        let (key, record) = self.encode(key, value, options.into(), &rules)?;
        self.store_if_async(Condition::NoneValid, key, record, rules)
            .await
    }

    /// The async form of [`replace`](Self::replace).
    pub async fn replace_async(
        &self,
        key: impl Serialize,
        value: impl Serialize,
        options: impl Into<SetOptions>,
    ) -> Result<bool> {
        let rules = self.rules();
        let (key, record) = self.encode(key, value, options.into(), &rules)?;
        self.store_if_async(Condition::OneValid, key, record, rules)
            .await
    }

    async fn store_if_async(
        &self,
        condition: Condition,
        key: Key,
        record: Record,
        rules: Arc<Rules>,
    ) -> Result<bool> {
        loop {
            let (record, rules) = (record.clone(), Arc::clone(&rules));
            let store =
                move |cache: &Self, key: &Key| cache.store_if(condition, key, &record, &rules);
            // If another change came between, the answer depends on it.
            if let Some(is_stored) = self.offload_write(&key, Mode::Offloaded, store).await {
                return is_stored;
            }
        }
    }

    /// The async form of [`remove`](Self::remove).
    pub async fn remove_async(&self, key: impl Serialize) -> Result<()> {
        let key = self.key(Side::Set, key)?;
        let cache = self.clone();
        self.run_blocking(Mode::Offloaded, move || cache.remove(key))
            .await
    }

    /// The async form of [`clear`](Self::clear).
    pub async fn clear_async(&self) -> Result<()> {
        self.offload(Self::clear).await
    }

    /// Runs any other calls on this cache where they cannot hold up the executor.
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
        let cache = self.clone();
        self.run_long(Mode::Offloaded, move || calls(&cache)).await
    }

    /// How this `caller` has to run the cache's calls.
    pub(crate) fn mode_for(&self, caller: Mode) -> Mode {
        if self.is_local() || !HAS_THREADS {
            Mode::Inline
        } else {
            caller
        }
    }
}
