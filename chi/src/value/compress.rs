//! Compression: the plain length in four bytes, then one LZ4 block.

use crate::base::{Error, Result};

/// No byte of an LZ4 block stands for more plain bytes than this.
const BEST_RATIO: usize = 255;

/// The compressed form of `plain`, if that is shorter.
pub(super) fn shrink(plain: &[u8]) -> Option<Vec<u8>> {
    u32::try_from(plain.len()).ok()?;
    let packed = lz4_flex::block::compress_prepend_size(plain);
    (packed.len() < plain.len()).then_some(packed)
}

/// Judges the stated length before allocating for it.
pub(super) fn expand(packed: &[u8], check_size: impl Fn(usize) -> Result<()>) -> Result<Vec<u8>> {
    let damaged = || Error::damaged("the compressed value is damaged");
    let (len, block) = lz4_flex::block::uncompressed_size(packed).map_err(|_| damaged())?;
    check_size(len)?;
    if len / BEST_RATIO > block.len() {
        return Err(damaged());
    }
    match lz4_flex::block::decompress(block, len) {
        Ok(plain) if plain.len() == len => Ok(plain),
        Ok(_) => Err(damaged()),
        Err(cause) => Err(damaged().with_cause(cause)),
    }
}
