//! The header, which says where everything else in the file is.

use std::fs::File;
use std::io;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::geometry;
use super::lease::Leases;
use crate::base::arrays;
use crate::driver::Geometry;
use crate::driver::disk::{check_size_limit, read_at, write_at};

pub(super) const MAGIC: [u8; 16] = crate::base::own_files::MAPPED_MAGIC;
const VERSION: u64 = 1;
const LEN: usize = 72;
/// The word that holds the header's checksum. It tells one layout from another.
pub(super) const CHECK_WORD: usize = 8;

/// It stands at the start of the file, followed by the namespace, and again at the very end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) geometry: Geometry,
    name_len: u32,
    name_hash: u64,
}

/// What a file turns out to be.
#[derive(Debug)]
pub(super) enum FileKind {
    Empty,
    /// Ours, with at least one good copy of the header.
    Store(Header),
    /// Ours, but its layout is lost.
    Wreck,
    OtherVersion(u64),
    Foreign,
}

impl Header {
    pub(super) fn new(geometry: Geometry, namespace: &str) -> Self {
        Self {
            geometry,
            name_len: namespace.len() as u32,
            name_hash: XxHash3_64::oneshot(namespace.as_bytes()),
        }
    }

    pub(super) fn is_for(&self, namespace: &str) -> bool {
        *self == Self::new(self.geometry, namespace)
    }

    /// The words of all the buckets.
    pub(super) fn buckets(&self) -> Range<usize> {
        let start =
            (LEN as u64 + u64::from(self.name_len)).next_multiple_of(self.geometry.page_size);
        let end = start + self.geometry.buckets * self.geometry.bucket_size;
        start as usize / 8..end as usize / 8
    }

    /// The lease tables follow the buckets, and the header's copy follows them.
    pub(super) fn file_len(&self) -> u64 {
        let buckets = self.geometry.buckets as usize;
        ((self.buckets().end + buckets * Leases::words(buckets)) * 8 + LEN) as u64
    }

    pub(super) fn check(&self) -> u64 {
        word(&self.encode(), CHECK_WORD)
    }

    /// Writes whichever parts differ from what they should be, and says whether any did.
    pub(super) fn restore(&self, file: &File, namespace: &str) -> io::Result<bool> {
        let header = self.encode();
        let mut was_wrong = false;
        for (offset, right) in [
            (self.file_len() - LEN as u64, &header[..]),
            (LEN as u64, namespace.as_bytes()),
            (0, &header[..]),
        ] {
            if read(file, offset, right.len())? != right {
                write(file, offset, right)?;
                was_wrong = true;
            }
        }
        Ok(was_wrong)
    }

    /// The namespace as the file records it, unless that text is damaged.
    pub(super) fn namespace(&self, file: &File) -> Option<String> {
        let name = read(file, LEN as u64, self.name_len as usize).ok()?;
        String::from_utf8(name)
            .ok()
            .filter(|name| self.is_for(name))
    }

    fn encode(&self) -> Vec<u8> {
        let fields = [
            VERSION,
            self.geometry.buckets,
            self.geometry.bucket_size,
            self.geometry.page_size,
            self.name_len.into(),
            self.name_hash,
        ];
        let mut bytes = MAGIC.to_vec();
        bytes.extend(fields.into_iter().flat_map(u64::to_ne_bytes));
        bytes.extend(XxHash3_64::oneshot(&bytes).to_ne_bytes());
        bytes
    }
}

impl FileKind {
    pub(super) fn in_file(file: &File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        if len == 0 {
            return Ok(Self::Empty);
        }
        let first = Self::decode(&read(file, 0, len.min(LEN as u64) as usize)?);
        if len < 2 * LEN as u64 || !matches!(first, Self::Wreck | Self::Foreign) {
            return Ok(first);
        }
        Ok(match Self::decode(&read(file, len - LEN as u64, LEN)?) {
            Self::Store(copy) if copy.file_len() == len => Self::Store(copy),
            Self::Wreck => Self::Wreck,
            _ => first,
        })
    }

    fn decode(bytes: &[u8]) -> Self {
        let matching = bytes.iter().zip(&MAGIC).filter(|(a, b)| a == b).count();
        if matching < bytes.len().min(MAGIC.len() * 3 / 4) {
            return Self::Foreign;
        }
        if bytes.len() < LEN || word(bytes, CHECK_WORD) != XxHash3_64::oneshot(&bytes[..LEN - 8]) {
            return Self::Wreck;
        }
        if word(bytes, 2) != VERSION {
            return Self::OtherVersion(word(bytes, 2));
        }
        let geometry = geometry::checked(Geometry {
            buckets: word(bytes, 3),
            bucket_size: word(bytes, 4),
            page_size: word(bytes, 5),
        });
        match (geometry, u32::try_from(word(bytes, 6))) {
            (Ok(geometry), Ok(name_len)) => Self::Store(Header {
                geometry,
                name_len,
                name_hash: word(bytes, 7),
            }),
            _ => Self::Wreck,
        }
    }
}

/// Tells every process that maps `file` to open the path afresh.
pub(super) fn retire(file: &File) -> io::Result<()> {
    write(file, CHECK_WORD as u64 * 8, &[0; 8])
}

fn word(bytes: &[u8], index: usize) -> u64 {
    u64::from_ne_bytes(arrays(bytes).0[index])
}

fn read(file: &File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    read_at(file, &mut bytes, offset)?;
    Ok(bytes)
}

fn write(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    check_size_limit(offset + bytes.len() as u64)?;
    write_at(file, bytes, offset)
}
