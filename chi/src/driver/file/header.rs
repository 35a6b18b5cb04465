//! The first page of the index file.

use std::fs::File;
use std::io;

use super::layout::Id;
use super::lock::Lock;
use super::sys;
use super::words::{self, WORD};
use crate::base::Timestamp;

const MAGIC: u64 = u64::from_le_bytes(*b"chiindx1");
const FIELDS: usize = 6;

/// What the holder of the lock was doing, for the next one to finish if it died.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    Idle,
    /// The row of this entry, and the sums above it, may not match its file.
    Changing(Id),
    /// The tree may be in pieces.
    Reshaping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) activity: Activity,
    /// Set, at random, while files may be missing from the tree.
    pub(super) gap: Option<Id>,
    /// Bit `n` is set if entries have been kept at depth `n`.
    pub(super) depths: u64,
    /// The latest use. The next is later, whatever the system's clock does.
    pub(super) last_use: Timestamp,
}

impl Header {
    pub(super) const BLANK: Self = Self {
        activity: Activity::Reshaping,
        gap: None,
        depths: 0,
        last_use: Timestamp(0),
    };

    /// The header, unless it is missing or damaged.
    pub(super) fn read(file: &File) -> io::Result<Option<Self>> {
        let mut bytes = [0; (FIELDS + 1) * WORD];
        match sys::read_at(file, &mut bytes, 0) {
            Ok(()) => Ok(Self::decode(&bytes)),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let [magic, activity, id, gap, depths, last_use] = words::parse(words::unseal(bytes)?)?;
        (magic == MAGIC).then_some(Self {
            activity: match activity {
                0 => Activity::Idle,
                1 => Activity::Changing(Id(id)),
                _ => Activity::Reshaping,
            },
            gap: (gap != 0).then_some(Id(gap)),
            depths,
            last_use: Timestamp(last_use),
        })
    }

    pub(super) fn write(&self, index: &Lock) -> io::Result<()> {
        let (activity, id) = match self.activity {
            Activity::Idle => (0, 0),
            Activity::Changing(id) => (1, id.0),
            Activity::Reshaping => (2, 0),
        };
        let gap = self.gap.map_or(0, |gap| gap.0);
        let fields: [u64; FIELDS] = [MAGIC, activity, id, gap, self.depths, self.last_use.0];
        let mut bytes = Vec::with_capacity((FIELDS + 1) * WORD);
        words::push(&mut bytes, &fields);
        words::seal(&mut bytes);
        index.write_at(&bytes, 0)
    }
}
