//! The source that a function can reach, as `track_source!` has recorded it.

use std::sync::Arc;

use super::Site;

/// All the items that one function can reach.
pub(crate) struct Source {
    /// Changes with any of them.
    pub(crate) digest: u64,
    /// Each one's name for a reader, such as `fn app::clean`, and a hash of its name and its tokens. The nearest come first.
    pub(crate) items: Vec<(Arc<str>, u64)>,
    /// It reaches a pool such as rayon's, whose threads run one computation's work in the middle of another's.
    pub(crate) shares_threads: bool,
}

impl Source {
    /// What `site` reaches. `instance` is its path with its type arguments, or empty. `None` without `track_source!`.
    /// It is worked out at each call, so keep it.
    pub(crate) fn of(_site: &Site, _instance: &str) -> Option<Arc<Self>> {
        None
    }

    /// Whether it may run the code at this line of this file, as `file!()` and `line!()` give them.
    pub(crate) fn reaches(&self, _file: &str, _line: u32) -> bool {
        true
    }
}
