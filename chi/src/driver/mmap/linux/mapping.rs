//! An open file, divided into its buckets and lease tables.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::Relaxed;

use super::bucket::{Bucket, Key, Layout};
use super::file::Opened;
use super::header::{self, CHECK_WORD, Header};
use super::lease::Leases;
use super::lock::Member;
use super::sys::SharedWords;

pub(super) struct Mapping {
    shared: SharedWords,
    /// The header's checksum when the file was opened.
    check: u64,
    first_bucket: usize,
    first_table: usize,
    layout: Layout,
    pub(super) header: Header,
    pub(super) member: Member,
}

impl Mapping {
    pub(super) fn new(opened: Opened) -> io::Result<Self> {
        let header = opened.header;
        Ok(Self {
            shared: SharedWords::map(&opened.file, header.file_len() as usize)?,
            check: header.check(),
            first_bucket: header.buckets().start,
            first_table: header.buckets().end,
            layout: Layout::new(header.geometry.bucket_size as usize / 8),
            header,
            member: Member::join(opened.file, opened.twin)?,
        })
    }

    /// Whether the file still has the layout it was opened with, and has not been retired.
    #[inline]
    pub(super) fn is_current(&self) -> bool {
        self.shared.words()[CHECK_WORD].load(Relaxed) == self.check
    }

    /// Asks the kernel whether the file is still there and at its full length. One that was
    /// deleted is retired, which tells the processes that only read it.
    pub(super) fn is_in_place(&self) -> io::Result<bool> {
        let found = self.member.file.metadata()?;
        if found.nlink() == 0 {
            header::retire(&self.member.file)?;
        }
        Ok(found.nlink() > 0 && found.len() >= self.header.file_len())
    }

    pub(super) fn buckets(&self) -> usize {
        self.header.geometry.buckets as usize
    }

    /// The high half of the hash picks the bucket, which leaves the low half for its index.
    #[inline]
    pub(super) fn bucket_of(&self, key: Key) -> usize {
        (((key.hash >> 32) * self.header.geometry.buckets) >> 32) as usize
    }

    #[inline]
    pub(super) fn bucket(&self, number: usize) -> Bucket<'_> {
        let start = self.first_bucket + number * self.layout.words;
        Bucket::new(self.shared.words(), start, &self.layout)
    }

    pub(super) fn leases(&self, number: usize) -> Leases<'_> {
        let len = Leases::words(self.buckets());
        Leases::new(&self.shared.words()[self.first_table + number * len..][..len])
    }
}
