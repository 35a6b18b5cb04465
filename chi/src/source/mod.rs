//! A cache in front of a data source, which it reads through, and writes through or back.
//!
//! ```
//! use std::collections::HashMap;
//! use std::convert::Infallible;
//! use std::sync::Mutex;
//!
//! use chi::source::{ReadThrough, Reading, Source};
//!
//! #[derive(Default)]
//! struct Scores(Mutex<HashMap<String, u32>>);
//!
//! impl Source for Scores {
//!     type Key = String;
//!     type Value = u32;
//!     type Error = Infallible;
//!
//!     fn read(&self, team: &String) -> Result<Reading<u32>, Infallible> {
//!         Ok(self.0.lock().unwrap().get(team).copied().into())
//!     }
//!
//!     fn write(&self, team: &String, score: &u32) -> Result<(), Infallible> {
//!         self.0.lock().unwrap().insert(team.clone(), *score);
//!         Ok(())
//!     }
//! }
//!
//! let cache = chi::Cache::builder().max_entries(1000).build()?;
//! let scores = ReadThrough::new(cache, Scores::default()).write_back()?;
//!
//! scores.write("red", &3)?;
//! assert_eq!(scores.read("red")?, Some(3));
//! assert!(scores.source().0.lock().unwrap().is_empty());
//!
//! scores.flush()?;
//! assert_eq!(scores.source().0.lock().unwrap()["red"], 3);
//! # Ok::<(), chi::Error>(())
//! ```

// Whoever calls the source about a key, or stores it, holds that key's turn, and waits for no
// other turn meanwhile. So the source and the cache see a key's changes in the same order.
mod access;
mod awaited;
mod back;
mod blocking;
mod doubts;
mod layer;
mod read;
mod row;
mod write;

use std::time::Duration;

pub use awaited::{AsyncReadThrough, AsyncSource};
pub use blocking::{ReadThrough, Source};
pub use row::Row;

/// A source's error.
type SourceError = Box<dyn std::error::Error + Send + Sync>;

/// How long a call waits for whoever else is at work on its key.
const PATIENCE: Duration = Duration::from_secs(30);

/// The answer to [`Source::read`]. An `Option` converts to one of the first two.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reading<V> {
    /// The item.
    Found(V),
    /// There is no such item.
    NotFound,
    /// Serve the expired value, and ask again next time. Without one, the read finds nothing.
    KeepExpired,
    /// Serve the expired value, and give it a new lifetime. Without one, the read finds nothing.
    KeepExpiredAndRefresh,
}

impl<V> From<Option<V>> for Reading<V> {
    fn from(value: Option<V>) -> Self {
        value.map_or(Self::NotFound, Self::Found)
    }
}
