//! Options for one call.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::{EntryTest, IntoCount, IntoDuration, IntoShare, IntoTime, IntoValue, Options, Value};
use crate::base::Result;
use crate::entry::Entry;
use crate::inputs::Tag;

/// The lifespan of one value, in place of the cache's own, and its tags.
///
/// Wherever these are taken, so is a duration alone, or `()` for the cache's own.
///
/// ```
/// # let cache = chi::Cache::builder().build()?;
/// cache.set_with("a", 1, "10 min")?;
/// cache.set_with("b", 2, chi::SetOptions::new().expires_in("20 min").expires_variance(0.25))?;
/// # Ok::<(), chi::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct SetOptions {
    pub(crate) lifespan: Options,
    pub(crate) tags: Vec<Result<Tag>>,
}

impl SetOptions {
    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long the entry lives.
    pub fn expires_in(self, span: impl IntoDuration) -> Self {
        self.with("expires_in", span.into_value())
    }

    /// When the entry expires.
    pub fn expires_at(self, time: impl IntoTime) -> Self {
        self.with("expires_at", time.into_value())
    }

    /// See [`CacheBuilder::expires_variance`](crate::CacheBuilder::expires_variance).
    pub fn expires_variance(self, share: impl IntoShare) -> Self {
        self.with("expires_variance", share.into_value())
    }

    /// See [`CacheBuilder::num_uses`](crate::CacheBuilder::num_uses).
    pub fn num_uses(self, uses: impl IntoCount) -> Self {
        self.with("num_uses", uses.into_value())
    }

    /// Adds a tag, for [`Cache::invalidate_tag`](crate::Cache::invalidate_tag). It is any
    /// `Serialize` value, compared as keys are.
    pub fn tag(mut self, tag: impl Serialize) -> Self {
        self.tags.push(Tag::new(&tag));
        self
    }

    fn with(mut self, name: &str, value: Value) -> Self {
        self.lifespan.set(name, value);
        self
    }
}

impl<D: IntoDuration> From<D> for SetOptions {
    fn from(span: D) -> Self {
        Self::new().expires_in(span)
    }
}

impl From<&Self> for SetOptions {
    fn from(options: &Self) -> Self {
        options.clone()
    }
}

impl From<()> for SetOptions {
    fn from((): ()) -> Self {
        Self::new()
    }
}

/// How one read judges the entry it finds.
///
/// ```
/// # let cache = chi::Cache::builder().build()?;
/// cache.set("k", "text")?;
/// let picky = chi::GetOptions::new().expire_if(|entry| entry.size() < 100);
/// assert_eq!(cache.get_with::<String>("k", picky)?, None);
/// # Ok::<(), chi::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct GetOptions {
    pub(crate) options: Options,
    pub(crate) expire_if: Option<EntryTest>,
}

impl GetOptions {
    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// If the entry has expired, this read misses and the entry is valid again for this long, so
    /// that other readers do not recompute it too.
    pub fn busy_lock(mut self, span: impl IntoDuration) -> Self {
        self.options.set("busy_lock", span.into_value());
        self
    }

    /// Treats the entry as expired if `test` says so.
    pub fn expire_if(mut self, test: impl Fn(&Entry) -> bool + Send + Sync + 'static) -> Self {
        self.expire_if = Some(Arc::new(test));
        self
    }
}

/// The options of [`Cache::compute`](crate::Cache::compute): a duration, [`SetOptions`],
/// [`GetOptions`], a pair of set and get options, or `()` for none.
#[derive(Clone, Debug, Default)]
pub struct ComputeOptions {
    pub(crate) set: SetOptions,
    pub(crate) get: GetOptions,
}

impl<S: Into<SetOptions>> From<S> for ComputeOptions {
    fn from(set: S) -> Self {
        Self {
            set: set.into(),
            get: GetOptions::new(),
        }
    }
}

impl From<GetOptions> for ComputeOptions {
    fn from(get: GetOptions) -> Self {
        Self {
            set: SetOptions::new(),
            get,
        }
    }
}

impl<S: Into<SetOptions>> From<(S, GetOptions)> for ComputeOptions {
    fn from((set, get): (S, GetOptions)) -> Self {
        Self {
            set: set.into(),
            get,
        }
    }
}

impl fmt::Debug for SetOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SetOptions")
            .field("expires_in", &self.lifespan.duration("expires_in"))
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for GetOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GetOptions")
            .field("busy_lock", &self.options.duration("busy_lock"))
            .finish_non_exhaustive()
    }
}
