//! The `watch` option: a path's state becomes part of the entry's fingerprint.

use std::path::Path;

use twox_hash::XxHash3_64;

use crate::base::watch::state_of;

/// Folds the state of `path` into `fingerprint`.
///
/// It is taken before the body runs, so an edit during the computation outdates its result.
pub(super) fn fingerprint_with(path: &Path, fingerprint: u64) -> u64 {
    XxHash3_64::oneshot_with_seed(fingerprint, &state_of(path).to_le_bytes())
}
