//! What the blocking and the async layer are both made of.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::access::Access;
use super::doubts::Doubts;
use super::{Reading, SourceError};
use crate::base::{Error, Mode, Result, logging};
use crate::cache::{Cache, Side};

/// The calls of either kind of source. A blocking one's futures are ready when first polled.
pub(super) trait Calls {
    type Key: Serialize + DeserializeOwned;
    type Value: Serialize + DeserializeOwned;
    /// Whether the caller's thread may be kept waiting.
    const CALLER: Mode;

    async fn read(&self, key: &Self::Key) -> Result<Reading<Self::Value>, SourceError>;
    async fn write(&self, key: &Self::Key, value: &Self::Value) -> Result<(), SourceError>;
    async fn delete(
        &self,
        key: &Self::Key,
        cached: Option<&Self::Value>,
    ) -> Result<(), SourceError>;
}

pub(super) struct Layer<C> {
    pub(super) cache: Cache,
    pub(super) source: C,
    pub(super) caches_negative: bool,
    pub(super) writes_back: bool,
    pub(super) doubts: Arc<Doubts>,
}

impl<C: Calls> Layer<C> {
    pub(super) fn new(cache: Cache, source: C) -> Self {
        Self {
            cache,
            source,
            caches_negative: false,
            writes_back: false,
            doubts: Arc::default(),
        }
    }

    pub(super) fn write_back(&mut self) -> Result<()> {
        if !self.may_hold_dirty() {
            let message = format!(
                "write-back needs `memory`, `raw_memory`, `mmap` or `shared_mem`; \
                 the `{}` driver can only write through",
                self.cache.driver_name()
            );
            return Err(self.cache.locate(Error::unsupported(message), None));
        }
        self.writes_back = true;
        Ok(())
    }

    /// Even a layer that writes through may share its store with one that writes back.
    pub(super) fn may_hold_dirty(&self) -> bool {
        self.cache.abilities().holds_dirty
    }

    /// Whether its dirty entries would be lost with it.
    pub(super) fn writes_back_from_memory(&self) -> bool {
        self.writes_back && self.cache.is_in_memory()
    }

    pub(super) fn access(&self, side: Side, key: impl Serialize) -> Result<Access> {
        Ok(Access::new(
            &self.cache,
            self.cache.key(side, key)?,
            C::CALLER,
        ))
    }

    /// Runs `job`, which may block, on the whole cache.
    pub(super) async fn run<R: Send + 'static>(
        &self,
        job: impl FnOnce(&Cache) -> R + Send + 'static,
    ) -> R {
        let cache = self.cache.clone();
        self.cache.run_long(C::CALLER, move || job(&cache)).await
    }

    /// Removes what is in doubt, if the cache is back, and says whether the key can be trusted.
    pub(super) async fn settle_doubts(&self, at: &Access) -> bool {
        if self.doubts.is_empty() {
            return true;
        }
        let doubts = Arc::clone(&self.doubts);
        at.run(move |at| doubts.settle(&at.cache, &at.key)).await
    }

    /// Reports a fault of the layer's `Drop`.
    pub(super) fn report_in_drop(&self, error: Error) {
        // The handler may panic, and a second panic would abort.
        if std::thread::panicking() {
            logging::log(log::Level::Error, error.to_string());
        } else {
            self.cache.handle(Side::Set, error);
        }
    }

    pub(super) fn debug(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(name)
            .field("cache", &self.cache)
            .field("caches_negative", &self.caches_negative)
            .field("writes_back", &self.writes_back)
            .finish_non_exhaustive()
    }
}

/// The methods that neither layer's callers wait for.
macro_rules! settings {
    () => {
        /// Whether to cache the answer that there is no such item. Default: false.
        #[must_use]
        pub fn cache_negative(mut self, on: bool) -> Self {
            self.0.caches_negative = on;
            self
        }

        /// Keeps writes in the cache, as dirty entries, until they are flushed or have to leave it.
        ///
        /// # Errors
        ///
        /// [`Unsupported`](crate::ErrorKind::Unsupported) unless the driver is `memory`,
        /// `raw_memory`, `mmap` or `shared_mem`.
        pub fn write_back(mut self) -> Result<Self> {
            self.0.write_back().map(|()| self)
        }

        /// Whether [`cache_negative`](Self::cache_negative) is on.
        pub fn caches_negative(&self) -> bool {
            self.0.caches_negative
        }

        /// Whether [`write_back`](Self::write_back) is on.
        pub fn writes_back(&self) -> bool {
            self.0.writes_back
        }

        /// The cache, for its stats and settings. Its [`remove`](Cache::remove) forgets one item
        /// without telling the source, even a dirty one.
        pub fn cache(&self) -> &Cache {
            &self.0.cache
        }

        /// The source.
        pub fn source(&self) -> &S {
            &self.0.source.0
        }

        /// The source, to change or replace it.
        pub fn source_mut(&mut self) -> &mut S {
            &mut self.0.source.0
        }
    };
}
pub(super) use settings;
