//! The buffer that a codec writes to.

use std::io;

use super::limit;
use crate::base::Result;

/// From this size on, room to spare is a small share of the buffer.
const LARGE: usize = 1 << 18;

/// A buffer that refuses to grow past the limit.
pub(super) struct Sink {
    pub(super) bytes: Vec<u8>,
    max_size: u64,
    overflowed: bool,
}

impl Sink {
    pub(super) fn new(expected: u64, max_size: u64) -> Self {
        const SPARE: usize = 16;
        let expected = usize::try_from(expected.min(max_size)).unwrap_or(0);
        Self {
            bytes: Vec::with_capacity(expected + SPARE.max(expected / 64)),
            max_size,
            overflowed: false,
        }
    }

    pub(super) fn into_bytes(self) -> Result<Vec<u8>> {
        if self.overflowed {
            return Err(limit::too_large(self.max_size));
        }
        limit::check_size(self.bytes.len(), self.max_size).map(|()| self.bytes)
    }

    #[cold]
    fn grow(&mut self, more: usize) -> io::Result<()> {
        let len = self.bytes.len().saturating_add(more);
        if len as u64 > self.max_size {
            self.overflowed = true;
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        match len < LARGE {
            true => self.bytes.reserve(more),
            false => self.bytes.reserve_exact(more + len / 8),
        }
        Ok(())
    }
}

impl io::Write for Sink {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > self.bytes.capacity() - self.bytes.len() {
            self.grow(bytes.len())?;
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives back the room to spare, since a store in memory keeps the buffer and counts only its
/// length. A sliver of a large one stays: an allocator may copy it all to free that.
pub(super) fn trim(buffer: &mut Vec<u8>) {
    if buffer.len() < LARGE || buffer.capacity() - buffer.len() > buffer.len() / 32 {
        buffer.shrink_to_fit();
    }
}
