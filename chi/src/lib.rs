//! Memoization with one attribute.
#![cfg_attr(docsrs, feature(doc_cfg))]

// The floors, lowest first. Each imports only from those before it.
mod base;

pub mod driver;

mod entry;
mod key;
mod object;
mod record;
mod value;

mod options;

mod cache;

mod memoize;

mod config;
pub mod testing;

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;

pub use base::{Clock, Error, ErrorKind, ManualClock, Result};
pub use cache::{Cache, Root, Stats, SubcacheType, flush_stats, stats};
pub use chi_macros::{cached, config};
pub use config::{Config, cache, check};
pub use driver::Driver;
pub use key::{Key, KeyData, KeyDigester, KeySerializer};
pub use memoize::{Refresh, set_spawner};
pub use object::Entry;
pub use options::{
    CacheBuilder, Candidate, ComputeOptions, DiscardPolicy, Eviction, ExpiryPolicy, GetOptions,
    Lifespan, SetOptions,
};
pub use value::Serializer;

/// The types that each sort of option accepts. These traits cannot be implemented outside chi.
pub mod convert {
    pub use crate::options::{
        IntoCount, IntoDiscardPolicy, IntoDuration, IntoFaultHandler, IntoKeyDigester,
        IntoKeySerializer, IntoList, IntoMultiplier, IntoSerializer, IntoSize, IntoTime,
    };
}
