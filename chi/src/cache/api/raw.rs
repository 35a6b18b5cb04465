//! Calls for values that have no serde.

use serde::Serialize;

use crate::base::{Error, Result};
use crate::cache::{Cache, Side};
use crate::entry::Payload;
use crate::options::{GetOptions, SetOptions};

/// # Values as they are
///
/// On `raw_memory` and `memory` these keep a value without encoding it, and clone it on a hit.
/// Wrap a large one in an `Arc`.
///
/// ```
/// #[derive(Clone, Debug, PartialEq)]
/// struct Handle(u8);
///
/// let cache = chi::Cache::builder().driver("raw_memory").build()?;
/// cache.set_raw("k", Handle(7))?;
/// assert_eq!(cache.get_raw("k")?, Some(Handle(7)));
/// # Ok::<(), chi::Error>(())
/// ```
impl Cache {
    /// A clone of the value under `key`, unless it is absent or expired.
    #[track_caller]
    pub fn get_raw<T: Clone + 'static>(&self, key: impl Serialize) -> Result<Option<T>> {
        self.get_raw_with(key, GetOptions::new())
    }

    /// Like [`get_raw`](Self::get_raw), with a busy lock or a test of expiry.
    #[track_caller]
    pub fn get_raw_with<T: Clone + 'static>(
        &self,
        key: impl Serialize,
        options: GetOptions,
    ) -> Result<Option<T>> {
        let key = self.key(Side::Get, key)?;
        self.get_result(&key, self.check_raw())?;
        self.read(&key, options, |payload, _| payload.expect_native())
    }

    /// Keeps `value` under `key`, for the cache's own lifetime.
    pub fn set_raw<T: Clone + Send + Sync + 'static>(
        &self,
        key: impl Serialize,
        value: T,
    ) -> Result<()> {
        self.set_raw_with(key, value, ())
    }

    /// Like [`set_raw`](Self::set_raw), for a duration such as `"10 min"` or with [`SetOptions`].
    pub fn set_raw_with<T: Clone + Send + Sync + 'static>(
        &self,
        key: impl Serialize,
        value: T,
        options: impl Into<SetOptions>,
    ) -> Result<()> {
        let key = self.key(Side::Set, key)?;
        self.set_result(&key, self.check_raw())?;
        let record = self.record(&key, Payload::native(value, None), options.into());
        self.store(&key, &self.set_result(&key, record)?)
    }

    pub(crate) fn check_raw(&self) -> Result<()> {
        let message = "raw values stay in memory, and this cache has a store outside it";
        (self.is_local().then_some(())).ok_or_else(|| Error::unsupported(message))
    }
}
