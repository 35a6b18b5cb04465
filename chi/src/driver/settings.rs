//! What a driver is opened with.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::credentials::{Credentials, CredentialsId};
use super::ledger::{self, OwnLedgerSlot};
use super::{Discarded, Location};
use crate::base::{Error, Result};

/// The options that concern a driver, already parsed and checked.
#[derive(Clone, Default)]
pub struct Settings {
    pub(crate) namespace: String,
    /// The package or program that owns the default root.
    pub(crate) owner: String,
    pub(crate) root_dir: Option<PathBuf>,
    pub(crate) depth: Option<u64>,
    pub(crate) file_mode: Option<u32>,
    pub(crate) username: Option<String>,
    pub(crate) cache_size: Option<u64>,
    pub(crate) buckets: Option<u64>,
    pub(crate) bucket_size: Option<u64>,
    pub(crate) page_size: Option<u64>,
    pub(crate) url: Option<String>,
    pub(crate) servers: Vec<String>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) max_connections: Option<u64>,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) credentials: Option<Credentials>,
    pub(crate) prefix: Option<String>,
    pub(crate) params: BTreeMap<String, String>,
    /// The cache will ask for its usage after each write, and may discard.
    pub(crate) is_size_aware: bool,
    /// An L1 stands in front, and wants to hear of other processes' changes.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) has_l1: bool,
    pub(crate) listener: Option<Arc<dyn Listener>>,
    /// Present if the namespace is that of the store's ledger.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) own_ledger: Option<OwnLedgerSlot>,
}

/// Equal for namespaces that are in one store.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StoreId {
    /// Its name, and the address of a custom one's factory.
    driver: (String, usize),
    /// With whether the user chose it. `shared_mem` is elsewhere if not.
    root: Option<(PathBuf, bool)>,
    names: [Option<String>; 3],
    servers: Vec<String>,
    params: BTreeMap<String, String>,
}

/// Equal for namespaces that reach their store in one way.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AccessId([Option<Duration>; 2], Option<u64>, Option<CredentialsId>);

/// Hears what a store does unasked. Call it with none of the store's locks held.
pub(crate) trait Listener: Send + Sync {
    /// The store dropped these entries to make room.
    #[allow(
        dead_code,
        reason = "not every build has a store that evicts by itself"
    )]
    fn evicted(&self, entries: Vec<Discarded>);

    /// Someone else changed `key` or, with `None`, may have changed any key.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    fn changed_elsewhere(&self, key: Option<&[u8]>);

    /// The store has failed to keep listening, so others' changes go unheard. It says so after each
    /// try, and that any key may have changed once it listens again.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    fn went_deaf(&self) {}

    /// The store met a fault that no call returns: a repair, or trouble in the background.
    fn fault(&self, error: Error);
}

impl Settings {
    pub(crate) const DEFAULT_PREFIX: &str = "chi1";
    pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
    /// Stands in for any longer one, as a deadline must fit in an `Instant`.
    pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(86_400);

    /// The namespace to open. It is the user's text, so it may hold any character.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// The `root_dir` option, or else `CHI_CACHE_DIR`, or else a folder of this package's own
    /// in the user's cache directory.
    pub fn root_dir(&self) -> Result<PathBuf> {
        let default = || Some(user_cache_dir()?.join("chi").join(&self.owner));
        let root = self.chosen_root().or_else(default).ok_or_else(|| {
            Error::config("this user has no cache directory; set `root_dir` or CHI_CACHE_DIR")
        })?;
        // Anchored now, so that a later change of working directory does not move the cache.
        std::path::absolute(&root)
            .map_err(|cause| Error::config(format!("bad `root_dir` {root:?}")).with_cause(cause))
    }

    /// The root that the user named, by option or by environment.
    pub(crate) fn chosen_root(&self) -> Option<PathBuf> {
        self.root_dir.clone().or_else(|| env_path("CHI_CACHE_DIR"))
    }

    /// The `url` option.
    pub fn url(&self) -> Option<&str> {
        self.url.as_deref()
    }

    /// The `servers` option.
    pub fn servers(&self) -> &[String] {
        &self.servers
    }

    /// The `timeout` option: the longest wait for one network call. Default: 1 s.
    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(Self::DEFAULT_TIMEOUT)
    }

    /// The `prefix` option, which the option table has checked: it needs no escaping anywhere.
    #[allow(dead_code, reason = "not every build has a server")]
    pub(crate) fn prefix(&self) -> &str {
        self.prefix.as_deref().unwrap_or(Self::DEFAULT_PREFIX)
    }

    /// A value from the `params` block, which holds a custom driver's own options.
    pub fn param(&self, name: &str) -> Option<&str> {
        self.params.get(name).map(String::as_str)
    }

    /// The settings for the ledger of the store that this namespace is in.
    pub(crate) fn for_ledger(&self) -> Self {
        Self {
            namespace: ledger::NAMESPACE.to_owned(),
            root_dir: self.chosen_root().and_then(|_| self.root_dir().ok()),
            depth: Some(0),
            cache_size: Some(8 << 20),
            buckets: None,
            bucket_size: None,
            page_size: None,
            is_size_aware: false,
            has_l1: false,
            listener: None,
            own_ledger: None,
            ..self.clone()
        }
    }

    pub(crate) fn store_id(&self, driver: (String, usize), location: Location) -> StoreId {
        let root = self
            .root_dir()
            .ok()
            .filter(|_| location != Location::Server);
        StoreId {
            driver,
            root: root.map(|root| (root, self.chosen_root().is_some())),
            names: [&self.username, &self.url, &self.prefix].map(Clone::clone),
            servers: self.servers.clone(),
            params: self.params.clone(),
        }
    }

    pub(crate) fn access_id(&self) -> AccessId {
        let credentials = self.credentials.as_ref().map(Credentials::id);
        AccessId(
            [self.timeout, self.idle_timeout],
            self.max_connections,
            credentials,
        )
    }
}

/// Leaves out the URL and the params, which may hold passwords.
impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("namespace", &self.namespace)
            .field("root_dir", &self.root_dir)
            .finish_non_exhaustive()
    }
}

fn env_path(name: &str) -> Option<PathBuf> {
    std::env::var_os(name)
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
}

#[allow(
    deprecated,
    reason = "only before Rust 1.87, and already correct in 1.85"
)]
pub(crate) fn home_dir() -> Option<PathBuf> {
    std::env::home_dir()
}

fn user_cache_dir() -> Option<PathBuf> {
    if cfg!(windows) {
        env_path("LOCALAPPDATA")
    } else if cfg!(target_os = "macos") {
        Some(home_dir()?.join("Library/Caches"))
    } else {
        let xdg = env_path("XDG_CACHE_HOME").filter(|path| path.is_absolute());
        xdg.or_else(|| Some(home_dir()?.join(".cache")))
    }
}
