//! Records of little-endian 64-bit words that end in a checksum.

use twox_hash::XxHash3_64;

use crate::base::arrays;

pub(super) const WORD: usize = 8;

/// Appends `words` to `bytes`.
pub(super) fn push(bytes: &mut Vec<u8>, words: &[u64]) {
    for word in words {
        bytes.extend_from_slice(&word.to_le_bytes());
    }
}

/// The first `N` words of `bytes`.
pub(super) fn parse<const N: usize>(bytes: &[u8]) -> Option<[u64; N]> {
    let words = arrays(bytes).0.first_chunk::<N>()?;
    Some(words.map(u64::from_le_bytes))
}

/// Appends the checksum of `bytes`.
pub(super) fn seal(bytes: &mut Vec<u8>) {
    push(bytes, &[XxHash3_64::oneshot(bytes)]);
}

/// What was [sealed](seal), if it is intact.
pub(super) fn unseal(bytes: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk()?;
    (XxHash3_64::oneshot(body) == u64::from_le_bytes(*checksum)).then_some(body)
}
