//! What a store does to keep its ledger: a count of invalidations, and the count at each tag's last.
//!
//! `docs/format/inputs.md` describes the layouts.

use std::sync::{Arc, OnceLock};

use crate::base::Result;
use crate::base::fields::Fields;

/// The namespace that a store keeps its ledger in.
pub const NAMESPACE: &str = "__chi_tags";
/// The id that stands for all tags in a write.
pub(crate) const EVERY_TAG: u64 = u64::MAX;
/// The most ids in one write.
pub(crate) const MOST_IDS: usize = 1024;
/// A ledger tells this many invalidations apart. Any tag may have been among those before them.
pub(crate) const RETENTION: u64 = 1_100_000;

/// Where a driver puts its [`OwnLedger`] as it opens, even if another driver wraps it.
pub(crate) type OwnLedgerSlot = Arc<OnceLock<Box<dyn OwnLedger>>>;

/// A reading of a store's counter. The default is of no ledger.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// Random, so that a ledger which is lost and begun again is another.
    pub(crate) epoch: u64,
    pub(crate) count: u64,
}

impl Stamp {
    pub(crate) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let (epoch, count) = (fields.number()?, fields.number()?);
        Some(Self { epoch, count })
    }

    /// Whether it is of the same ledger as `earlier`, and that has lost no write since.
    pub(crate) fn follows(self, earlier: Self) -> bool {
        self.epoch == earlier.epoch && self.count >= earlier.count
    }
}

/// A tag's id and a count.
pub(crate) type Line = (u64, u64);

/// A tag's id, and when its hold lapses, in microseconds since 1970. No two have the same time.
///
/// A hold keeps the tag invalid in one store while others are told, so that this one takes no new
/// entry made from another's old one. Once it has lapsed, any process finishes the invalidation
/// and releases it, since its writer may have died.
pub(crate) type Hold = (u64, u64);

/// The answer to [`OwnLedger::read`].
#[derive(Default)]
pub(crate) struct Reading {
    pub(crate) stamp: Stamp,
    /// The places, among those asked for, of the tags that may have been invalidated.
    pub(crate) invalidated: Vec<usize>,
    pub(crate) holds: Vec<Hold>,
    /// A part of the ledger that the answer needs is lost or damaged.
    pub(crate) is_incomplete: bool,
}

/// One atomic write. With no ids, it only starts the ledger if there is none.
#[derive(Default)]
pub(crate) struct Write {
    /// The count rises by their number, and each gets the new count.
    pub(crate) ids: Vec<u64>,
    pub(crate) holds: Vec<Hold>,
    pub(crate) releases: Vec<Hold>,
    /// For those who [listen](OwnLedger::listen). They get it after the new stamp and the old count.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    pub(crate) notice: Vec<u8>,
}

pub(crate) trait OwnLedger: Send + Sync {
    /// Asks, for each line, whether its tag has been invalidated after its count.
    fn read(&self, lines: &[Line]) -> Result<Reading>;

    /// Gives the new stamp.
    fn write(&self, write: &Write) -> Result<Stamp>;

    /// Has the listener of the driver's settings told of each write from now on, if it can.
    fn listen(&self) -> bool {
        false
    }
}
