//! A file seen as atomic words.
//!
//! # Why it is sound
//!
//! Other processes change the mapped bytes at any moment, so no `&[u8]` or `&mut` to them ever
//! exists. The only view is a slice of `AtomicU64`, for which every bit pattern is valid and a
//! concurrent write is no data race. The rest of the driver is safe code over that slice: whatever
//! the file holds, it cannot reach outside it.
//!
//! If someone else shortens the file, the `net` turns the lost pages into zeros, which is just one
//! more change to the bytes. Windows lets nobody shorten a file that is mapped.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU64;

use memmap2::{MmapOptions, MmapRaw};

#[cfg(unix)]
use super::net::Net;

/// The start of a file, shared with everyone else who maps it.
pub(super) struct SharedWords {
    /// Dropped first: once the pages are unmapped, their addresses may be anyone's.
    #[cfg(unix)]
    net: Net,
    pages: MmapRaw,
}

impl SharedWords {
    /// Maps `len` bytes, which the file must have.
    #[allow(unsafe_code)]
    pub(super) fn map(file: &File, len: usize) -> io::Result<Self> {
        let pages = MmapOptions::new().len(len).map_raw(file)?;
        Ok(Self {
            #[cfg(unix)]
            // SAFETY: the pages outlive the net, and are only ever reached through `words`.
            net: unsafe { Net::under(&pages) }?,
            pages,
        })
    }

    /// Whether some of the words are no longer the file's.
    #[inline]
    pub(super) fn is_torn(&self) -> bool {
        #[cfg(unix)]
        return self.net.has_caught();
        #[cfg(not(unix))]
        false
    }

    #[inline]
    #[allow(unsafe_code)]
    pub(super) fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, readable, writable and `len` bytes long until `self`
        // is dropped, and it is only ever reached through these atomics.
        unsafe { std::slice::from_raw_parts(self.pages.as_mut_ptr().cast(), self.pages.len() / 8) }
    }
}
