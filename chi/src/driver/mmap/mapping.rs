//! An open file, divided into its buckets and lease tables.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::bucket::{Bucket, HashedKey, Layout, Recency, Unlocked};
use super::file::OpenedFile;
use super::header::{CHECK_WORD, Header};
use super::lease::Leases;
use super::place::FilePlace;
use super::presence::Member;
use super::shared_words::SharedWords;
use super::sys;

/// How long a process may go on using a file that was deleted or moved away.
const TRUST_MILLIS: u64 = 100;

fn trust_from_now() -> u64 {
    sys::coarse_millis() + TRUST_MILLIS
}

pub(super) struct Mapping {
    shared: SharedWords,
    /// The header's checksum when the file was opened.
    check: u64,
    trusted_until: AtomicU64,
    first_bucket: usize,
    first_table: usize,
    layout: Layout,
    pub(super) header: Header,
    pub(super) member: Member,
}

impl Mapping {
    pub(super) fn new(opened: OpenedFile, place: &FilePlace) -> io::Result<Self> {
        let header = opened.header;
        Ok(Self {
            shared: SharedWords::map(&opened.file, header.file_len() as usize)?,
            check: header.check(),
            trusted_until: AtomicU64::new(trust_from_now()),
            first_bucket: header.buckets().start,
            first_table: header.buckets().end,
            layout: Layout::new(header.geometry.bucket_size as usize / 8),
            header,
            member: Member::join(opened.file, opened.twin, place)?,
        })
    }

    /// Whether the file still has the layout it was opened with, and is neither retired nor torn.
    #[inline]
    pub(super) fn is_current(&self) -> bool {
        self.shared.words()[CHECK_WORD].load(Relaxed) == self.check && !self.is_torn()
    }

    /// Whether a page of the file was lost, so that changes may not have reached it.
    #[inline]
    pub(super) fn is_torn(&self) -> bool {
        self.shared.is_torn()
    }

    /// Whether it is time to ask again if the path still leads to this file.
    #[inline]
    pub(super) fn is_due(&self) -> bool {
        sys::coarse_millis() >= self.trusted_until.load(Relaxed)
    }

    /// Whether the file is still the one at `path`. If so, it is trusted for another while.
    pub(super) fn renew_trust(&self, path: &Path) -> bool {
        // A path that cannot be examined could not be opened either, so the file stays in use.
        let is_there = self.member.file.is_at(path).unwrap_or(true) && self.member.is_seen();
        if is_there {
            self.trusted_until.store(trust_from_now(), Relaxed);
        }
        is_there
    }

    /// Asks the kernel whether the file is still there and at its full length.
    pub(super) fn is_in_place(&self) -> io::Result<bool> {
        Ok(self.member.file.len()? >= Some(self.header.file_len()))
    }

    pub(super) fn buckets(&self) -> usize {
        self.header.geometry.buckets as usize
    }

    /// The high half of the hash picks the bucket, which leaves the low half for its index.
    #[inline]
    pub(super) fn bucket_of(&self, key: HashedKey) -> usize {
        (((key.hash >> 32) * self.header.geometry.buckets) >> 32) as usize
    }

    #[inline]
    pub(super) fn bucket(&self, number: usize) -> Bucket<'_> {
        let start = self.first_bucket + number * self.layout.words;
        Bucket::new(self.shared.words(), start, &self.layout)
    }

    /// The answer to a read, if it can be had without a lock.
    #[inline]
    pub(super) fn read_unlocked(
        &self,
        key: HashedKey,
        recency: Recency,
    ) -> Option<Option<Vec<u8>>> {
        match self.bucket(self.bucket_of(key)).read_unlocked(key, recency) {
            Unlocked::Hit(value) => Some(Some(value)),
            Unlocked::Miss => Some(None),
            Unlocked::Unsure => None,
        }
    }

    pub(super) fn leases(&self, number: usize) -> Leases<'_> {
        let len = Leases::words(self.buckets());
        Leases::new(&self.shared.words()[self.first_table + number * len..][..len])
    }
}
