//! The places where users' own code decides.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::{Clock, Error, ManualClock, Result, Timestamp};
use crate::entry::{Entry, Meta, PolicyData};
use crate::key::Key;

pub(crate) type FaultCallback = Arc<dyn Fn(&Error) + Send + Sync>;
pub(crate) type EvictionHandler = Arc<dyn Fn(&Eviction) + Send + Sync>;
pub(crate) type EntryTest = Arc<dyn Fn(&Entry) -> bool + Send + Sync>;

/// Your own rule of expiry, for the `policy` option. It adds to the built-in ones, on any driver.
///
/// Keep what varies by entry in its [`Lifespan`], which is stored with it and so is shared by
/// every process. That has room for [data of your own](Lifespan::set_data). A method may run more
/// than once for one call, and must not use the cache.
///
/// ```
/// use std::time::Duration;
///
/// /// Each hit buys the entry another minute.
/// struct Earned;
///
/// impl chi::ExpiryPolicy for Earned {
///     fn on_store(&self, _key: &chi::Key, life: &mut chi::Lifespan) {
///         life.set_expires_in(Duration::from_secs(60));
///     }
///
///     fn on_use(&self, _key: &chi::Key, life: &mut chi::Lifespan) {
///         life.set_expires_at(life.expires_at().map(|at| at + Duration::from_secs(60)));
///     }
/// }
///
/// #[chi::cached(policy = Earned)]
/// fn square(n: u64) -> u64 {
///     n * n
/// }
/// # assert_eq!(square(3), 9);
/// ```
pub trait ExpiryPolicy: Send + Sync + 'static {
    /// Adjusts the lifespan of a value that is about to be stored.
    fn on_store(&self, key: &Key, life: &mut Lifespan) {
        let _ = (key, life);
    }

    /// Follows [`on_store`](Self::on_store), for a policy that goes by the value. Read it with
    /// [`Entry::value`], or with [`Entry::raw_value`] if it has no serde. Of a function that returns
    /// a `Result`, it is what the `Ok` holds, or with `cache_err` the whole `Result`. Behind a
    /// [`ReadThrough`](crate::source::ReadThrough) it is `Ok((key, value))`, or `Err(key)` for an
    /// item that does not exist.
    fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
        let _ = (entry, life);
    }

    /// Whether an entry that has not expired by its lifespan may still be served.
    fn is_fresh(&self, entry: &Entry) -> bool {
        let _ = entry;
        true
    }

    /// Adjusts the lifespan on a hit, atomically. A use count has already been lowered.
    fn on_use(&self, key: &Key, life: &mut Lifespan) {
        let _ = (key, life);
    }
}

/// How long and how often an entry may be served, and what its policy keeps beside it.
#[derive(Debug)]
pub struct Lifespan {
    pub(crate) meta: Meta,
    pub(crate) now: Timestamp,
    /// An error if the last that was set cannot be kept.
    pub(crate) data: Result<Option<PolicyData>>,
}

impl Lifespan {
    /// The time by the cache's clock.
    pub fn now(&self) -> SystemTime {
        self.now.to_system_time()
    }

    /// When the value was stored.
    pub fn created_at(&self) -> SystemTime {
        self.meta.created_at.to_system_time()
    }

    /// When the entry expires; `None` for never.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.meta.expires_at.to_deadline()
    }

    /// Moves the expiry; `None` for never.
    pub fn set_expires_at(&mut self, time: Option<SystemTime>) {
        self.expire_at(time.map_or(Timestamp::NEVER, Timestamp::from));
    }

    /// Moves the expiry to this long from now.
    pub fn set_expires_in(&mut self, span: Duration) {
        self.expire_at(self.now.plus(span));
    }

    /// How many more hits the entry serves; `None` for any number.
    pub fn uses_left(&self) -> Option<u64> {
        self.meta.uses_left
    }

    /// Changes how many more hits the entry serves.
    pub fn set_uses_left(&mut self, uses: Option<u64>) {
        self.meta.uses_left = uses.map(|uses| uses.min(Meta::MAX_USES));
    }

    /// The policy's own data; `None` if the entry has none, or it is no `T`.
    pub fn data<T: Serialize + DeserializeOwned>(&self) -> Option<T> {
        self.data.as_ref().ok()?.as_ref()?.decode()
    }

    /// Keeps `data` beside the entry, in place of any that it has, until another value is stored.
    /// [`ExpiryPolicy::is_fresh`] reads it with [`Entry::policy_data`].
    ///
    /// It may take 4,096 bytes once encoded. More, or data that cannot be encoded, is a fault of
    /// the call that asked the policy: the value is not stored, or the hit is not served.
    ///
    /// ```
    /// use chi::{Entry, ExpiryPolicy, Key, Lifespan};
    ///
    /// /// A text is served once for each of its words.
    /// struct OncePerWord;
    ///
    /// impl ExpiryPolicy for OncePerWord {
    ///     fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
    ///         let text: String = entry.value().unwrap_or_default();
    ///         life.set_data(text.split_whitespace().count());
    ///     }
    ///
    ///     fn is_fresh(&self, entry: &Entry) -> bool {
    ///         entry.policy_data::<usize>().is_some_and(|left| left > 0)
    ///     }
    ///
    ///     fn on_use(&self, _key: &Key, life: &mut Lifespan) {
    ///         life.set_data(life.data::<usize>().unwrap_or(0).saturating_sub(1));
    ///     }
    /// }
    ///
    /// let cache = chi::Cache::builder().policy(OncePerWord).build()?;
    /// cache.set("k", "two words")?;
    /// assert!(cache.get::<String>("k")?.is_some());
    /// assert!(cache.get::<String>("k")?.is_some());
    /// assert!(cache.get::<String>("k")?.is_none());
    /// # Ok::<(), chi::Error>(())
    /// ```
    pub fn set_data(&mut self, data: impl Serialize) {
        self.data = PolicyData::encode(&data).map(Some);
    }

    fn expire_at(&mut self, time: Timestamp) {
        self.meta.expires_at = time;
        // The end that idle renewal stops at has to move along.
        if time.is_never() {
            self.meta.ends_at = time;
        } else if self.meta.is_busy() {
            self.meta.end_at(time);
            self.meta.expires_at = self.meta.ends_at;
        }
    }
}

/// Your own order of discarding, for the `discard_policy` option.
///
/// ```
/// struct LargestFirst;
///
/// impl chi::DiscardPolicy for LargestFirst {
///     fn rank(&self, entry: &chi::Candidate) -> u64 {
///         u64::MAX - entry.size
///     }
/// }
///
/// let cache = chi::Cache::builder().max_size("1 MB").discard_policy(LargestFirst).build()?;
/// # Ok::<(), chi::Error>(())
/// ```
pub trait DiscardPolicy: Send + Sync + 'static {
    /// An entry's place in the order, asked whenever it is written. The lowest rank goes first
    /// and, among equals, the least recently used. It must not use the cache.
    fn rank(&self, entry: &Candidate) -> u64;
}

/// What a [`DiscardPolicy`] is told of an entry.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// Its key.
    pub key: Key,
    /// What it counts towards `max_size`.
    pub size: u64,
    /// When it was stored.
    pub created_at: SystemTime,
    /// When it expires; `None` for never.
    pub expires_at: Option<SystemTime>,
}

/// What `on_evict` is told of an entry that was dropped to make room.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Eviction {
    /// Its key.
    pub key: Key,
    /// What it counted towards `max_size`.
    pub size: u64,
}

/// Lets a clock or a policy be shared between caches, or chosen at run time.
macro_rules! forward_through {
    ($($pointer:ty),+) => {$(
        impl<T: Clock + ?Sized> Clock for $pointer {
            fn now(&self) -> SystemTime {
                T::now(self)
            }

            fn as_manual(&self) -> Option<&ManualClock> {
                T::as_manual(self)
            }
        }

        impl<T: ExpiryPolicy + ?Sized> ExpiryPolicy for $pointer {
            fn on_store(&self, key: &Key, life: &mut Lifespan) {
                T::on_store(self, key, life);
            }

            fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
                T::on_store_entry(self, entry, life);
            }

            fn is_fresh(&self, entry: &Entry) -> bool {
                T::is_fresh(self, entry)
            }

            fn on_use(&self, key: &Key, life: &mut Lifespan) {
                T::on_use(self, key, life);
            }
        }

        impl<T: DiscardPolicy + ?Sized> DiscardPolicy for $pointer {
            fn rank(&self, entry: &Candidate) -> u64 {
                T::rank(self, entry)
            }
        }
    )+};
}

forward_through!(Arc<T>, Box<T>, &'static T);
