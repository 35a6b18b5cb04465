//! The `watch` option: a file's state becomes part of the entry's fingerprint.

use std::path::Path;
use std::time::UNIX_EPOCH;

use twox_hash::XxHash3_64;

/// Folds the size and modification time of `path` into `fingerprint`. A missing file is a state
/// like any other.
///
/// It is taken before the body runs, so an edit during the computation outdates its result.
pub(super) fn fingerprint_with(path: &Path, fingerprint: u64) -> u64 {
    let mut state = path.as_os_str().as_encoded_bytes().to_vec();
    if let Ok(file) = std::fs::metadata(path) {
        let modified = file.modified().unwrap_or(UNIX_EPOCH);
        let age = modified
            .duration_since(UNIX_EPOCH)
            .unwrap_or_else(|before| before.duration());
        state.push(0);
        state.extend(file.len().to_le_bytes());
        state.extend(age.as_nanos().to_le_bytes());
    }
    XxHash3_64::oneshot_with_seed(fingerprint, &state)
}
