//! Names of a fixed length, for stores whose keys are short, and the order of use.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use sha2::{Digest, Sha256};

use crate::base::Timestamp;

/// An entry's name: half from its namespace, so that a namespace is a range, and half from its key.
pub(crate) type Id = [u8; 32];

/// A namespace and its digest.
#[derive(Clone)]
pub(crate) struct Space {
    pub(crate) name: String,
    pub(crate) digest: [u8; 16],
}

impl Space {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            digest: digest(name.as_bytes()),
        }
    }

    pub(crate) fn id(&self, key: &[u8]) -> Id {
        let mut id = [0; 32];
        id[..16].copy_from_slice(&self.digest);
        id[16..].copy_from_slice(&digest(key));
        id
    }
}

fn digest(bytes: &[u8]) -> [u8; 16] {
    let digest = Sha256::digest(bytes);
    std::array::from_fn(|at| digest[at])
}

/// A stamp for a use of an entry: the wall clock, which processes share, but never repeating.
pub(crate) fn next_use() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_max(Timestamp::from(SystemTime::now()).0, Relaxed);
    LAST.fetch_add(1, Relaxed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_the_start_of_two_sha256_digests() {
        let id = Space::new("").id(b"abc").map(|byte| format!("{byte:02x}"));
        let expected = "e3b0c44298fc1c149afbf4c8996fb924ba7816bf8f01cfea414140de5dae2223";
        assert_eq!(id.concat(), expected);
    }
}
